//! Where a file goes, and what to do about whatever is there already. No link is ever followed.

use super::metadata::Given;
use crate::base::{self, Error, IoContext, Result};
use crate::fs::xattr::{DEFAULT_ACL, Holder};
use crate::fs::{Dir, Status, Type};
use crate::repo::{Entry, Item, Reader, attrs::Attrs};
use crate::text::{escape::Escaped, path};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;

/// A directory of the target.
pub(super) struct Folder {
    /// `None` in a dry run, where it does not exist.
    dir: Option<Dir>,
    pub path: Vec<u8>,
    /// Made by this restore, so nothing in it is in the way.
    is_new: bool,
    /// What files get by being created here.
    pub given: Given,
}

/// A name in the target, with what belongs there.
#[derive(Clone)]
pub(super) struct Place {
    pub folder: Arc<Folder>,
    pub entry: Entry,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Found {
    Nothing,
    /// The same content is there.
    Same,
    /// Something else is there, and may be replaced.
    Replaceable,
}

impl Folder {
    pub fn root(dir: Option<Dir>, path: &[u8]) -> Self {
        Self::new(dir, path.to_vec(), None)
    }

    /// `made_in` is the parent of a directory that this restore made.
    fn new(dir: Option<Dir>, path: Vec<u8>, made_in: Option<&Self>) -> Self {
        let inspect = |dir: &Dir| {
            let ours = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
            // Files take the directory's group under its set-group-id bit, and on some systems always.
            let owner = Status::of(dir).is_ok_and(|status| (status.uid, status.gid) == ours).then_some(ours);
            let xattrs = Holder::Open(dir.as_fd()).xattrs().unwrap_or_default();
            Given { owner, has_mode: false, may_have_acls: xattrs.iter().any(|(key, _)| key == DEFAULT_ACL) }
        };
        let inherited = made_in.filter(|parent| parent.is_new).map(|parent| parent.given);
        let given = inherited.or_else(|| dir.as_ref().map(inspect)).unwrap_or_default();
        Self { dir, path, is_new: made_in.is_some(), given }
    }

    pub fn dir(&self) -> io::Result<&Dir> {
        self.dir.as_ref().ok_or(ErrorKind::NotFound.into())
    }

    /// Whether the directory is to get `attrs`. Those that a backup made up for a parent, which
    /// are marked to be read again, must not replace the real ones of a directory that was there.
    pub fn takes(&self, attrs: &Attrs) -> bool {
        self.is_new || !attrs.read_again
    }

    /// What the directory itself has already.
    pub fn own_given(&self) -> Given {
        Given { may_have_acls: self.given.may_have_acls || !self.is_new, ..self.given }
    }

    /// Opens or makes the directory `name`, ready to be filled.
    pub fn enter(&self, name: &[u8], overwrite: bool, dry_run: bool) -> Result<Self> {
        let path = path::join(&self.path, name);
        let shown = Escaped(&path);
        let status = self.status(name).during("examine", &shown)?;
        let is_dir = status.is_some_and(|status| status.kind == Type::Dir);
        if status.is_some() && !is_dir && !overwrite {
            return Err(in_the_way(&path));
        }
        let open = || {
            let dir = self.dir()?;
            match status {
                // An earlier restore may have closed it to its owner. The mode is set again after.
                Some(status) if is_dir && !dry_run && status.mode & 0o700 != 0o700 => {
                    let mode = rustix::fs::Mode::from_raw_mode((status.mode | 0o700) as _);
                    let _ = match dir.open_dir(name) {
                        Ok(opened) => rustix::fs::fchmod(opened, mode),
                        Err(_) => rustix::fs::chmodat(dir, name, mode, rustix::fs::AtFlags::empty()),
                    };
                }
                Some(_) if is_dir => {}
                Some(_) => dir.remove_file(name).and_then(|()| dir.create_dir(name))?,
                None => dir.create_dir(name)?,
            }
            dir.open_dir(name)
        };
        let dir = (is_dir || !dry_run).then(open).transpose().during("create", &shown)?;
        Ok(Self::new(dir, path, (!is_dir).then_some(self)))
    }

