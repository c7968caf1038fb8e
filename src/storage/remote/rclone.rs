//! Storage at any provider that rclone knows. rclone runs as a child process, and serves it by SFTP.

use super::Options;
use super::sftp::{self, RcloneControl, SftpPeer};
use crate::base::{Error, Result};
use crate::storage::Storage;
use std::sync::Arc;

pub const PREFIX: &str = "rclone:";

/// Flags come before the environment in rclone, so nothing that is set for other work changes these.
const ARGUMENTS: [&str; 10] = [
    "serve",
    "sftp",
    "--stdio",
    // Without this cache, each request would list all the folders on its way. It is dropped before each listing.
    "--dir-cache-time=1m",
    "--poll-interval=0",
    // A cached write would be reported as done before the provider has it.
    "--vfs-cache-mode=off",
    // Most reads are of a small part of a container.
    "--vfs-read-chunk-size=2M",
    "--buffer-size=0",
    // Buckets would otherwise be asked for the time of each file in a listing.
    "--use-server-modtime",
    "--rc",
];

/// Opens `rclone:REMOTE:PATH`. `command` runs `rclone`, at the first request.
pub fn open(location: &str, mut command: Vec<String>, options: Options) -> Result<Arc<dyn Storage>> {
    // Without the colon, rclone would take it for a folder of this machine.
    let Some(remote) = location.strip_prefix(PREFIX).filter(|remote| remote.contains(':')) else {
        return Err(Error::Usage("the remote is missing; an rclone location is rclone:REMOTE:PATH".into()));
    };
    command.extend(ARGUMENTS.map(String::from));
    let control = RcloneControl::new()?;
    command.extend([control.argument(), "--".into(), remote.into()]);
    let peer = SftpPeer { command, root: "/".into(), rclone: Some(control) };
    sftp::open_peer(peer, location, options)
}
