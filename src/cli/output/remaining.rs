//! Tells what may still hold the text, or the bytes, after `rewrite` has removed single versions.
//!
//! These are results, and `-q` does not hide them: whoever purges a secret must not take silence for success.

use super::console::Console;
use super::json::Object;
use super::printer::{newest, version_object};
use super::unopened;
use crate::base::Result;
use crate::format::Snapshot;
use crate::jobs::findings::{Obstacle, Unsearched};
use crate::jobs::rewrite::versions::{KeptVersion, LiveFile, VersionsOutcome, WhyKept};
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number, show_size};

/// How many places of one kind are named in words. JSON has all.
const LISTED: usize = 20;

/// A repository that the configuration joins to this one with `copy-to`, in either direction.
pub struct ConfiguredCopy {
    pub profile: String,
    pub location: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq)]
struct Reason {
    /// As scripts know it.
    code: &'static str,
    heading: &'static str,
}

const fn reason(code: &'static str, heading: &'static str) -> Reason {
    Reason { code, heading }
}

const UNSELECTED: Reason = reason("unselected", "still in versions that the filters left out");
const PINNED: Reason = reason("pinned", "still in pinned snapshots; name each with --snapshot, or unpin it");
const CHANCE: Reason =
    reason("chance", "perhaps in binary files that match only in Windows-1252; --path removes one");
const SAME_CONTENT: Reason = reason("same_content", "still in copies or hard links under other names");
const PACKED: Reason = reason("packed", "perhaps in files that were not opened; -z looks inside");
const UNOPENED: Reason = reason("unopened", "perhaps in files that could not be opened in full");
const UNREADABLE: Reason = reason("unreadable", "perhaps in files that could not be searched");
const FORGOTTEN: Reason =
    reason("forgotten", "perhaps in remains of forgotten versions, if it was packed or ran across chunks");
const LIVE: Reason = reason("live", "still in live files as of their last backup; the next stores it again");
const MAYBE_LIVE: Reason = reason("maybe_live", "perhaps in live files, of which later backups cannot tell");
const COPY: Reason = reason("copy", "still in any copy of these snapshots; rewrite and prune there too");
const ORIGINAL: Reason = reason("original", "perhaps where snapshots were copied or imported from");
const KNOWN: Reason = reason("other_repository", "perhaps in other repositories that this machine has used");
const SET_ASIDE: Reason = reason("damaged", "perhaps in what repair has set aside; delete that by hand");
const UNPRUNED: Reason = reason("unpruned", "still in the repository's files, until this has run");

struct Holder {
    reason: Reason,
    object: Object,
    line: String,
}

/// All the places, with those of one kind together.
pub struct Remaining {
    holders: Vec<Holder>,
}

impl Remaining {
    pub fn of(outcome: &VersionsOutcome, copies: &[ConfiguredCopy], dry_run: bool) -> Self {
        let snapshots = Vec::from_iter(&outcome.after);
        let mut remaining = Self { holders: Vec::new() };
        for kept in &outcome.kept {
            remaining.add_kept(kept, &snapshots);
        }
        for unsearched in &outcome.unsearched {
            remaining.add_unsearched(unsearched, &snapshots);
        }
        if outcome.unused_bytes > 0 {
            let size = show_size(outcome.unused_bytes);
            let line =
                format!("{size} that no prune frees; if a file once held the text, --path removes all of it");
            remaining.add(FORGOTTEN, Object::new("remaining").with("bytes", outcome.unused_bytes), line);
        }
        for LiveFile { host, path, is_certain } in &outcome.live_files {
            let object = Object::new("remaining").with("host", host).bytes("path", path);
            let line = format!("{}:{}", Escaped(host.as_bytes()), Escaped(path));
            remaining.add(if *is_certain { LIVE } else { MAYBE_LIVE }, object, line);
        }
        remaining.add_other_storage(outcome, copies);
        if !dry_run && !outcome.changes.is_empty() {
            remaining.add(UNPRUNED, Object::new("remaining"), "dedup prune".into());
        }
        remaining
    }

    fn add(&mut self, reason: Reason, object: Object, line: String) {
        self.holders.push(Holder { reason, object: object.with("reason", reason.code), line });
    }

    fn add_kept(&mut self, kept: &KeptVersion, snapshots: &[&Snapshot]) {
        let reason = match kept.why {
            WhyKept::Unselected => UNSELECTED,
            WhyKept::Pinned => PINNED,
            WhyKept::MayBeChance => CHANCE,
            WhyKept::SameContent => SAME_CONTENT,
        };
        let version = kept.version.borrowed();
        let mut line = format!("{}:{}", newest(&version, snapshots), Escaped(version.path));
        if version.snapshots.len() > 1 {
            line += &format!(" (in {})", show_count(version.snapshots.len() as u64, "snapshot"));
        }
        self.add(reason, version_object("remaining", &version, snapshots), line);
    }

    fn add_unsearched(&mut self, unsearched: &Unsearched, snapshots: &[&Snapshot]) {
        let version = unsearched.version.borrowed();
        let object = version_object("remaining", &version, snapshots);
        let label = format!("{}:{}", newest(&version, snapshots), Escaped(version.path));
        match &unsearched.obstacle {
            Obstacle::Packed => self.add(PACKED, object, label),
            Obstacle::Unopened(parts) => {
                let object = object.with("detail", &parts[0].why.detail);
                self.add(UNOPENED, object, unopened::describe(&label, &parts[0]));
            }
            Obstacle::Failed(message) => {
                let line = format!("{label}: {}", Escaped(message.as_bytes()));
                self.add(UNREADABLE, object.with("detail", message), line);
            }
        }
    }

    fn add_other_storage(&mut self, outcome: &VersionsOutcome, copies: &[ConfiguredCopy]) {
        for ConfiguredCopy { profile, location } in copies {
            let object = Object::new("remaining").with("profile", profile).bytes("repository", location);
            self.add(
                COPY,
                object,
                format!("{} (profile {})", Escaped(location), Escaped(profile.as_bytes())),
            );
        }
        if outcome.copied_count > 0 {
            let object = Object::new("remaining").with("snapshot_count", outcome.copied_count);
            let count = show_count(outcome.copied_count as u64, "snapshot");
            self.add(ORIGINAL, object, format!("{count} came from a copy, an import or an earlier edit"));
        }
        for location in &outcome.other_locations {
            if copies.iter().all(|copy| copy.location != *location) {
                let object = Object::new("remaining").bytes("repository", location);
                self.add(KNOWN, object, Escaped(location).to_string());
            }
        }
        if outcome.has_files_set_aside {
            self.add(SET_ASIDE, Object::new("remaining"), "the repository's folder damaged/".into());
        }
    }

    pub fn count(&self) -> usize {
        self.holders.len()
    }

    pub fn print(self, console: &Console) -> Result<()> {
        let mut groups: Vec<Vec<Holder>> = Vec::new();
        for holder in self.holders {
            match groups.iter_mut().find(|group| group[0].reason == holder.reason) {
                Some(group) => group.push(holder),
                None => groups.push(vec![holder]),
            }
        }
        for group in groups {
            if console.is_json {
                for holder in group {
                    console.json_summary(holder.object)?;
                }
                continue;
            }
            let mut text = format!("{}:", group[0].reason.heading);
            for holder in group.iter().take(LISTED) {
                text += &format!("\n  {}", holder.line);
            }
            if group.len() > LISTED {
                let more = show_number((group.len() - LISTED) as u64);
                text += &format!("\n  and {more} more, which --json names");
            }
            console.finding(Object::new("remaining"), text)?;
        }
        Ok(())
    }
}
