//! How results, messages and exit codes leave the program.

mod backup;
pub mod bar;
pub mod change;
pub mod console;
pub mod damage;
mod decoding;
pub mod exit;
pub mod folding;
pub mod hosts;
pub mod import;
pub mod json;
pub mod lines;
mod milestones;
pub mod overview;
pub mod parity;
pub mod patch;
pub mod printer;
mod progress;
pub mod remaining;
pub mod repository;
mod retention;
pub mod search_flags;
pub mod snapshot;
pub mod timeline;
pub mod unopened;
pub mod version;
