//! OLE compound files: small file systems that hold the older formats of Office.
//!
//! All start with the same bytes, so the names of their streams tell which format they hold.

mod bytes;
mod doc;
mod embedded;
mod msg;
mod ppt;
mod streams;
mod summary;
mod xls;

use crate::parsers::{Contents, Parsed, Reason, Seekable, Stop, Unopened};
use embedded::OleKind;
use streams::OleStreams;

/// Where macros are kept in a file of their own, in a doc and in an xls.
const MACRO_STORAGES: [&str; 3] = ["VBA", "Macros/VBA", "_VBA_PROJECT_CUR/VBA"];

pub fn read(input: &mut dyn Seekable, contents: &mut dyn Contents) -> Parsed {
    let streams = &mut OleStreams::open(input)?;
    // PowerPoint embeds such empty files.
    if streams.names_in("").is_empty() {
        return Ok(());
    }
    let kind = OleKind::of(streams, "");
    // The properties come first, because they belong to no sheet or slide.
    summary::write(streams, contents)?;
    let has_macros = MACRO_STORAGES.iter().any(|storage| streams.has(storage));
    match kind {
        OleKind::Doc => doc::read(streams, contents),
        OleKind::Xls(name) => xls::read(&streams.read(name)?, contents),
        OleKind::Ppt => ppt::read(streams, contents),
        OleKind::Msg => msg::read(streams, contents),
        OleKind::Encrypted => return Err(Stop::because(Reason::Encrypted, "a protected Office document")),
        OleKind::Unknown if has_macros => Ok(()),
        OleKind::Unknown => return Err(Stop::because(Reason::Unsupported, "an OLE file of an unknown kind")),
        OleKind::Wrapper(_) | OleKind::Picture => embedded::give_object(streams, "", "object", contents),
    }?;
    embedded::give_objects(streams, contents)?;
    if has_macros {
        contents.unopened(None, Unopened::new(Reason::Unsupported, "vba macros, which are compressed"))?;
    }
    streams.check_whole()
}
