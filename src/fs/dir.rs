//! An open directory, and the calls that take a name inside it.

use super::{Special, Status};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

/// A program that is alive gives up a lease in far less time.
const LEASE_WAIT: Duration = Duration::from_secs(10);

/// Without a descriptor, it stands for the current directory, where names are whole paths.
pub struct Dir {
    descriptor: Option<OwnedFd>,
}

/// One name of a listing.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct ListedName {
    pub name: Vec<u8>,
    pub is_dir: bool,
}

impl AsFd for Dir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_ref().map_or(fs::CWD, AsFd::as_fd)
    }
}

impl Dir {
    pub const CURRENT: Self = Self { descriptor: None };

    fn open(&self, name: &[u8], flags: OFlags, mode: u32) -> rustix::io::Result<OwnedFd> {
        fs::openat(self, name, flags | OFlags::CLOEXEC | OFlags::NOFOLLOW, Mode::from_raw_mode(mode as _))
    }

    /// Does not follow a symbolic link, unless `name` ends in a slash.
    pub fn open_dir(&self, name: &[u8]) -> io::Result<Self> {
        Ok(Self { descriptor: Some(self.open(name, OFlags::RDONLY | OFlags::DIRECTORY, 0)?) })
    }

    /// Opens for reading. It does not block if a FIFO has taken the file's place.
    ///
    /// A file that another program has leased, as Samba does for its clients, is waited for: the
    /// first attempt makes the kernel ask that program to write out its changes and let go.
    pub fn open_file(&self, name: &[u8]) -> io::Result<File> {
        let mut waited = Duration::ZERO;
        loop {
            match self.open_file_now(name) {
                Err(e) if e.kind() == io::ErrorKind::WouldBlock => {}
                opened => return opened,
            }
            if waited >= LEASE_WAIT {
                let why = "another program, such as a file server, does not give up its lease on it";
                return Err(io::Error::new(io::ErrorKind::WouldBlock, why));
            }
            let pause = waited.clamp(Duration::from_millis(1), Duration::from_millis(100));
            std::thread::sleep(pause);
            waited += pause;
        }
    }

    fn open_file_now(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY;
        // Leaving the access time alone saves a write per file, but only the owner may ask for it.
        #[cfg(target_os = "linux")]
        match self.open(name, flags | OFlags::NOATIME, 0) {
            Err(rustix::io::Errno::PERM) => {}
            other => return Ok(other?.into()),
        }
        Ok(self.open(name, flags, 0)?.into())
    }

    /// Creates a file that does not exist yet.
    pub fn create_file(&self, name: &[u8], mode: u32) -> io::Result<File> {
        Ok(self.open(name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, mode)?.into())
    }

    pub fn create_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::mkdirat(self, name, Mode::RWXU)?)
    }

    pub fn create_symlink(&self, name: &[u8], target: &[u8]) -> io::Result<()> {
        Ok(fs::symlinkat(target, self, name)?)
    }

    #[cfg(not(target_vendor = "apple"))]
    pub fn create_special(&self, name: &[u8], special: Special) -> io::Result<()> {
        let (kind, device) = match special {
            Special::Fifo => (FileType::Fifo, 0),
            Special::Socket => (FileType::Socket, 0),
            Special::CharDevice(major, minor) => (FileType::CharacterDevice, fs::makedev(major, minor)),
            Special::BlockDevice(major, minor) => (FileType::BlockDevice, fs::makedev(major, minor)),
        };
        Ok(fs::mknodat(self, name, kind, Mode::RUSR | Mode::WUSR, device)?)
    }

    #[cfg(target_vendor = "apple")]
    pub fn create_special(&self, _name: &[u8], _special: Special) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes `name` a hard link to `original`, which is a name in `from`.
    pub fn create_link(&self, name: &[u8], from: &Self, original: &[u8]) -> io::Result<()> {
        Ok(fs::linkat(from, original, self, name, AtFlags::empty())?)
    }

    pub fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        Ok(fs::renameat(self, from, self, to)?)
    }

    pub fn remove_file(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(self, name, AtFlags::empty())?)
    }

    pub fn remove_empty_dir(&self, name: &[u8]) -> io::Result<()> {
        Ok(fs::unlinkat(self, name, AtFlags::REMOVEDIR)?)
    }

    /// Does not follow a symbolic link, unless `name` ends in a slash.
    pub fn status(&self, name: &[u8]) -> io::Result<Status> {
        Ok(fs::statat(self, name, AtFlags::SYMLINK_NOFOLLOW)?.into())
    }

    pub fn read_link(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(self, name, Vec::new())?.into_bytes())
    }

    /// The names in byte order.
    pub fn list(&self) -> io::Result<Vec<ListedName>> {
        let mut names = Vec::new();
        for entry in fs::Dir::new(self.as_fd().try_clone_to_owned()?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if name == b"." || name == b".." {
                continue;
            }
            let is_dir = match entry.file_type() {
                // Some file systems leave the type out of a listing.
                FileType::Unknown => self.status(name).is_ok_and(|s| s.kind == super::Type::Dir),
                known => known == FileType::Directory,
            };
            names.push(ListedName { name: name.to_vec(), is_dir });
        }
        names.sort_unstable();
        // A directory that changes while it is read can give a name twice.
        names.dedup_by(|a, b| a.name == b.name);
        Ok(names)
    }

    /// A path to `name` for the calls that have no descriptor-relative form.
    pub(super) fn path_to(&self, name: &[u8]) -> Vec<u8> {
        match &self.descriptor {
            Some(fd) => [format!("/proc/self/fd/{}/", fd.as_raw_fd()).as_bytes(), name].concat(),
            None => name.to_vec(),
        }
    }
}
