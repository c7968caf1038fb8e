//! Text that people type, save and read: lists, globs, sizes, dates and safe display.

pub mod calendar;
pub mod encoding;
pub mod escape;
pub mod fold;
pub mod glob;
pub mod list;
pub mod path;
pub mod prometheus;
pub mod shared_path;
pub mod units;
