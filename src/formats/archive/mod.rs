//! Archives: each reader hands the files inside to [`Contents::member`](crate::formats::Contents::member).

mod zip_coding;
pub mod zip_file;
