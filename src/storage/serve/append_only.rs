//! What an append-only server lets a client add, and the record of when it arrived.
//!
//! This is the one part of `storage` that knows the names of the format, since any other file could
//! get in the owner's way.

use super::place::{Place, entries, exists};
use crate::base::{Error, Id, IoContext, Result};
use crate::storage::remote::LEASE_FOLDER;
use crate::storage::{Local, Storage, is_unfinished};
use std::fs::File;
use std::path::Path;

const CONFIGS: [&str; 2] = ["config", "config.copy"];
const KEYS: &str = "keys";
const MIRRORS: &str = "parity/";

/// The owner has to try each key, and trying one is slow by design.
const MAX_KEYS: usize = 32;

/// The folders whose files decide what `forget` and `prune` remove.
const STAMPED: [&str; 4] = ["snapshots", "removed", "lost", "purge"];

pub(super) fn refusal(what: &str) -> Error {
    Error::Refused(format!("the server is append-only, so {what}"))
}

fn is_id(text: &str) -> bool {
    text.len() == 2 * Id::LEN && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_number(text: &str) -> bool {
    text.len() <= 10 && text.bytes().all(|byte| byte.is_ascii_digit()) && text.parse::<u32>().is_ok()
}

/// Whether `name` is that of a file which a client has reason to add to a repository that exists.
fn is_addable(name: &str) -> bool {
    let is_id_and = |file: &str, is_rest: fn(&str) -> bool| {
        file.split_once('-').is_some_and(|(id, rest)| is_id(id) && is_rest(rest))
    };
    match name.split('/').collect::<Vec<_>>()[..] {
        ["snapshots", file] | ["parity", "snapshots", file] => is_id(file) || is_id_and(file, is_id),
        ["data" | "log", section, file] => is_number(section) && is_id(file),
        ["catalogue", "parts", file] => is_id_and(file, is_number),
        ["parity", "keys" | "removed", file]
        | ["data" | "log" | "catalogue" | "signatures" | "index" | "terms" | "parity", file]
        | ["keys" | "removed" | "lost" | "purge", file] => is_id(file),
        _ => false,
    }
}

/// A folder named `config` does not count, since a client can make one.
pub(super) fn is_repository(folder: &Path) -> Result<bool> {
    for name in CONFIGS {
        let path = folder.join(name);
        if exists(&path)? && !path.is_dir() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A repository inside another would be a way to put any name into that one.
pub(super) fn check_not_nested(place: &Place) -> Result<()> {
    for folder in place.root.ancestors().skip(1).take_while(|folder| folder.starts_with(&place.top)) {
        if is_repository(folder)? {
            return Err(refusal(&format!("it serves no path inside the repository {}", folder.display())));
        }
    }
    Ok(())
}

/// Whether the place has no more than an `init` makes. So no new repository encloses an older one.
fn has_only_what_init_makes(place: &Place) -> Result<bool> {
    let usual = [KEYS, "parity", "lock", LEASE_FOLDER, super::quota::COUNTER, "lost+found"];
    for entry in entries(&place.root)? {
        let name = entry.file_name();
        let name = &*name.to_string_lossy();
        let is_usual = usual.contains(&name) || CONFIGS.contains(&name) || is_unfinished(name);
        if !is_usual || (entry.path().is_dir() && is_repository(&entry.path()).unwrap_or(false)) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Only `init` gets the exclusive lock.
pub(super) fn check_vacant(place: &Place) -> Result<()> {
    check_not_nested(place)?;
    if is_repository(&place.root)? {
        return Err(refusal("only its owner can run a command that removes or replaces files"));
    }
    if !has_only_what_init_makes(place)? {
        return Err(refusal("it makes a repository only in an empty folder"));
    }
    Ok(())
}

/// `is_creating` says that the client holds the exclusive lock, and so found the place vacant.
pub(super) fn check_write(place: &Place, name: &str, is_creating: bool) -> Result<()> {
    if CONFIGS.contains(&name) {
        if is_creating && has_only_what_init_makes(place)? {
            return Ok(());
        }
        return Err(refusal("only its owner can change the configuration"));
    }
    if !is_addable(name) {
        return Err(refusal(&format!("it takes no file named {name}")));
    }
    let folder = name.rsplit_once('/').unwrap_or_default().0;
    if !(is_repository(&place.root)? || (is_creating && folder.ends_with(KEYS))) {
        return Err(refusal("it takes files only into a repository"));
    }
    // By itself, a mirror would be a snapshot that has no record of its arrival.
    if let Some(original) = name.strip_prefix(MIRRORS).filter(|original| original.contains('/'))
        && !exists(&place.path(original)?)?
    {
        return Err(refusal(&format!("it takes {name} only after {original}")));
    }
    if folder.ends_with(KEYS) && entries(&place.root.join(folder))?.len() >= MAX_KEYS {
        return Err(refusal(&format!("it takes no more than {MAX_KEYS} keys")));
    }
    Ok(())
}

/// Durably records that `name` arrives now. A file that is there already keeps the age that it has.
pub(super) fn stamp_arrival(place: &Place, local: &Local, name: &str) -> Result<()> {
    let Some((folder, file)) = name.split_once('/') else { return Ok(()) };
    if !STAMPED.contains(&folder) || exists(&place.path(name)?)? {
        return Ok(());
    }
    let stamp = format!("arrivals/{:020}-{folder}-{file}", super::nanos_now());
    place.path(&stamp)?;
    local.write(&stamp, b"")
}

/// Two hosts may add the same file, and the second of them replaces nothing.
pub(super) fn check_same_bytes(draft: &Path, existing: &Path, name: &str) -> Result<()> {
    let hash = |path: &Path| -> std::io::Result<blake3::Hash> {
        Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize())
    };
    if hash(draft).during("compare", name)? == hash(existing).during("compare", name)? {
        return Ok(());
    }
    Err(refusal(&format!("it does not replace {name}")))
}
