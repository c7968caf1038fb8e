//! The name of a lease, which is all that is stored of it: `KIND-SECONDS-MACHINE-PID-RANDOM`.

use rustix::process::{Pid, test_kill_process};

#[derive(Debug, PartialEq, Eq)]
pub struct LeaseName<'a> {
    pub is_exclusive: bool,
    /// How many seconds it lasts unless it is renewed.
    pub term: u64,
    pub machine: &'a str,
    pub pid: u32,
    pub random: &'a str,
}

impl<'a> LeaseName<'a> {
    pub fn parse(name: &'a str) -> Option<Self> {
        let [kind @ ("shared" | "exclusive"), term, machine, pid, random] =
            name.split('-').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let term = term.parse().ok()?;
        let pid = pid.parse().ok()?;
        Some(Self { is_exclusive: kind == "exclusive", term, machine, pid, random })
    }

    pub fn name(&self) -> String {
        let Self { is_exclusive, term, machine, pid, random } = self;
        format!("{}-{term}-{machine}-{pid}-{random}", if *is_exclusive { "exclusive" } else { "shared" })
    }

    /// Whether it may be passed over by a process on `machine`, when the server's clock has gone
    /// from `renewed` to `now`. A process of that same machine that has ended need not be waited for.
    pub fn is_void(&self, machine: &str, renewed: Option<i64>, now: i64) -> bool {
        let is_expired = renewed.is_some_and(|renewed| renewed < now && now.abs_diff(renewed) > self.term);
        is_expired || (self.machine == machine && has_ended(self.pid))
    }
}

/// Whether it is certain that no process of this machine has that id.
fn has_ended(pid: u32) -> bool {
    match pid.try_into().ok().and_then(Pid::from_raw) {
        Some(pid) => test_kill_process(pid) == Err(rustix::io::Errno::SRCH),
        None => false,
    }
}

/// Names the space in which this process's id has a meaning. Random where that is unknown.
pub(super) fn machine() -> String {
    hex::encode(&hash_of_machine().unwrap_or_else(crate::base::random)[..8])
}

/// It differs after a reboot, and between containers on one host.
fn hash_of_machine() -> Option<[u8; 32]> {
    let mut hasher = blake3::Hasher::new();
    hasher.update(&std::fs::read("/proc/sys/kernel/random/boot_id").ok()?);
    hasher.update(std::fs::read_link("/proc/self/ns/pid").ok()?.as_os_str().as_encoded_bytes());
    hasher.update(rustix::system::uname().nodename().to_bytes());
    Some(*hasher.finalize().as_bytes())
}
