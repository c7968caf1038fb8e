//! What `stat` tells about a file.

use rustix::fs::{FileType, Stat};
use serde::{Deserialize, Serialize};
use std::{io, os::fd::AsFd};

/// Seconds since 1970, which may be negative, plus nanoseconds, which are not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        jiff::Timestamp::now().into()
    }

    /// Beyond the seconds that 64 bits hold, it is the nearest time.
    pub fn from_nanos(nanos: i128) -> Self {
        let seconds = nanos.div_euclid(1_000_000_000).clamp(i64::MIN.into(), i64::MAX.into());
        Self { seconds: seconds as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
    }

    pub fn as_nanos(self) -> i128 {
        i128::from(self.seconds) * 1_000_000_000 + i128::from(self.nanos)
    }

    /// The nearest instant that a calendar can show: years -9999 to 9999.
    pub fn timestamp(self) -> jiff::Timestamp {
        let (min, max) = (jiff::Timestamp::MIN, jiff::Timestamp::MAX);
        let nanos = self.as_nanos().clamp(min.as_nanosecond(), max.as_nanosecond());
        jiff::Timestamp::from_nanosecond(nanos).unwrap_or(max)
    }
}

impl From<jiff::Timestamp> for Time {
    fn from(time: jiff::Timestamp) -> Self {
        let nanos = time.as_nanosecond();
        Self {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

/// A file that has only metadata. Devices carry their major and minor numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Special {
    Fifo,
    Socket,
    CharDevice(u32, u32),
    BlockDevice(u32, u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    File,
    Dir,
    Symlink,
    Special(Special),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub kind: Type,
    /// The permission bits, with set-user-id, set-group-id and sticky.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    /// Bytes on disk, which are fewer than `size` if the file has holes or is compressed.
    pub allocated: u64,
    pub mtime: Time,
    pub ctime: Time,
    pub device: u64,
    pub inode: u64,
    pub links: u64,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(rustix::fs::fstat(file)?.into())
    }
}

impl From<Stat> for Status {
    #[allow(clippy::unnecessary_cast, reason = "the widths of these fields differ between systems")]
    fn from(stat: Stat) -> Self {
        let (major, minor) = (rustix::fs::major(stat.st_rdev), rustix::fs::minor(stat.st_rdev));
        Self {
            kind: match FileType::from_raw_mode(stat.st_mode) {
                FileType::Directory => Type::Dir,
                FileType::Symlink => Type::Symlink,
                FileType::Fifo => Type::Special(Special::Fifo),
                FileType::Socket => Type::Special(Special::Socket),
                FileType::CharacterDevice => Type::Special(Special::CharDevice(major, minor)),
                FileType::BlockDevice => Type::Special(Special::BlockDevice(major, minor)),
                FileType::RegularFile | FileType::Unknown => Type::File,
            },
            mode: stat.st_mode as u32 & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            size: stat.st_size as u64,
            allocated: (stat.st_blocks as u64).saturating_mul(512),
            mtime: Time { seconds: stat.st_mtime as i64, nanos: stat.st_mtime_nsec as u32 },
            ctime: Time { seconds: stat.st_ctime as i64, nanos: stat.st_ctime_nsec as u32 },
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            links: stat.st_nlink as u64,
        }
    }
}
