//! Faults that real use turned up: absent disks, wrong clocks, odd file systems and killed commands.

mod backup;
mod restore;
mod secrets;
mod storage;
