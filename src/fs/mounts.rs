//! Tells mounts that hold a user's data from those that the system makes up, and one mount from another.

use super::Dir;
use crate::text::path;
use std::collections::HashMap;
use std::io;

/// Views of the kernel or of a program's state, and views of files that are stored elsewhere.
const WITHOUT_DATA: &str = "binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs \
    fusectl hugetlbfs mqueue nfsd nsfs proc pstore rpc_pipefs securityfs selinuxfs sysfs tracefs \
    fuse.gvfsd-fuse fuse.lxcfs fuse.portal fuse.snapfuse overlay squashfs";

/// The type of each mounted file system, by its device.
pub struct MountTable {
    types: HashMap<u64, String>,
}

impl MountTable {
    /// Where the system has no such table, it is empty.
    pub fn load() -> Self {
        let text = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
        Self { types: String::from_utf8_lossy(&text).lines().filter_map(parse_line).collect() }
    }

    /// Whether the file system at `point` may hold files that anyone would miss. One that is not
    /// in the table, such as a nested btrfs subvolume, may.
    pub fn may_hold_data(&self, device: u64, point: &[u8]) -> bool {
        match self.types.get(&device).map(String::as_str) {
            Some("tmpfs" | "ramfs") => !is_scratch_space(point),
            Some(kind) => !WITHOUT_DATA.split(' ').any(|known| known == kind),
            None => true,
        }
    }
}

/// A line is `ID PARENT MAJOR:MINOR ROOT POINT OPTIONS... - TYPE SOURCE OPTIONS`.
fn parse_line(line: &str) -> Option<(u64, String)> {
    let (mount, file_system) = line.split_once(" - ")?;
    let (major, minor) = mount.split(' ').nth(2)?.split_once(':')?;
    let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
    Some((device, file_system.split(' ').next()?.into()))
}

/// The places where a system, or a container in it, mounts memory for its own use.
fn is_scratch_space(point: &[u8]) -> bool {
    let mut names = path::components(point);
    matches!(names.next(), Some(b"dev" | b"run" | b"sys"))
        || matches!(path::components(point).next_back(), Some(b"dev" | b"lock" | b"run" | b"shm" | b"tmp"))
}

/// The mount that `name` is on. Unlike the device, it tells a bind mount from the disk that it shows.
#[cfg(target_os = "linux")]
pub fn mount_id(dir: &Dir, name: &[u8]) -> io::Result<u64> {
    use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags, openat, statx};
    use std::os::fd::AsRawFd;
    if let Ok(found) = statx(dir, name, AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT, StatxFlags::MNT_ID)
        && found.stx_mask & StatxFlags::MNT_ID.bits() != 0
    {
        return Ok(found.stx_mnt_id);
    }
    // Before Linux 5.8, only /proc has it.
    let file = openat(dir, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
    let text = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).unwrap_or_default();
    let id = text.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok());
    id.ok_or_else(|| io::Error::other("the system does not say which mount it is on; is /proc mounted?"))
}

/// Here each mount has a device of its own.
#[cfg(not(target_os = "linux"))]
pub fn mount_id(dir: &Dir, name: &[u8]) -> io::Result<u64> {
    Ok(dir.status(name)?.device)
}
