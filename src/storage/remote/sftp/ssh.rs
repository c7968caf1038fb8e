//! Reaches an SFTP server through the system's `ssh`, so that the user's own settings apply.

use super::address::SftpAddress;
use crate::storage::remote::idle::IdleTimer;
use crate::storage::remote::{Attempt, AttemptError};
use openssh_sftp_client::{Sftp, SftpOptions};
use std::pin::Pin;
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};
use tokio::process::{Child, ChildStdout, Command};
use tokio::sync::watch;

/// What `ssh` says when another try would only get this host banned. Its exit code is 255
/// for every kind of failure, so its words are all that there is to go by.
const FINAL: [&str; 5] = [
    "Permission denied",
    "Host key verification failed",
    "Too many authentication failures",
    "subsystem request failed",
    "Bad configuration option",
];

/// A person may have to type a passphrase.
const LOGIN_TIME: Duration = Duration::from_secs(120);

pub(super) struct SshConnection {
    pub sftp: Sftp,
    /// Requests queue behind each other, so an answer to any is a sign of life for all.
    pub idle: IdleTimer,
    pub is_broken: AtomicBool,
    pub stderr: SshStderr,
    _process: Child,
}

/// The end of what `ssh` has written to its standard error.
pub(super) struct SshStderr {
    text: watch::Receiver<Vec<u8>>,
}

impl SshStderr {
    fn collect(mut stderr: tokio::process::ChildStderr) -> Self {
        let (sender, receiver) = watch::channel(Vec::new());
        tokio::spawn(async move {
            let mut buffer = [0; 512];
            while let Ok(len @ 1..) = stderr.read(&mut buffer).await {
                sender.send_modify(|text| {
                    text.drain(..text.len().saturating_sub(buffer.len()));
                    text.extend_from_slice(&buffer[..len]);
                });
            }
        });
        Self { text: receiver }
    }

    /// `what` happened, with the last words of `ssh`, which is given a moment to end.
    pub async fn explain(&self, what: &str) -> String {
        let mut receiver = self.text.clone();
        // The wait ends when the pipe closes.
        let _ = tokio::time::timeout(Duration::from_secs(1), receiver.wait_for(|_| false)).await;
        let text = String::from_utf8_lossy(&receiver.borrow()).into_owned();
        let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        match &lines[lines.len().saturating_sub(2)..] {
            [] => what.into(),
            last => format!("{what} ({})", last.join(" ")),
        }
    }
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
    let line = text.trim().lines().next().unwrap_or_default();
    Err(AttemptError::Refused(format!(
        "the login prints a banner, \"{line:.80}\", where SFTP should begin; \
         make the shell's startup files on the server print nothing without a terminal"
    )))
}

impl SshConnection {
    /// `command` is the program and its first arguments.
    pub async fn open(command: &[String], address: &SftpAddress, timeout: Duration) -> Attempt<Self> {
        let [program, options @ ..] = command else {
            return Err(AttemptError::Refused("ssh is not named".into()));
        };
        let mut process = Command::new(program)
            .args(options)
            .args(address.arguments())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|e| AttemptError::Refused(format!("cannot run {program}: {e}")))?;
        let (Some(input), Some(output), Some(stderr)) =
            (process.stdin.take(), process.stdout.take(), process.stderr.take())
        else {
            unreachable!("all three are piped");
        };
        let stderr = SshStderr::collect(stderr);
        let idle = IdleTimer::new();
        let is_attended = std::io::IsTerminal::is_terminal(&std::io::stderr());
        let timeout = if is_attended { timeout.max(LOGIN_TIME) } else { timeout };
        let start = Arc::new(OnceLock::new());
        let output = SshStdout { pipe: output, start: start.clone() };
        let greeting = Sftp::new(input, output, SftpOptions::new().flush_interval(Duration::ZERO));
        let greeted = idle.watch(timeout, greeting).await;
        if let Some(start) = start.get() {
            check_no_banner(start)?;
        }
        match greeted.map_err(AttemptError::Passing)? {
            Ok(sftp) => Ok(Self { sftp, idle, is_broken: false.into(), stderr, _process: process }),
            Err(_) => {
                let why = stderr.explain("ssh could not start an SFTP session").await;
                let is_final = FINAL.iter().any(|words| why.contains(words));
                Err(if is_final { AttemptError::Refused(why) } else { AttemptError::Passing(why) })
            }
        }
    }
}
