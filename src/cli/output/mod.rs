//! How results, messages and exit codes leave the program.

pub mod console;
pub mod exit;
pub mod json;
pub mod patch;
pub mod printer;
