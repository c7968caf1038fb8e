//! What kind of file system a directory is on, and so how far its errors and its locks can be trusted.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

#[derive(Clone, Copy)]
pub(super) struct FileSystem {
    pub device: u64,
    /// A server or a FUSE program answers for it, so an I/O error may mean only that this is away.
    pub is_served: bool,
}

impl FileSystem {
    pub fn of(path: &Path) -> io::Result<Self> {
        // Opening it, unlike `stat`, makes an automounter mount it.
        let directory = std::fs::File::open(path)?;
        Ok(Self {
            device: directory.metadata()?.dev(),
            is_served: is_served(&rustix::fs::fstatfs(&directory)?),
        })
    }

    /// Whether other mounts of the same files may exist, which do not see this one's kernel locks.
    pub fn may_have_other_mounts(&self) -> bool {
        // FUSE on a disk of this machine, as for NTFS, has that disk's device number. Others have none.
        let is_on_disk = cfg!(target_os = "linux") && rustix::fs::major(self.device as _) != 0;
        self.is_served && !is_on_disk
    }
}

#[cfg(target_os = "linux")]
fn is_served(status: &rustix::fs::StatFs) -> bool {
    const SERVED: [u32; 12] = [
        0x6573_5546, // FUSE, and virtiofs
        0x0000_6969, // NFS
        0x0000_517b, // SMB
        0xff53_4d42, // CIFS
        0xfe53_4d42, // SMB 2 and 3
        0x0102_1997, // 9P
        0x00c3_6400, // Ceph
        0x5346_414f, // OpenAFS
        0x6b41_4653, // the kernel's AFS
        0x7375_7245, // Coda
        0x0bd0_0bd0, // Lustre
        0x786f_4256, // VirtualBox's shared folders
    ];
    SERVED.contains(&(status.f_type as u32))
}

#[cfg(not(target_os = "linux"))]
fn is_served(status: &rustix::fs::StatFs) -> bool {
    const MNT_LOCAL: u64 = 0x1000;
    status.f_flags as u64 & MNT_LOCAL == 0
}
