//! What to back up, as flags or a profile say it, and how that becomes sources and options.

use crate::backup::Options;
use crate::base::{Error, Monitor, Result, Silent};
use crate::chunker::HintRule;
use crate::similarity::{Mode, Partitioner};
use crate::source::live::exclude::Excludes;
use crate::source::stream::StreamInput;
use crate::source::{Sources, invented};
use crate::text::{list, path};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// The files that it names have not been read yet.
#[derive(Clone, Default)]
pub struct BackupRequest {
    pub paths: Vec<PathBuf>,
    /// Files that list further paths.
    pub files_from: Vec<PathBuf>,
    /// The path under which the one source is stored.
    pub as_path: Option<PathBuf>,
    /// In place of paths, save a stream under this name.
    pub stdin_name: Option<PathBuf>,
    /// The program that writes the stream. With none, the stream is standard input.
    pub command: Vec<OsString>,
    pub excludes: Vec<String>,
    pub exclude_files: Vec<PathBuf>,
    pub exclude_caches: bool,
    /// Of a directory that holds one of these names, nothing else is saved.
    pub markers: Vec<String>,
    /// Larger files are left out.
    pub max_size: Option<u64>,
    pub read_special: bool,
    pub ignore_inode: bool,
    pub ignore_ctime: bool,
    pub one_file_system: bool,
    /// Each may hold several, with commas between.
    pub tags: Vec<String>,
    /// `None` stands for this machine.
    pub host: Option<String>,
    /// `None` stands for now.
    pub time: Option<jiff::Timestamp>,
    /// Read files even if they look unchanged.
    pub force: bool,
    /// Accept a source that has lost nearly all that it held.
    pub allow_empty: bool,
    /// Accept that most files were replaced by incompressible ones.
    pub allow_scrambled: bool,
    pub dry_run: bool,
    pub updates_index: bool,
    /// Name the paths that are new, changed or removed.
    pub is_verbose: bool,
    pub hints: HintRule,
    pub similarity: Mode,
    pub partitioner: Partitioner,
}

/// The name that this machine records in its snapshots.
pub fn this_host() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

impl BackupRequest {
    pub fn has_paths(&self) -> bool {
        !self.paths.is_empty() || !self.files_from.is_empty()
    }

    /// The paths under which a snapshot would store the sources, or `None` if that cannot be told.
    pub fn stored_paths(&self) -> Option<Vec<Vec<u8>>> {
        // Reading a pipe could wait for ever, or take the list away from a backup.
        if !self.files_from.iter().all(|list| list.is_file()) {
            return None;
        }
        match self.sources(&Silent).ok()? {
            Sources::Paths(paths) => paths.iter().map(|typed| path::absolute(typed).ok()).collect(),
            Sources::Renamed { stored, .. } if stored == Path::new("/") => Some(vec![b"/".to_vec()]),
            Sources::Renamed { stored, .. } | Sources::Stream { stored, .. } => {
                Some(vec![invented::stored_path(&stored).ok()?])
            }
        }
    }

    pub(super) fn options(&self) -> Result<Options> {
        Ok(Options {
            excludes: Excludes::from_flags(&self.exclude_files, &self.excludes)?,
            markers: self.markers.clone(),
            max_size: self.max_size,
            read_special: self.read_special,
            ignore_inode: self.ignore_inode,
            ignore_ctime: self.ignore_ctime,
            exclude_caches: self.exclude_caches,
            one_file_system: self.one_file_system,
            host: self.host.clone().unwrap_or_else(this_host),
            tags: self.distinct_tags(),
            time: self.time.map(Into::into),
            force: self.force,
            allow_empty: self.allow_empty,
            allow_scrambled: self.allow_scrambled,
            dry_run: self.dry_run,
            hints: self.hints,
            similarity: self.similarity,
            partitioner: self.partitioner,
            imported_as: None,
        })
    }

    fn distinct_tags(&self) -> Vec<String> {
        let mut tags = Vec::new();
        for tag in self.tags.join(",").split(',').map(str::trim) {
            if !tag.is_empty() {
                tags.push(tag.to_string());
            }
        }
        tags.sort_unstable();
        tags.dedup();
        tags
    }

    pub(super) fn sources(&self, monitor: &dyn Monitor) -> Result<Sources> {
        if let Some(stored) = self.stdin_name.clone() {
            let input = if self.command.is_empty() {
                StreamInput::Stdin
            } else {
                StreamInput::Command(self.command.clone())
            };
            return Ok(Sources::Stream { input, stored });
        }
        let paths = self.all_paths(monitor)?;
        match (self.as_path.clone(), &paths[..]) {
            (None, _) => Ok(Sources::Paths(paths)),
            (Some(stored), [path]) => Ok(Sources::Renamed { path: path.clone(), stored }),
            _ => Err(Error::Usage("--as-path takes exactly one source".into())),
        }
    }

    /// The paths that were named, and then those in the lists.
    fn all_paths(&self, monitor: &dyn Monitor) -> Result<Vec<PathBuf>> {
        let mut paths = self.paths.clone();
        let mut empty_lists = Vec::new();
        for file in &self.files_from {
            let listed = listed_paths(file)?;
            if listed.is_empty() {
                empty_lists.push(file);
            }
            paths.extend(listed);
        }
        // The program that was to write the list may have failed.
        for file in empty_lists {
            let message = format!("{} lists no paths", file.display());
            if paths.is_empty() {
                return Err(Error::Refused(format!("there is nothing to back up: {message}")));
            }
            monitor.warn(&message);
        }
        Ok(paths)
    }
}

fn listed_paths(file: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for line in list::read(file)? {
        let listed = path::as_path(&line.text);
        // A file's name may start with the sign of a comment.
        let is_comment = line.text.starts_with(b"#") && listed.symlink_metadata().is_err();
        if !is_comment {
            paths.push(listed.to_path_buf());
        }
    }
    Ok(paths)
}
