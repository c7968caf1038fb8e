//! Compares snapshots, keys and removal records with their mirrors, and makes each from the other.

use crate::base::{Result, unless_damaged};
use crate::format::keys::{self, KeyRecord};
use crate::maintain::losses;
use crate::parity::{Parity, mirror};
use crate::store::Repo;
use std::collections::BTreeSet;

/// What is wrong with one file and its mirror.
pub(super) struct MirrorFlaw {
    name: String,
    kind: FlawKind,
}

enum FlawKind {
    /// Each of these has the true bytes.
    NoMirror(Vec<u8>),
    DamagedMirror(Vec<u8>),
    DamagedOriginal(Vec<u8>),
    /// The original is gone, and the mirror cannot bring it back.
    UselessMirror,
}

/// Unless `reads_all` is set, it reads only where the listings differ.
pub(super) fn find_flaws(repo: &Repo, parity: &Parity, reads_all: bool) -> Result<Vec<MirrorFlaw>> {
    let names_in = |listed: &str, folder: &str| -> Result<BTreeSet<String>> {
        let files = parity.storage.list(listed)?.into_iter().filter(|file| !file.name.starts_with('.'));
        Ok(files.map(|file| format!("{folder}/{}", file.name)).collect())
    };
    let mut names = Vec::new();
    for folder in mirror::FOLDERS {
        let (originals, mirrors) = (names_in(folder, folder)?, names_in(&mirror::name_of(folder), folder)?);
        for name in originals.union(&mirrors) {
            let has_both = originals.contains(name) && mirrors.contains(name);
            if reads_all || !has_both || parity.findings().was_bypassed(name) {
                names.push(name.clone());
            }
        }
    }
    let kinds = parity.storage.overlap(&names, |name| examine(repo, parity, name));
    let mut flaws = Vec::new();
    for (name, kind) in names.into_iter().zip(kinds) {
        flaws.extend(kind?.map(|kind| MirrorFlaw { name, kind }));
    }
    Ok(flaws)
}

fn is_key(name: &str) -> bool {
    name.starts_with(keys::FOLDER)
}

fn examine(repo: &Repo, parity: &Parity, name: &str) -> Result<Option<FlawKind>> {
    let is_sound = |bytes: &Vec<u8>| match is_key(name) {
        true => KeyRecord::decode(name, bytes).is_ok(),
        false => repo.unseal(name, bytes.clone()).is_some(),
    };
    // In this order, a removal in progress looks at worst like a file that has no mirror yet.
    let original = parity.storage.read(name);
    let mirrored = mirror::read(&*parity.storage, name);
    let is_gone = |read: &Result<Vec<u8>>| read.as_ref().is_err_and(|e| e.is_missing_file());
    let (has_original, has_mirror) = (!is_gone(&original), !is_gone(&mirrored));
    let (original, mirrored) = (unless_damaged(original)?, unless_damaged(mirrored)?);
    Ok(match (original.filter(is_sound), mirrored.filter(is_sound)) {
        (Some(original), Some(mirrored)) if original == mirrored => None,
        // Only its own secret can verify a key record, so the mirror's hash has to decide.
        (Some(_), Some(mirrored)) if is_key(name) => Some(FlawKind::DamagedOriginal(mirrored)),
        (Some(original), _) if has_mirror => Some(FlawKind::DamagedMirror(original)),
        (Some(original), _) => Some(FlawKind::NoMirror(original)),
        (None, Some(mirrored)) => Some(FlawKind::DamagedOriginal(mirrored)),
        (None, None) if has_mirror && !has_original => Some(FlawKind::UselessMirror),
        // Whoever reads the original reports that.
        (None, None) => None,
    })
}

impl MirrorFlaw {
    /// The file that is damaged. `None` if there is merely no mirror yet.
    pub fn damaged_file(&self) -> Option<String> {
        match self.kind {
            FlawKind::NoMirror(_) => None,
            FlawKind::DamagedOriginal(_) => Some(self.name.clone()),
            FlawKind::DamagedMirror(_) | FlawKind::UselessMirror => Some(mirror::name_of(&self.name)),
        }
    }

    /// Needs the exclusive lock, unless no file is damaged.
    pub fn mend(&self, repo: &Repo, parity: &Parity) -> Result<()> {
        let (name, storage) = (&self.name, &*parity.storage);
        // The sound one of the two may come from a process that was killed.
        storage.settle()?;
        repo.confirm_lock()?;
        match &self.kind {
            FlawKind::NoMirror(bytes) | FlawKind::DamagedMirror(bytes) => mirror::write(storage, name, bytes),
            FlawKind::DamagedOriginal(bytes) => {
                // A false mirror must not cost the only record of a key.
                if is_key(name)
                    && let Some(old) = unless_damaged(storage.read(name))?
                    && KeyRecord::decode(name, &old).is_ok()
                {
                    losses::keep_aside(repo, name, &old)?;
                }
                storage.write(name, bytes)?;
                parity.findings().note_mended(name);
                Ok(())
            }
            FlawKind::UselessMirror => {
                if let Some(old) = unless_damaged(storage.read(&mirror::name_of(name)))? {
                    losses::keep_aside(repo, &mirror::name_of(name), &old)?;
                }
                storage.remove(&mirror::name_of(name))
            }
        }
    }
}
