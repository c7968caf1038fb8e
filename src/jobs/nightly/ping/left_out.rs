//! Stands in for pings in a build without the feature `remote`.

use super::PingSignal;
use crate::base::Feature;

#[derive(Clone, PartialEq)]
pub struct PingUrl;

impl PingUrl {
    /// An error here would stop every command that reads the configuration, even a restore.
    pub fn parse(_text: &str) -> Result<Self, String> {
        Ok(Self)
    }

    pub fn send(&self, _signal: PingSignal) -> Result<(), String> {
        Err(Feature::Remote.missing_for("a ping").to_string())
    }
}
