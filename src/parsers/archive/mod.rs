//! Archives: each reader hands the files inside to [`Contents::member`](crate::parsers::Contents::member).

pub mod ar;
pub mod seven_zip;
pub mod span;
pub mod tar;
pub mod zip;
mod zip_coding;
pub mod zip_file;
mod zip_salvage;
