//! Rich Text Format, read as a stream.

mod destination;
mod object;
mod reader;
mod tokens;

pub use reader::read;
