//! Faults that real use turned up: absent disks, wrong clocks, odd file systems and killed commands.

mod backup;
mod healing;
#[cfg(target_os = "linux")]
mod odd_disk;
mod purge;
mod restore;
mod retention;
mod scrambled;
mod search;
mod secrets;
mod storage;
