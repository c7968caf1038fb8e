//! Warns of snapshots that a command takes although the named profile did not make them.
//!
//! A profile chooses the repository and is no filter, which is easy to overlook where profiles share one.

use crate::base::Monitor;
use crate::format::Snapshot;
use crate::text::escape::Escaped;
use crate::text::path;
use crate::text::units::show_count;

/// What the profile that the user named backs up.
pub struct ProfileSources {
    pub name: String,
    /// As a snapshot stores them. There is at least one.
    pub paths: Vec<Vec<u8>>,
}

impl ProfileSources {
    pub fn warn_of_removal(&self, removed: &[&Snapshot], monitor: &dyn Monitor) {
        let mut foreign = Vec::new();
        for snapshot in removed {
            foreign.extend(snapshot.paths.iter().find(|source| !self.paths.contains(source)));
        }
        let Some(first) = foreign.first() else { return };
        let name = &self.name;
        monitor.warn(&format!(
            "a profile does not narrow `forget`, which also takes {} with sources that '{name}' does not name, \
             such as {}; narrow the rules with --tag or --glob, or leave them to `dedup run {name}`",
            show_count(foreign.len() as u64, "snapshot"),
            Escaped(first)
        ));
    }

    /// `asked` is the part of `snapshot` that is restored.
    pub fn warn_of_restore(&self, snapshot: &Snapshot, asked: &[u8], monitor: &dyn Monitor) {
        // A source of `/` must not vouch for every whole snapshot.
        if asked != b"/" && self.paths.iter().any(|own| path::below(asked, own).is_some()) {
            return;
        }
        let is_foreign =
            |source: &&Vec<u8>| super::named::overlap(source, asked) && !self.paths.contains(source);
        let Some(foreign) = snapshot.paths.iter().find(is_foreign) else { return };
        monitor.warn(&format!(
            "a profile does not narrow `restore`, and snapshot {} is of {}, which is no source of '{}'; \
             for that profile's files, name a path, as in latest:{}, or use --tag",
            snapshot.id.short(),
            Escaped(foreign),
            self.name,
            Escaped(&self.paths[0])
        ));
    }
}
