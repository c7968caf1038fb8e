//! Turns the bytes of a stored file into the texts that a reader would see in it.
//!
//! Each text is streamed into a [`TextSink`] under a [`TextName`]. Search's scanner is one such sink
//! and the index has another, so neither knows anything of a format. What a file is depends on its
//! content alone, never on its name.
//!
//! - [`utf16`] decodes text files, in every search. A [`FileInput`] supplies their bytes.
//! - On request, an [`Unpacker`] looks inside compressed files, archives, documents and mail. Its
//!   [`descent`] through their layers stays within some [`limits`], runs the parsers of documents in a
//!   [`worker`] process, and keeps what was slow to get in a [`cache`].

mod buffered;
pub mod cache;
mod cache_entry;
mod descent;
mod input;
mod layer;
mod layer_reader;
mod limits;
mod name;
mod outlet;
mod recognition;
mod seekable_copy;
mod sink;
mod unpacker;
pub mod utf16;
pub mod worker;

pub use input::{FileInput, FilePart, read_head};
pub use layer::MemberChoice;
pub use name::{TextForm, TextName, TextPosition, UnopenedPart};
pub use recognition::{is_packed, needs_closer_look, read_kind};
pub use sink::TextSink;
pub use unpacker::Unpacker;

/// Goes up whenever some file would give another text.
const READERS_VERSION: u32 = 2;

/// Cached texts and indexes are labelled with this. A build that reads no documents finds other texts,
/// so it must not share them with one that does.
pub const VERSION: u32 =
    if cfg!(feature = "documents") { READERS_VERSION } else { READERS_VERSION | 1 << 31 };
