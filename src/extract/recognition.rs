//! Reads as much of a stored file as it takes to tell its kind.

use super::input::read_head;
use crate::base::Result;
use crate::content::FileReader;
use crate::format::Link;
use crate::parsers::kind::{self, DistantBytes, FileKind, HEAD_LEN};
use crate::store::Reader;

/// Whether the first bytes of a file show that an unpacker would open it, or fail to. They have to be
/// [`HEAD_LEN`] or more, or all of the file.
#[inline]
pub fn is_packed(start: &[u8]) -> bool {
    kind::recognise(head_of(start)).is_some()
}

/// Whether [`read_kind`] may find a file packed although [`is_packed`] does not.
pub fn needs_closer_look(start: &[u8]) -> bool {
    let head = head_of(start);
    DistantBytes::wanted_for(head).is_some() || kind::is_late_html(head)
}

fn head_of(start: &[u8]) -> &[u8] {
    &start[..start.len().min(HEAD_LEN)]
}

/// The last word on what a file is. `None` if it is not packed.
pub fn read_kind(reader: &mut Reader, recipe: Link) -> Result<Option<FileKind>> {
    let head = read_head(reader, recipe)?;
    if let Some(kind) = kind::recognise_closely(&head) {
        return Ok(Some(kind));
    }
    let Some(mut distant) = DistantBytes::wanted_for(&head) else { return Ok(None) };
    let mut file = FileReader::new(reader, recipe);
    distant.read_with(recipe.size, |range| file.read_range(range))?;
    Ok(distant.kind())
}
