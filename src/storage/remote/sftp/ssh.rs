//! An SFTP session through `ssh`, or with another program on its standard input and output.

use crate::storage::remote::idle::IdleTimer;
use crate::storage::remote::ssh::{self, SshProcess, SshStderr};
use crate::storage::remote::{Attempt, AttemptError};
use openssh_sftp_client::{Sftp, SftpOptions};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::process::{Child, ChildStdout};

pub(super) struct SshConnection {
    pub sftp: Sftp,
    /// Requests queue behind each other, so an answer to any is a sign of life for all.
    pub idle: IdleTimer,
    pub is_broken: AtomicBool,
    pub stderr: SshStderr,
    /// The repository's folder, and the mode bits that its group is to have, once a write has asked.
    pub root: PathBuf,
    pub group_rights: OnceLock<u16>,
    _process: Child,
}

/// The output of `ssh`, which keeps what came first.
struct SshStdout {
    pipe: ChildStdout,
    start: Arc<OnceLock<Vec<u8>>>,
}

impl AsyncRead for SshStdout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<std::io::Result<()>> {
        ready!(Pin::new(&mut self.pipe).poll_read(context, buffer))?;
        self.start.get_or_init(|| buffer.filled().into());
        Poll::Ready(Ok(()))
    }
}

/// Fails if the output starts with text. A packet starts with its length, whose first byte is zero.
fn check_no_banner(start: &[u8]) -> Attempt<()> {
    let text = String::from_utf8_lossy(start.split(|&byte| byte == 0).next().unwrap_or_default());
    if text.is_empty() {
        return Ok(());
    }
    Err(AttemptError::Refused(ssh::banner_message(&text, "SFTP")))
}

impl SshConnection {
    /// `command` starts what messages call `program`.
    pub async fn open(program: &str, command: &[String], root: &str, timeout: Duration) -> Attempt<Self> {
        let SshProcess { child, input, output, stderr } = SshProcess::start(command)?;
        let idle = IdleTimer::new();
        let timeout = ssh::login_time(timeout);
        let start = Arc::new(OnceLock::new());
        let output = SshStdout { pipe: output, start: start.clone() };
        let greeting = Sftp::new(input, output, SftpOptions::new().flush_interval(Duration::ZERO));
        let greeted = idle.watch(timeout, greeting).await;
        if let Some(start) = start.get() {
            check_no_banner(start)?;
        }
        match greeted.map_err(AttemptError::Passing)? {
            Ok(sftp) => Ok(Self {
                sftp,
                idle,
                is_broken: false.into(),
                stderr,
                root: root.into(),
                group_rights: OnceLock::new(),
                _process: child,
            }),
            Err(_) => Err(stderr.failed_login(&format!("{program} could not start an SFTP session")).await),
        }
    }
}
