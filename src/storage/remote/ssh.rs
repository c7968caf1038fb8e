//! Reaches an SFTP server through the system's `ssh`, so that the user's own settings apply.

use super::pulse::Pulse;
use super::{Attempt, Fault};
use crate::base::{Error, Result};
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

/// What a user's configuration may turn on for logins, and a file transfer has no use for.
const OPTIONS: [&str; 5] = [
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oForwardX11=no",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
];

/// What `ssh` says when another try would only get this host banned.
const FINAL: [&str; 5] = [
    "Permission denied",
    "Host key verification failed",
    "Too many authentication failures",
    "subsystem request failed",
    "Bad configuration option",
];

/// A person may have to type a passphrase.
const LOGIN_TIME: Duration = Duration::from_secs(120);

pub(super) struct Address {
    user: Option<String>,
    host: String,
    port: Option<u16>,
    /// Absolute, or else relative to the home directory. It never reaches `ssh`'s arguments.
    pub path: String,
}

/// `ssh` may put a user or host into a shell command, such as a `ProxyCommand`.
fn is_word(text: &str, extra: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_' || (c == ':' && extra.contains(c)))
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c) || extra.contains(c))
}

impl Address {
    pub fn parse(location: &str) -> Result<Self> {
        let wrong =
            |why: &str| Error::Usage(format!("{why}; an SFTP location is sftp://USER@HOST:PORT/PATH"));
        let rest = location.strip_prefix("sftp://").and_then(|rest| rest.split_once('/'));
        let (authority, path) = rest.ok_or_else(|| wrong("the path is missing"))?;
        let (user, server) = authority.rsplit_once('@').map_or((None, authority), |(u, s)| (Some(u), s));
        if user.is_some_and(|user| !is_word(user, "@+")) {
            return Err(wrong("the user name is not valid, or has a password"));
        }
        let (host, port) = match server.rsplit_once(':').filter(|_| !server.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse().ok().filter(|&port| port > 0))),
            None => (server, None),
        };
        let port = port.map(|port| port.ok_or_else(|| wrong("the port is not valid"))).transpose()?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        if !bracketed.map_or_else(|| is_word(host, ""), |address| is_word(address, ":")) {
            return Err(wrong("the host name is not valid"));
        }
        let path = match path.trim_end_matches('/') {
            "~" => ".".into(),
            path => path.strip_prefix("~/").map_or_else(|| format!("/{path}"), |below| format!("./{below}")),
        };
        Ok(Self { user: user.map(Into::into), host: bracketed.unwrap_or(host).into(), port, path })
    }

    fn arguments(&self) -> Vec<String> {
        let user = self.user.iter().flat_map(|user| ["-l".into(), user.clone()]);
        let port = self.port.iter().flat_map(|port| ["-p".into(), port.to_string()]);
        let last = ["-T", "-s", "--", &self.host, "sftp"].map(String::from);
        OPTIONS.map(String::from).into_iter().chain(user).chain(port).chain(last).collect()
    }
}

pub(super) struct Connection {
    pub sftp: Sftp,
    /// Requests queue behind each other, so an answer to any is a sign of life for all.
    pub pulse: Pulse,
    pub is_broken: AtomicBool,
    pub complaints: Complaints,
    _process: Child,
}

/// The end of what `ssh` has written to its standard error.
pub(super) struct Complaints(watch::Receiver<Vec<u8>>);

impl Complaints {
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
        Self(receiver)
    }

    /// `what` happened, with the last words of `ssh`, which is given a moment to end.
    pub async fn explain(&self, what: &str) -> String {
        let mut receiver = self.0.clone();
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
struct Output {
    pipe: ChildStdout,
    start: Arc<OnceLock<Vec<u8>>>,
}

impl AsyncRead for Output {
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
    Err(Fault::Refused(format!(
        "the login prints a banner, \"{line:.80}\", where SFTP should begin; \
         make the shell's startup files on the server print nothing without a terminal"
    )))
}

impl Connection {
    /// `command` is the program and its first arguments.
    pub async fn open(command: &[String], address: &Address, timeout: Duration) -> Attempt<Self> {
        let [program, options @ ..] = command else { return Err(Fault::Refused("ssh is not named".into())) };
        let mut process = Command::new(program)
            .args(options)
            .args(address.arguments())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .map_err(|e| Fault::Refused(format!("cannot run {program}: {e}")))?;
        let pipes = process.stdin.take().zip(process.stdout.take()).zip(process.stderr.take());
        let ((input, output), stderr) = pipes.expect("all three are piped");
        let (complaints, pulse) = (Complaints::collect(stderr), Pulse::new());
        let is_attended = std::io::IsTerminal::is_terminal(&std::io::stderr());
        let timeout = if is_attended { timeout.max(LOGIN_TIME) } else { timeout };
        let start = Arc::new(OnceLock::new());
        let output = Output { pipe: output, start: start.clone() };
        let greeting = Sftp::new(input, output, SftpOptions::new().flush_interval(Duration::ZERO));
        let greeted = pulse.watch(timeout, greeting).await;
        if let Some(start) = start.get() {
            check_no_banner(start)?;
        }
        match greeted.map_err(Fault::Passing)? {
            Ok(sftp) => Ok(Self { sftp, pulse, is_broken: false.into(), complaints, _process: process }),
            Err(_) => {
                let why = complaints.explain("ssh could not start an SFTP session").await;
                let is_final = FINAL.iter().any(|words| why.contains(words));
                Err(if is_final { Fault::Refused(why) } else { Fault::Passing(why) })
            }
        }
    }
}
