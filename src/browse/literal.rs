//! Tells a stored path from a glob, where one text could be either.

use super::holders;
use crate::base::Result;
use crate::format::Snapshot;
use crate::store::Reader;
use crate::text::glob::PathFilter;

const SPECIAL: [char; 7] = ['\\', '*', '?', '[', ']', '{', '}'];

/// A pattern whose start is a stored path, though it looks like a glob.
pub struct Literal<'a> {
    pub path: &'a str,
    /// The whole pattern, as a glob in which that path stands for itself.
    pub glob: String,
}

/// The longest start of `pattern` that has special characters and is a path in one of `snapshots`.
/// A bare name is no path.
pub fn find<'a>(
    reader: &mut Reader,
    snapshots: &[&Snapshot],
    pattern: &'a str,
) -> Result<Option<Literal<'a>>> {
    let mut end = pattern.len();
    for name in pattern.split_inclusive('/').rev() {
        let (path, rest) = pattern.split_at(end);
        end -= name.len();
        if !name.contains(SPECIAL) || end == 0 {
            continue;
        }
        let escaped = glob_for(path.as_bytes());
        let filter = PathFilter::new(&[&escaped], &[""; 0])?;
        if holders::any(reader, snapshots, &filter)? {
            return Ok(Some(Literal { path, glob: escaped + rest }));
        }
    }
    Ok(None)
}

/// A glob that matches just `path`. A glob is text, so `?` stands for each byte that is not.
pub fn glob_for(path: &[u8]) -> String {
    let mut glob = String::new();
    for part in path.utf8_chunks() {
        for character in part.valid().chars() {
            if SPECIAL.contains(&character) {
                glob.push('\\');
            }
            glob.push(character);
        }
        glob.extend(part.invalid().iter().map(|_| '?'));
    }
    glob
}
