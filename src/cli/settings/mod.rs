//! What flags, variables and the configuration file ask for.

pub mod config;
pub mod encrypted;
pub mod filters;
pub mod location;
pub mod profile;
pub mod secret;
