//! One file for each command: its arguments, and what it prints.

pub mod backup;
pub mod cat;
pub mod check;
pub mod copy;
pub mod diff;
pub mod find;
pub mod forget;
pub mod history;
#[allow(dead_code)]
pub mod import;
pub mod index;
pub mod init;
pub mod key;
pub mod ls;
pub mod manual;
pub mod migrate;
#[cfg(target_os = "linux")]
pub mod mount;
pub mod parity;
pub mod prune;
pub mod repair;
pub mod restore;
pub mod rewrite;
pub mod run;
pub mod search;
pub mod serve;
pub mod snapshots;
pub mod stats;
