//! The code behind the `dedup` command.
//!
//! This library is internal: it exists for the binary, the tests and the benchmarks, and changes
//! without notice. The stable interfaces are the command line and the repository format.
//! `docs/architecture.md` tours the modules, each of which uses only the layers below its own.

pub mod cli;

pub mod jobs;

pub mod import;
pub mod index;
#[cfg(all(target_os = "linux", feature = "mount"))]
pub mod mount;

pub mod backup;
pub mod browse;
pub mod copy;
pub mod maintain;
pub mod restore;
pub mod search;

pub mod extract;
pub mod similarity;
pub mod source;

pub mod content;
pub mod walk;

pub mod store;

pub mod parity;

pub mod format;

pub mod chunker;
pub mod crypto;
pub mod fs;
pub mod parsers;
pub mod storage;
pub mod text;

pub mod base;
