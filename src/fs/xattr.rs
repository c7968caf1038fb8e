//! Extended attributes. On Linux they also hold ACLs and file capabilities.

use super::Dir;
use super::acl::{ACCESS_ACL, DEFAULT_ACL};
use rustix::fs::{self, XattrFlags};
use rustix::io::Errno;
use std::{io, os::fd::BorrowedFd};

/// Names and values, sorted by name.
pub type Xattrs = Vec<(Vec<u8>, Vec<u8>)>;

/// Linux allows 64 KiB for a value; a resource fork on macOS can be far larger.
const MAX_SIZE: usize = 64 << 20;

/// The attributes of a file that could be read.
#[derive(Default)]
pub struct ReadableXattrs {
    pub xattrs: Xattrs,
    /// Why others may be missing.
    pub failure: Option<io::Error>,
}

impl ReadableXattrs {
    /// Some network file systems answer `ENODATA` for every file, and always will.
    pub fn is_worth_retrying(&self) -> bool {
        self.failure.as_ref().is_some_and(|e| Errno::from_io_error(e) != Some(Errno::NODATA))
    }
}

/// A file that is open, or one that must not be opened: a symbolic link or a special file.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    Open(BorrowedFd<'a>),
    Named(&'a Dir, &'a [u8]),
}

/// Runs a call that fills a buffer, with ever larger ones until the result fits. Asking for the
/// size first would take a second call, and the answer could be out of date.
fn read_growing(call: impl Fn(&mut [u8]) -> rustix::io::Result<usize>) -> rustix::io::Result<Vec<u8>> {
    let mut small = [0; 256];
    let mut large;
    let mut buffer = &mut small[..];
    loop {
        match call(buffer) {
            Err(Errno::RANGE) if buffer.len() < MAX_SIZE => {
                large = vec![0; buffer.len() * 4];
                buffer = &mut large;
            }
            outcome => return outcome.map(|len| buffer[..len].to_vec()),
        }
    }
}

impl Holder<'_> {
    /// All attributes, or an error.
    pub fn xattrs(self) -> io::Result<Xattrs> {
        let ReadableXattrs { xattrs, failure } = self.readable_xattrs();
        match failure {
            Some(error) => Err(error),
            None => Ok(xattrs),
        }
    }

    /// An attribute that cannot be read does not cost the others.
    pub fn readable_xattrs(self) -> ReadableXattrs {
        let names = match self.names() {
            Ok(names) => names,
            Err(e) => return ReadableXattrs { xattrs: Xattrs::new(), failure: Some(e.into()) },
        };
        let mut readable = ReadableXattrs::default();
        for key in names {
            match self.value(&key) {
                Ok(value) => readable.xattrs.push((key, value)),
                // It was removed since the listing.
                Err(Errno::NODATA) if self.names().is_ok_and(|names| !names.contains(&key)) => {}
                Err(e) => readable.failure = Some(e.into()),
            }
        }
        readable.xattrs.sort_unstable();
        readable
    }

    fn value(self, key: &[u8]) -> rustix::io::Result<Vec<u8>> {
        read_growing(|buffer| match self {
            Self::Open(fd) => fs::fgetxattr(fd, key, buffer),
            Self::Named(dir, name) => fs::lgetxattr(dir.path_to(name), key, buffer),
        })
    }

    fn names(self) -> rustix::io::Result<Vec<Vec<u8>>> {
        let listed = read_growing(|buffer| match self {
            Self::Open(fd) => fs::flistxattr(fd, buffer),
            Self::Named(dir, name) => fs::llistxattr(dir.path_to(name), buffer),
        });
        let list = match listed {
            // The second is a system with no /proc.
            Err(Errno::NOTSUP | Errno::NOENT) => Vec::new(),
            other => other?,
        };
        Ok(list.split(|&byte| byte == 0).filter(|key| !key.is_empty()).map(<[u8]>::to_vec).collect())
    }

    pub fn set_xattr(self, key: &[u8], value: &[u8]) -> io::Result<()> {
        Ok(match self {
            Self::Open(fd) => fs::fsetxattr(fd, key, value, XattrFlags::empty()),
            Self::Named(dir, name) => fs::lsetxattr(dir.path_to(name), key, value, XattrFlags::empty()),
        }?)
    }

    /// Removes ACLs, such as those inherited from the directory. Having none is no error.
    pub fn clear_acls(self) {
        for key in [ACCESS_ACL, DEFAULT_ACL] {
            let _ = match self {
                Self::Open(fd) => fs::fremovexattr(fd, key),
                Self::Named(dir, name) => fs::lremovexattr(dir.path_to(name), key),
            };
        }
    }
}
