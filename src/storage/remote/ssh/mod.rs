//! Starts the system's `ssh`, so that the user's own settings apply, and explains why it failed.

mod address;

pub(super) use address::{Service, SshAddress};

use super::{Attempt, AttemptError};
use std::process::Stdio;
use std::time::Duration;
use tokio::io::AsyncReadExt;
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::watch;

/// What `ssh` says when another try would only get this host banned. Its exit code is 255
/// for every kind of failure, so its words are all that there is to go by.
const FINAL: [&str; 10] = [
    "Permission denied",
    "Host key verification failed",
    "Too many authentication failures",
    "subsystem request failed",
    "Bad configuration option",
    // These come from the server: it has no dedup, an older one, or a wrong forced command.
    "not found",
    "unrecognized subcommand",
    "try '--help'",
    // rclone does not know the remote.
    "didn't find section",
    "didn't find backend",
];

/// A person may have to type a passphrase.
const LOGIN_TIME: Duration = Duration::from_secs(120);

/// How long the server may take to say its first word.
pub(super) fn login_time(timeout: Duration) -> Duration {
    let is_attended = std::io::IsTerminal::is_terminal(&std::io::stderr());
    if is_attended { timeout.max(LOGIN_TIME) } else { timeout }
}

/// For a login that printed `text` before the `expected` protocol.
pub(super) fn banner_message(text: &str, expected: &str) -> String {
    let line = text.trim().lines().next().unwrap_or_default();
    format!(
        "the login prints a banner, \"{line:.80}\", where {expected} should begin; \
         make the shell's startup files on the server print nothing without a terminal"
    )
}

pub(super) struct SshProcess {
    /// It is killed when this is dropped.
    pub child: Child,
    pub input: ChildStdin,
    pub output: ChildStdout,
    pub stderr: SshStderr,
}

impl SshProcess {
    /// `command` is the program and all its arguments.
    pub fn start(command: &[String]) -> Attempt<Self> {
        let [program, options @ ..] = command else {
            return Err(AttemptError::Refused("ssh is not named".into()));
        };
        let mut child = Command::new(program)
            .args(options)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|e| AttemptError::Refused(format!("cannot run {program}: {e}")))?;
        let (Some(input), Some(output), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            unreachable!("all three are piped");
        };
        let stderr = SshStderr::collect(stderr);
        Ok(Self { child, input, output, stderr })
    }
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

    /// As [`Self::explain`], with a verdict on whether to try again.
    pub async fn failed_login(&self, what: &str) -> AttemptError {
        let why = self.explain(what).await;
        let is_final = FINAL.iter().any(|words| why.contains(words));
        if is_final { AttemptError::Refused(why) } else { AttemptError::Passing(why) }
    }
}
