//! Starts a worker process, and sets the limits under which it runs.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

/// The binary of this process.
pub fn own_program() -> io::Result<PathBuf> {
    // This name leads to the running binary even after an upgrade has replaced its file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() { Ok(running) } else { std::env::current_exe() }
}

/// Runs `program` with one argument and an empty environment. The socket leads to its standard input.
pub fn start(program: &Path, argument: &str) -> io::Result<(Child, UnixStream)> {
    let (socket, theirs) = UnixStream::pair()?;
    let mut command = Command::new(program);
    command.arg0("dedup").arg(argument).env_clear();
    let process = command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    Ok((process, socket))
}

/// The first thing that a worker does. Limits its heap to `memory` bytes, and gives its socket.
pub fn enter(memory: u64) -> io::Result<UnixStream> {
    // A core dump would put the user's data on the disk in the clear.
    set_limit(Resource::Core, 0);
    set_limit(Resource::Data, memory);
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// Sets the soft limit, which can be raised again, to no more than the hard one.
pub fn set_limit(resource: Resource, limit: u64) {
    let maximum = getrlimit(resource).maximum;
    let _ = setrlimit(resource, Rlimit { current: Some(limit.min(maximum.unwrap_or(u64::MAX))), maximum });
}