    fn status(&self, name: &[u8]) -> io::Result<Option<Status>> {
        match self.dir.as_ref().filter(|_| !self.is_new).map(|dir| dir.status(name)) {
            Some(Err(e)) if e.kind() == ErrorKind::NotFound => Ok(None),
            other => other.transpose(),
        }
    }
}

fn in_the_way(path: &[u8]) -> Error {
    let source =
        io::Error::new(ErrorKind::AlreadyExists, "a different file is there; --overwrite replaces it");
    Error::Io { action: "restore", path: Escaped(path).to_string(), source }
}

impl Place {
    pub fn path(&self) -> Vec<u8> {
        path::join(&self.folder.path, &self.entry.name)
    }

    pub fn describe(&self, action: &'static str, source: io::Error) -> Error {
        Error::Io { action, path: Escaped(&self.path()).to_string(), source }
    }

    pub fn status(&self) -> Result<Option<Status>> {
        self.folder.status(&self.entry.name).map_err(|e| self.describe("examine", e))
    }

    /// Looks at what is there. Fails if that is in the way.
    pub fn examine(&self, reader: &mut Reader, overwrite: bool) -> Result<Found> {
        let Some(status) = self.status()? else { return Ok(Found::Nothing) };
        let Entry { name, item, attrs } = &self.entry;
        let dir = self.folder.dir().map_err(|e| self.describe("examine", e))?;
        // The file there may have other names elsewhere, so it is replaced, never changed.
        let is_dated = (status.mode, status.uid, status.gid, status.mtime)
            != (attrs.mode, attrs.uid, attrs.gid, attrs.mtime)
            || Holder::Named(dir, name).xattrs().is_ok_and(|xattrs| xattrs != attrs.xattrs);
        let is_same = match (item, status.kind) {
            _ if overwrite && is_dated => false,
            (Item::File(content), Type::File) if content.size() == status.size => match dir.open_file(name) {
                Ok(file) => reader.matches_file(content.recipe, &file)?,
                Err(e) if !overwrite => return Err(self.describe("compare", e)),
                Err(_) => false,
            },
            (Item::Symlink(target), Type::Symlink) => dir.read_link(name).is_ok_and(|found| found == *target),
            (Item::Special(special), Type::Special(found)) => *special == found,
            _ => false,
        };
        match (is_same, overwrite) {
            (true, _) => Ok(Found::Same),
            (false, true) => Ok(Found::Replaceable),
            (false, false) => Err(in_the_way(&self.path())),
        }
    }
}

/// A name in a folder that is removed again unless it is kept.
pub(super) struct Draft {
    folder: Arc<Folder>,
    name: Vec<u8>,
    is_kept: bool,
}

impl Draft {
    /// Runs `create` with the real name if `is_direct`, else with a temporary one.
    pub fn create<T>(
        place: &Place,
        is_direct: bool,
        create: impl FnOnce(&Dir, &[u8]) -> io::Result<T>,
    ) -> io::Result<(Self, T)> {
        let temporary = || format!(".dedup-{}", hex::encode(base::random::<8>())).into_bytes();
        let name = if is_direct { place.entry.name.clone() } else { temporary() };
        let created = create(place.folder.dir()?, &name)?;
        Ok((Self { folder: place.folder.clone(), name, is_kept: false }, created))
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Gives it its real name. A directory there is replaced only if it is empty.
    pub fn keep(mut self, name: &[u8]) -> io::Result<()> {
        if self.name != name {
            let dir = self.folder.dir()?;
            match dir.rename(&self.name, name) {
                Err(e) if e.kind() == ErrorKind::IsADirectory => {
                    dir.remove_empty_dir(name)?;
                    dir.rename(&self.name, name)?;
                }
                other => other?,
            }
        }
        self.is_kept = true;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_kept {
            let _ = self.folder.dir().and_then(|dir| dir.remove_file(&self.name));
        }
    }
}
