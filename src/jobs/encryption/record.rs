//! This machine's records of the locations that held an encrypted repository.
//!
//! They are not kept in the cache, which may be deleted at any time. Each record is a file that
//! holds one name of a location, and is named after its hash.

use crate::base::{IoContext, Result};
use crate::fs::private;
use crate::storage::Storage;
use crate::text::path;
use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// What this machine knows of one location.
pub struct EncryptionRecord {
    /// `None` for a user who has no home.
    folder: Option<PathBuf>,
    names: Vec<Vec<u8>>,
}

impl EncryptionRecord {
    pub fn of(storage: &dyn Storage, folder: Option<PathBuf>, s3_endpoint: &str) -> Self {
        let names = match storage.directory() {
            Some(directory) => local_names(directory),
            None => vec![remote_name(&storage.location(), s3_endpoint).into_bytes()],
        };
        Self { folder, names }
    }

    /// The folder for the snapshots that were seen at this location, which goes by its real path.
    pub fn seen_folder(&self) -> Option<PathBuf> {
        Some(record_file(&self.folder.as_ref()?.with_file_name("seen"), self.names.last()?))
    }

    pub fn exists(&self) -> bool {
        let Some(folder) = &self.folder else { return false };
        self.names.iter().any(|name| record_file(folder, name).exists())
    }

    /// One name for each other location that has a record, sorted. Records that cannot be read are left out.
    pub fn others(&self) -> Vec<Vec<u8>> {
        let Some(Ok(entries)) = self.folder.as_ref().map(fs::read_dir) else { return Vec::new() };
        let mut others = BTreeSet::new();
        for entry in entries.flatten() {
            let Ok(name) = fs::read(entry.path()) else { continue };
            others.extend(if name.starts_with(b"/") {
                local_names(path::as_path(&name)).pop()
            } else {
                Some(name)
            });
        }
        others.into_iter().filter(|name| !name.is_empty() && !self.names.contains(name)).collect()
    }

    pub fn save(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        for name in &self.names {
            let file = record_file(folder, name);
            if !file.exists() {
                private::create_folder(folder).during("create", folder.display())?;
                fs::write(&file, name).during("write", file.display())?;
            }
        }
        Ok(())
    }

    /// Also removes the records of other paths that lead to the same directory.
    pub fn remove(&self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        if !self.exists() {
            return Ok(());
        }
        let own_files: Vec<_> = self.names.iter().map(|name| record_file(folder, name)).collect();
        for entry in fs::read_dir(folder).during("list", folder.display())? {
            let file = entry.during("list", folder.display())?.path();
            let name = fs::read(&file).unwrap_or_default();
            let is_alias = name.starts_with(b"/")
                && local_names(path::as_path(&name)).iter().any(|other| self.names.contains(other));
            if is_alias || own_files.contains(&file) {
                fs::remove_file(&file).during("remove", file.display())?;
            }
        }
        Ok(())
    }
}

fn record_file(folder: &Path, name: &[u8]) -> PathBuf {
    folder.join(&blake3::hash(name).to_hex()[..32])
}

/// The real path is the same however the directory is spelled. The path as typed stays the same
/// when someone puts a link in the directory's place.
fn local_names(directory: &Path) -> Vec<Vec<u8>> {
    let mut names = Vec::new();
    names.extend(path::absolute(directory).ok());
    // The default repository may be gone, with only its parents left to resolve.
    for ancestor in directory.ancestors() {
        if let (Ok(mut real), Ok(rest)) = (ancestor.canonicalize(), directory.strip_prefix(ancestor)) {
            real.extend(rest);
            names.push(real.into_os_string().into_vec());
            break;
        }
    }
    names.dedup();
    names
}

/// One name for the spellings of a remote location.
fn remote_name(location: &str, s3_endpoint: &str) -> String {
    let Some((scheme, rest)) = location.split_once("://") else { return location.into() };
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    let parts: Vec<_> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    let path = parts.join("/");
    if scheme == "s3" {
        // Two servers may each have a bucket of this name.
        let server = s3_endpoint.trim().trim_end_matches('/').to_lowercase();
        return format!("s3://{authority}/{path} {server}");
    }
    let (user, server) = authority.rsplit_once('@').unwrap_or(("", authority));
    let server = server.strip_suffix(":22").unwrap_or(server).to_lowercase();
    // Only a path from the home directory depends on who logs in.
    let user = if parts.first() == Some(&"~") { user } else { "" };
    format!("{scheme}://{user}@{server}/{path}")
}

#[cfg(test)]
mod tests {
    use super::remote_name;

    #[test]
    fn spellings_of_one_remote_location_have_one_name_and_other_locations_another() {
        let groups: [&[(&str, &str)]; 7] = [
            &[("s3://b/p", ""), ("s3://b/p/", ""), ("s3://b//p", "")],
            &[("s3://b/p", "https://one.example"), ("s3://b/p", "https://ONE.example/")],
            &[("s3://b/q", "")],
            &[("sftp://nas/a/b", ""), ("sftp://me@NAS:22/a//./b/", "https://one.example")],
            &[("sftp://nas:2222/a/b", "")],
            &[("sftp://me@nas/~/a", ""), ("sftp://me@nas/~/a/", "")],
            &[("sftp://you@nas/~/a", "")],
        ];
        let mut seen = std::collections::BTreeSet::new();
        for group in groups {
            let names: Vec<_> = group.iter().map(|(place, endpoint)| remote_name(place, endpoint)).collect();
            assert!(names.iter().all(|name| *name == names[0]), "{names:?}");
            assert!(seen.insert(names[0].clone()), "{names:?}");
        }
    }
}
