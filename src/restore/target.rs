//! The top of the target: the directory that the user named, or the one that holds the named file.

use super::RestoreContext;
use super::folder::{TargetFolder, check_access, tree_or_empty};
use crate::base::{Error, IoContext, Result};
use crate::format::attrs::Attrs;
use crate::format::{Item, Tree};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status, Type};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use rustix::fs::{Mode, fchmod};
use rustix::io::Errno;
use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

/// An empty file that stays in a new target until the restore ends. After a kill, it tells the
/// next restore that the directory still lacks its stored mode and time.
pub(super) const UNFINISHED: &[u8] = b".dedup-unfinished";

pub(super) struct TargetRoot {
    pub folder: Arc<TargetFolder>,
    /// The name that a lone file gets in `folder`.
    pub file_name: Vec<u8>,
    /// The attributes that the directory is to get. Those of one that held other things are not
    /// ours to change.
    attrs: Option<Attrs>,
    /// Whether it holds the file [`UNFINISHED`].
    is_marked: bool,
    opened_up: Option<OpenedUp>,
}

/// A read-only directory that its owner may write to until this is dropped.
pub(super) struct OpenedUp {
    dir: OwnedFd,
    old_mode: u32,
}

impl OpenedUp {
    pub fn if_needed(dir: &Dir) -> Option<Self> {
        if check_access(dir, b".") != Err(Errno::ACCESS) {
            return None;
        }
        let old_mode = Status::of(dir).ok()?.mode;
        let dir = dir.as_fd().try_clone_to_owned().ok()?;
        fchmod(&dir, Mode::from_raw_mode((old_mode | 0o700) as _)).ok()?;
        Some(Self { dir, old_mode })
    }
}

impl Drop for OpenedUp {
    fn drop(&mut self) {
        let _ = fchmod(&self.dir, Mode::from_raw_mode(self.old_mode as _));
    }
}

impl TargetRoot {
    /// Gets the target ready for `entry`: for its contents, if it is a directory.
    /// With `is_mirror`, the target is to become that directory, whatever it holds now.
    pub fn open(context: &RestoreContext, entry: &Entry, is_mirror: bool) -> Result<Self> {
        let dry_run = context.options.dry_run;
        let (location, file_name) = split(&context.options.target, entry)?;
        let path = SharedPath::new(location.as_os_str().as_bytes());
        let Some(dir) = open_or_create(location, dry_run)? else {
            let folder = Arc::new(TargetFolder::unlisted(None, path));
            return Ok(Self { folder, file_name, attrs: None, is_marked: false, opened_up: None });
        };
        let opened_up = if dry_run { None } else { OpenedUp::if_needed(&dir) };
        let tree = match entry.item {
            Item::Dir(tree) => tree_or_empty(&mut Reader::new(context.store), tree)?,
            _ => Tree::default(),
        };
        let is_stored =
            |name: &[u8]| tree.find(name).is_some() || (!entry.item.is_dir() && name == file_name);
        let folder = Arc::new(TargetFolder::existing(context, dir, path, is_stored)?);

        let mut target =
            Self { folder, file_name: file_name.clone(), attrs: None, is_marked: false, opened_up };
        // The top of a whole snapshot is `/`, whose attributes nobody wants on a folder of theirs.
        if entry.item.is_dir() && !entry.name.is_empty() && !dry_run {
            target.is_marked = !is_stored(UNFINISHED) && mark_as_unfinished(&target.folder);
            if target.folder.was_empty() || target.is_marked || is_mirror {
                target.attrs = Some(entry.attrs.clone());
            }
        }
        Ok(target)
    }

    pub fn finish(self, context: &RestoreContext) {
        let Ok(dir) = self.folder.dir() else { return };
        if self.is_marked {
            let _ = dir.remove_file(UNFINISHED);
        }
        drop(self.opened_up);
        if let Some(attrs) = self.attrs
            && self.folder.takes(&attrs)
        {
            context.refused_attrs.apply(Holder::Open(dir.as_fd()), &attrs, self.folder.own_initial_attrs());
        }
    }
}

/// Marks a folder that is empty. Returns whether it has the mark, from now or from a killed restore.
fn mark_as_unfinished(folder: &TargetFolder) -> bool {
    let Ok(dir) = folder.dir() else { return false };
    if folder.was_empty() {
        return dir.create_file(UNFINISHED, 0o600).is_ok();
    }
    dir.status(UNFINISHED).is_ok_and(|mark| mark.kind == Type::File && mark.size == 0)
}

/// The directory to write in, and the name there for `entry`. A target that is a file stands for itself.
fn split<'a>(target: &'a Path, entry: &Entry) -> Result<(&'a Path, Vec<u8>)> {
    let typed = target.as_os_str().as_bytes();
    let status = match Dir::CURRENT.status(typed) {
        Ok(status) if !target.is_dir() => status,
        _ => return Ok((target, entry.name.clone())),
    };
    // A device or a link, such as /dev/stdout, is not what anyone means to replace with a file.
    let is_replaceable = !entry.item.is_dir() && [Type::File, entry.item.file_type()].contains(&status.kind);
    match (target.parent(), target.file_name()) {
        (Some(parent), Some(name)) if is_replaceable => {
            let parent = if parent.as_os_str().is_empty() { Path::new(".") } else { parent };
            Ok((parent, name.as_bytes().to_vec()))
        }
        _ => Err(Error::Refused(format!(
            "cannot restore a {} to {}: something of another kind is there; name a directory as the target",
            entry.item.kind(),
            Escaped(typed)
        ))),
    }
}

/// `None` in a dry run, if the directory is missing and could be made.
fn open_or_create(location: &Path, dry_run: bool) -> Result<Option<Dir>> {
    let name = location.as_os_str().as_bytes();
    if !dry_run {
        std::fs::create_dir_all(location).during("create", Escaped(name))?;
    }
    // With a final slash, a link that the user named as the target is followed.
    match Dir::CURRENT.open_dir(&[name, b"/"].concat()) {
        Err(e) if dry_run && e.kind() == ErrorKind::NotFound => {
            let above = location.ancestors().find(|above| above.symlink_metadata().is_ok());
            let above = above.unwrap_or(Path::new(".")).as_os_str().as_bytes();
            check_access(&Dir::CURRENT, above).during("create", Escaped(name))?;
            Ok(None)
        }
        opened => Ok(Some(opened.during("open", Escaped(name))?)),
    }
}
