//! Runs the parsers of documents in child processes, where a crash or a hang harms nothing else.
//!
//! A worker is this same binary, started with [`ARGUMENT`] and with an empty environment. It
//! takes one document after another over a socket: the [`child`] asks for the bytes that it needs, and
//! sends back [`message`]s with what it finds. The [`pool`] starts workers and keeps the idle ones.
//! [`replay`] turns the messages into calls again, whether they come from a worker or from the cache.

mod child;
mod clean;
mod message;
mod pool;
pub mod process;
mod replay;

pub use child::serve;
pub use message::ARGUMENT;
pub(super) use message::Parser;
pub(super) use pool::WorkerPool;
pub(super) use replay::{CachedMessages, replay};
