//! Hides the latency of remote storage, by reading ahead and by keeping copies in the cache.

mod ahead;
pub mod copies;
pub mod fetch;
