//! Tells rclone to drop the listings that it has kept, which would hide what other hosts have done.

use crate::base::{IoContext, Result};
use crate::storage::remote::{Attempt, AttemptError};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::time::Duration;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

const REQUEST: &[u8] = b"POST /vfs/forget HTTP/1.0\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n";

/// The socket on which rclone takes commands, in a folder that only this user can enter.
pub(in crate::storage::remote) struct RcloneControl {
    folder: TempDir,
}

impl RcloneControl {
    pub fn new() -> Result<Self> {
        let made = tempfile::Builder::new()
            .prefix("dedup-rclone-")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir();
        Ok(Self { folder: made.during("create", "a temporary folder for rclone")? })
    }

    fn socket(&self) -> PathBuf {
        self.folder.path().join("socket")
    }

    /// The flag that makes rclone listen there.
    pub fn argument(&self) -> String {
        format!("--rc-addr=unix://{}", self.socket().display())
    }

    /// Call it before rclone is started. One that was killed leaves its socket behind.
    pub(super) fn clear(&self) {
        let _ = std::fs::remove_file(self.socket());
    }

    pub(super) async fn drop_listings(&self, timeout: Duration) -> Attempt<()> {
        let ask = async {
            let mut stream = UnixStream::connect(self.socket()).await?;
            stream.write_all(REQUEST).await?;
            let mut answer = String::new();
            stream.take(4096).read_to_string(&mut answer).await?;
            Ok::<_, std::io::Error>(answer)
        };
        let why = match tokio::time::timeout(timeout, ask).await {
            Ok(Ok(answer)) if answer.split(' ').nth(1) == Some("200") => return Ok(()),
            Ok(Ok(answer)) => answer.lines().next().unwrap_or_default().to_string(),
            Ok(Err(e)) => e.to_string(),
            Err(_) => "it does not answer".into(),
        };
        Err(AttemptError::Passing(format!("rclone did not drop its cached listings: {why}")))
    }
}
