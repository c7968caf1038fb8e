//! What `find` and `history` both say of a version.

use super::console::Console;
use super::printer::{newest, version_object};
use crate::base::Error;
use crate::format::{Item, Snapshot};
use crate::text::escape::Escaped;
use crate::text::units::show_size;
use crate::walk::versions::Version;

/// A file's size, or the kind of anything else.
pub fn size_or_kind(item: &Item) -> String {
    if let Item::File(content) = item { show_size(content.size()) } else { item.kind().into() }
}

pub fn report_unreadable(console: &Console, directory: &Version, snapshots: &[&Snapshot], error: &Error) {
    let id = newest(directory, snapshots);
    let path = Escaped(directory.path);
    console.error(&format!("cannot look in {id}:{path}: {error}; run `dedup check`"));
    if console.is_json {
        // A failed write shows when the output is flushed.
        let _ =
            console.object(version_object("error", directory, snapshots).with("message", error.to_string()));
    }
}
