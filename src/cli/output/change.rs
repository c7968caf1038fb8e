//! What `diff` and `backup -v` both say of a path that has changed.

use super::json::Object;
use crate::browse::diff::ChangeKind;
use crate::walk::pair::Sides;

pub fn name(kind: ChangeKind) -> &'static str {
    match kind {
        ChangeKind::Added => "added",
        ChangeKind::Removed => "removed",
        ChangeKind::Modified => "modified",
        ChangeKind::Type => "retyped",
        ChangeKind::Metadata => "metadata",
    }
}

pub fn object(kind: ChangeKind, sides: Sides) -> Object {
    Object::new("change")
        .with("change", name(kind))
        .bytes("path", &sides.newest().path.to_vec())
        .with("kind", sides.newest().entry.item.kind())
        .with("old_size", sides.old.map(|side| side.entry.item.size()))
        .with("new_size", sides.new.map(|side| side.entry.item.size()))
}
