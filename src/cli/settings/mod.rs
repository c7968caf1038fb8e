//! What flags, variables and the configuration file ask for.

pub mod config;
mod config_keys;
mod config_value;
pub mod environment;
pub mod file_types;
pub mod filters;
pub mod globals;
pub mod keywords;
pub mod location;
pub mod parity;
pub mod profile;
pub mod removal;
mod respell;
pub mod restic;
pub mod retention;
pub mod secret;
pub mod snapshot_path;
