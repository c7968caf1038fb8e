//! Stands in for the readers of documents in a build without the feature `documents`.
//!
//! Documents are still recognised, so that each is reported as unopened.

use super::{Contents, Parsed, Reason, Seekable, Stop};
use crate::base::Feature;

pub fn read(_input: &mut dyn Seekable, _contents: &mut dyn Contents) -> Parsed {
    Err(Stop::because(Reason::Unsupported, Feature::Documents.missing_for("reading a document")))
}

pub mod compound {
    pub use super::read;
}

pub mod pdf {
    pub use super::read;
}

pub mod rtf {
    pub use super::read;
}

pub mod office {
    pub use super::read;
    use crate::parsers::Parsed;
    use crate::parsers::archive::zip_file::ZipFile;
    use crate::parsers::document_labels::LABELS;

    /// Any zip with a label counts. Read as a plain zip, a document would seem to have been searched,
    /// although markup splits its words.
    pub fn is_document(zip: &ZipFile) -> Parsed<bool> {
        let mut has_label = false;
        zip.for_each_entry(|entry| {
            let name = String::from_utf8_lossy(&entry.name).replace('\\', "/");
            let name = name.trim_start_matches(['.', '/']);
            has_label |= LABELS.iter().any(|label| label.eq_ignore_ascii_case(name));
            Ok(())
        })?;
        Ok(has_label)
    }
}
