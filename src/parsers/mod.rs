//! Reads the formats that people keep their files in, and knows nothing of repositories.
//!
//! [`kind`] recognises a format by the first bytes of a file. Each reader then tells a [`Contents`]
//! what the file holds: its text, and its members, which the caller may open in turn. What cannot be
//! read is reported as [`Unopened`], and never passed over in silence.
//!
//! [`compressed`], most of [`archive`] and the splitting of a mailbox run in the main process, so they
//! must not panic, hang or allocate by a number that they have read. The others run in a worker.

pub mod archive;
mod code_page;
pub mod compound;
pub mod compressed;
mod contents;
pub mod html;
pub mod kind;
pub mod mail;
pub mod office;
mod ole_package;
pub mod pdf;
pub mod rtf;
mod word_lines;

pub use contents::{Contents, Parsed, Reason, Section, Seekable, Stop, Unopened};
