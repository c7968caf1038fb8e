//! Unwraps a file of any kind that was dragged into an Office document, where it shows as an icon.

use crate::parsers::{Contents, Parsed};
use crate::text::encoding::utf8_or_legacy;

/// Gives the file in `package` as a member. Data of another shape is given whole, as `fallback_name`.
pub fn give_file(package: &[u8], fallback_name: &str, contents: &mut dyn Contents) -> Parsed {
    match unwrap(package) {
        Some((name, mut bytes)) if !name.is_empty() => contents.member(name.as_bytes(), &mut bytes),
        _ => contents.member(fallback_name.as_bytes(), &mut &*package),
    }
}

/// The name and the bytes of the file.
fn unwrap(package: &[u8]) -> Option<(String, &[u8])> {
    const SIGNATURE: &[u8] = &[2, 0];
    const EMBEDDED: &[u8] = &[0, 0, 3, 0];
    let mut fields = package.strip_prefix(SIGNATURE)?.splitn(3, |&byte| byte == 0);
    let label = utf8_or_legacy(fields.next()?).into_owned();
    let _original_path = fields.next()?;
    let mut rest = fields.next()?.strip_prefix(EMBEDDED)?;
    let _temporary_path = take_counted(&mut rest)?;
    Some((label, take_counted(&mut rest)?))
}

/// Takes a length of four bytes, and then that many bytes, off the start of `bytes`.
pub fn take_counted<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (taken, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    *bytes = rest;
    Some(taken)
}
