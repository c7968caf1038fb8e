//! One file for each command: its arguments, and what it prints.

pub mod backup;
pub mod cat;
pub mod check;
pub mod copy;
pub mod diff;
pub mod du;
pub mod find;
pub mod forget;
pub mod history;
pub mod import;
pub mod index;
pub mod init;
pub mod key;
pub mod ls;
pub mod manual;
pub mod migrate;
#[cfg(target_os = "linux")]
#[cfg_attr(not(feature = "mount"), path = "left_out.rs")]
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
pub mod status;
pub mod tag;
