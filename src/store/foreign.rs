//! Recognises the repositories of other backup tools, whose `config` would otherwise pass for a damaged one.

use crate::base::{Error, Result};
use crate::storage::Storage;

/// Fails if `storage` holds another tool's repository.
pub(super) fn refuse(storage: &dyn Storage) -> Result<()> {
    let Some(tool) = maker(storage) else { return Ok(()) };
    let place = storage.location();
    Err(Error::Refused(format!(
        "{place} is a {tool} repository, which dedup cannot use; \
         make a repository in another place, and bring the snapshots over with `dedup import {tool}`"
    )))
}

fn maker(storage: &dyn Storage) -> Option<&'static str> {
    let starts_with =
        |name, text: &str| storage.read(name).is_ok_and(|bytes| bytes.starts_with(text.as_bytes()));
    // The second is how borg 2 marks its own.
    if starts_with("config", "[repository]") || starts_with("config/readme", "This is a Borg") {
        return Some("borg");
    }
    // The config of restic is encrypted, but it names its keys by SHA-256, which is longer than our ids.
    let is_sha256 = |name: &str| name.len() == 64 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    let keys = storage.list(crate::format::keys::FOLDER).ok()?;
    (!keys.is_empty() && keys.iter().all(|key| is_sha256(&key.name))).then_some("restic")
}
