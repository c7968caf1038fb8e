//! Faults that real use turned up: absent disks, wrong clocks, odd file systems and killed commands.

mod backup;
mod restore;
mod search;
mod secrets;
mod storage;
