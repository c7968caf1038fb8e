//! Faults that real use turned up: absent disks, wrong clocks, odd file systems and killed commands.

mod backup;
#[cfg(target_os = "linux")]
mod odd_disk;
mod restore;
mod search;
mod secrets;
mod storage;
