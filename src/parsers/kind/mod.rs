//! Tells the format of a file from its bytes, never from its name.
//!
//! Every search asks this of every file, so an ordinary file must be turned down in a few comparisons.
//! Signs that text could start with are confirmed by what follows them. What costs more to tell is
//! left to [`recognise_closely`] and [`DistantBytes`].

mod binary;
mod closed;
mod disk;
mod distant;
mod late_html;
mod markup;
mod program;
mod streams;
#[cfg(test)]
mod tests;

pub use closed::ClosedKind;
pub use distant::DistantBytes;
pub use late_html::is_late_html;

use crate::parsers::archive::{ar, tar};
use crate::parsers::compressed::Compression;
use crate::parsers::mail;

pub const HEAD_LEN: usize = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Compressed(Compression),
    Zip,
    /// A zip at the end of other data, such as the program that extracts it.
    ZipBehindStub,
    Tar,
    Ar,
    SevenZip,
    Pdf,
    Rtf,
    /// The container of doc, xls, ppt and msg.
    Compound,
    Html,
    Mail,
    Mailbox,
    Closed(ClosedKind),
}

/// `head` is the first [`HEAD_LEN`] bytes of a file, or all of a shorter one. Plain text, photos, audio,
/// video and programs are `None`.
pub fn recognise(head: &[u8]) -> Option<FileKind> {
    // A tar starts with the name of a member, which may look like any sign.
    if tar::starts_with_header(head) {
        return Some(FileKind::Tar);
    }
    if let Some(kind) = container(head) {
        return Some(kind);
    }
    if let Some(compression) = streams::compression(head, head.len() < HEAD_LEN) {
        return Some(FileKind::Compressed(compression));
    }
    if let Some(closed) = closed::recognise(head) {
        return Some(FileKind::Closed(closed));
    }
    if markup::is_html(head) {
        Some(FileKind::Html)
    } else if mail::mbox::is_mailbox(head) {
        Some(FileKind::Mailbox)
    } else if mail::is_message(head) {
        Some(FileKind::Mail)
    } else if markup::is_pdf(head) {
        Some(FileKind::Pdf)
    } else if markup::is_rtf(head) {
        Some(FileKind::Rtf)
    } else if late_html::starts_unseen(head) && is_late_html(head) {
        Some(FileKind::Html)
    } else {
        None
    }
}

/// As [`recognise`], but it also goes through all of the head for the start of a web page.
pub fn recognise_closely(head: &[u8]) -> Option<FileKind> {
    recognise(head).or_else(|| is_late_html(head).then_some(FileKind::Html))
}

fn container(head: &[u8]) -> Option<FileKind> {
    match head {
        // These start a zip with entries, an empty one, and one that was prepared for splitting.
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, 0, 0, ..] => Some(FileKind::Zip),
        [b'P', b'K', 7, 8, b'P', b'K', 3, 4, ..] | [b'P', b'K', b'0', b'0', b'P', b'K', 3, 4, ..] => {
            Some(FileKind::Zip)
        }
        [b'#', b'!', ..] if head[memchr::memchr(b'\n', head)?..].starts_with(b"\nPK\x03\x04") => {
            Some(FileKind::Zip)
        }
        [b'!', ..] if head.starts_with(ar::SIGN) => Some(FileKind::Ar),
        [b'7', b'z', 0xbc, 0xaf, 0x27, 0x1c, ..] => Some(FileKind::SevenZip),
        [0xd0, 0xcf, 0x11, 0xe0, 0xa1, 0xb1, 0x1a, 0xe1, ..] => Some(FileKind::Compound),
        _ => None,
    }
}
