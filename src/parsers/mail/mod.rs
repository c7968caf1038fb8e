//! Mail: single messages, as in eml, maildir and MHTML files, and mailboxes.

mod body;
mod header;
pub mod mbox;
mod message;
mod recognise;
mod transfer;

pub use body::AlternativeForms;
pub use message::read;
pub use recognise::is_message;
