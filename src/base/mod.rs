//! The vocabulary of every other layer: errors, ids, progress reports and bounded resources.

mod budget;
mod cache;
mod error;
mod feature;
pub mod heap;
mod id;
pub mod interrupt;
pub mod memory;
mod monitor;
mod random;
mod seek;
mod spill;
mod tasks;
pub mod wire;

pub use budget::Budget;
pub use cache::Cache;
pub use error::{Error, IoContext, Missing, Result, unless_damaged};
pub use feature::Feature;
pub use id::{Id, IdMap, IdSet};
pub use monitor::{Event, Monitor, Silent};
pub use random::{random, random_id};
pub use seek::seek_position;
pub use spill::{Spill, SpillVec};
pub use tasks::{Tasks, with_tasks};
