//! Turns the bytes of a stored file into the texts that a reader would see in it.
//!
//! A [`FileInput`] supplies the bytes. [`choose`] looks at their start, never at a name, and picks an
//! [`Extractor`]. That streams each text into a [`TextSink`] under a [`TextName`]. Search's scanner is
//! one such sink and the index has another, so neither knows anything of a format.
//!
//! Extracting costs a read of the whole file. So callers first ask [`may_claim`] about the few bytes
//! that they have at hand, and then extract on the pool, once for each distinct content.
//!
//! To add a format, implement [`Extractor`] in a file of its own, list it in `EXTRACTORS`, and give
//! its texts a name. The index stores the answers of [`may_claim`], so its version has to go up too.

mod input;
mod name;
mod utf16;

pub use input::{FileInput, FilePart};
pub use name::TextName;

use crate::base::Result;

/// The first one that claims a file gets it.
const EXTRACTORS: &[&dyn Extractor] = &[&utf16::Utf16Extractor];

/// Reads one format. It keeps no state, because all threads share it.
pub trait Extractor: Sync {
    /// Whether a file that starts with `head` could be of this format. `head` may be as short as one
    /// byte. A wrong yes costs a read of the file, but a wrong no loses its text.
    fn may_claim(&self, head: &[u8]) -> bool;

    /// Whether a file is of this format, judged by its [start](FileInput::start).
    fn claims(&self, start: &[u8]) -> bool;

    /// Streams the texts of a file that it has claimed into `sink`, holding little of them at a time.
    fn extract(&self, file: &mut FileInput, sink: &mut dyn TextSink) -> Result<()>;
}

/// Receives the texts of one file, one after another.
pub trait TextSink {
    /// Starts a text, and ends the one before it.
    fn begin(&mut self, name: TextName) -> Result<()>;

    /// Takes the next part of the text, in UTF-8.
    fn feed(&mut self, text: &[u8]) -> Result<()>;

    /// Tells that stored bytes are lost, and that the text goes on at `offset`.
    fn skip_to(&mut self, offset: u64) -> Result<()>;

    /// Tells that a piece of the stored file begins at `offset`. Only statistics need this.
    fn seam(&mut self, _offset: u64) {}

    /// Whether more text would be of no use.
    fn is_done(&self) -> bool;
}

/// Whether some extractor may want a file that starts with `head`.
#[inline]
pub fn may_claim(head: &[u8]) -> bool {
    EXTRACTORS.iter().any(|extractor| extractor.may_claim(head))
}

/// The extractor for a file. `None` means that its bytes are to be taken as they are stored.
pub fn choose(file: &FileInput) -> Option<&'static dyn Extractor> {
    EXTRACTORS.iter().copied().find(|extractor| extractor.claims(file.start()))
}
