//! Reads the formats that people keep their files in, and knows nothing of repositories.
//!
//! [`kind`] recognises a format by the first bytes of a file. Each reader then tells a [`Contents`]
//! what the file holds: its text, and its members, which the caller may open in turn. What cannot be
//! read is reported as [`Unopened`], and never passed over in silence.
//!
//! [`compressed`], most of [`archive`] and the splitting of a mailbox run in the main process, so they
//! must not panic, hang or allocate by a number that they have read. The others run in a worker.

pub mod archive;
#[cfg_attr(not(feature = "documents"), allow(dead_code, reason = "mail uses only a part"))]
mod code_page;
#[cfg(feature = "documents")]
pub mod compound;
pub mod compressed;
mod contents;
mod document_labels;
pub mod html;
pub mod kind;
#[cfg(not(feature = "documents"))]
mod left_out;
pub mod mail;
#[cfg(feature = "documents")]
pub mod office;
#[cfg(feature = "documents")]
mod ole_package;
#[cfg(feature = "documents")]
pub mod pdf;
#[cfg(feature = "documents")]
pub mod rtf;
#[cfg(feature = "documents")]
mod word_lines;

pub use contents::{Contents, Parsed, Reason, Section, Seekable, Stop, Unopened};
#[cfg(not(feature = "documents"))]
pub use left_out::{compound, office, pdf, rtf};
