//! Where the texts of a file go.

use super::name::{TextName, TextPosition};
use crate::base::Result;
use crate::parsers::Section;

/// Receives the texts of one file, one after another.
pub trait TextSink {
    /// Ends the text so far, and starts another. The text of a document may go on after one of its
    /// members, and then does not start at the beginning.
    fn begin(&mut self, name: TextName, start: TextPosition) -> Result<()>;

    /// Starts a page, a slide or a sheet, at the start of a line. Lines and offsets count on.
    fn section(&mut self, _section: Section) -> Result<()> {
        Ok(())
    }

    /// Takes the next part of the text.
    fn feed(&mut self, text: &[u8]) -> Result<()>;

    /// Tells that stored bytes are lost, and that the text goes on at `offset`.
    fn skip_to(&mut self, offset: u64) -> Result<()>;

    /// Tells that a piece of the stored file begins at `offset`. Only statistics need this.
    fn seam(&mut self, _offset: u64) {}

    /// Ends the text so far, and gives a number for this point, to be passed to [`Self::wants_source`].
    fn mark(&mut self) -> Result<u64> {
        Ok(0)
    }

    /// Offers the bytes from which the texts since `mark` were made, such as the source of a web
    /// page. If the answer is yes, they are the next text.
    fn wants_source(&mut self, mark: u64) -> Result<bool>;

    /// Whether UTF-16 is to be decoded. A search for bytes takes it as it is.
    fn wants_decoding(&self) -> bool {
        true
    }

    /// Whether more text would be of no use.
    fn is_done(&self) -> bool;
}
