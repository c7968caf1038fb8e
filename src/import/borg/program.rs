//! Runs the installed `borg`, and turns its failures into errors.

use crate::base::{Error, IoContext, Result, interrupt};
use crate::text::escape::Escaped;
use serde::de::DeserializeOwned;
use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command, Stdio};
use std::thread::JoinHandle;

/// The variables that hold our secrets, and those of our storage.
const OUR_PREFIXES: [&[u8]; 2] = [b"DEDUP_", b"AWS_"];
/// How the versions start whose output is understood.
const KNOWN_VERSIONS: [&str; 2] = ["1.2.", "1.4."];
/// The seconds to wait for a backup that holds borg's lock.
const LOCK_WAIT: &str = "--lock-wait=60";
/// So much of borg's messages is kept.
const MAX_LOG_LEN: usize = 64 << 10;
/// borg's names for the errors that stored bytes cause.
const DAMAGE_SIGNS: [&str; 5] =
    ["IntegrityError", "integrity error", "ObjectNotFound", "not found in repository", "DecompressionError"];
const PASSPHRASE_SIGNS: [&str; 4] =
    ["PassphraseWrong", "PasswordRetriesExceeded", "NoPassphraseFailure", "PasscommandFailure"];

pub struct Borg {
    repository: OsString,
}

/// A running `borg`, which is ended if it is dropped.
pub struct BorgProcess {
    child: Child,
    log: Option<JoinHandle<BorgLog>>,
}

/// What borg wrote to its standard error.
#[derive(Default)]
struct BorgLog {
    all: String,
    first_error: Option<String>,
    last_line: String,
}

impl Borg {
    /// Fails unless a known version is installed.
    pub fn new(repository: &OsStr) -> Result<Self> {
        let output = match command().arg("--version").output() {
            Err(e) if e.kind() == ErrorKind::NotFound => {
                return Err(Error::Failed("this needs the program borg, which is not on the PATH".into()));
            }
            outcome => outcome.during("run", "borg")?,
        };
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.split_whitespace().nth(1).unwrap_or_default();
        if !KNOWN_VERSIONS.iter().any(|known| version.starts_with(known)) {
            let found = Escaped(text.trim().as_bytes());
            return Err(Error::Failed(format!(
                "this needs borg 1.2 or 1.4, and the installed one says '{found}'"
            )));
        }
        Ok(Self { repository: repository.into() })
    }

    /// Starts `borg WORDS -- REPOSITORY[::ARCHIVE] [-]`. With an archive, `-` names the standard output.
    pub fn start(&self, words: &[&str], archive: Option<&str>) -> Result<BorgProcess> {
        let mut command = command();
        command.args(["--log-json", LOCK_WAIT]).args(words).arg("--");
        let mut location = self.repository.clone();
        if let Some(archive) = archive {
            // borg expands placeholders in braces.
            location.push(format!("::{}", archive.replace('{', "{{").replace('}', "}}")));
        }
        command.arg(location).args(archive.map(|_| "-"));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().during("run", "borg")?;
        let errors = child.stderr.take().expect("the errors are piped");
        let mut process = BorgProcess { child, log: None };
        let reader = std::thread::Builder::new().spawn(|| BorgLog::read(errors));
        process.log = Some(reader.during("start a thread for", "borg")?);
        Ok(process)
    }

    /// Runs a command on the whole repository, and parses what it prints.
    pub fn ask<T: DeserializeOwned>(&self, words: &[&str]) -> Result<T> {
        let mut process = self.start(words, None)?;
        drop(process.input());
        let mut output = Vec::new();
        process.output().read_to_end(&mut output).during("read the output of", "borg")?;
        process.finish()?;
        serde_json::from_slice(&output).map_err(not_understood)
    }
}

pub fn not_understood(why: impl std::fmt::Display) -> Error {
    Error::Failed(format!("the output of borg is not understood: {why}"))
}

fn command() -> Command {
    let mut command = Command::new("borg");
    for (name, _) in std::env::vars_os() {
        if OUR_PREFIXES.iter().any(|prefix| name.as_bytes().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    // borg prints local times without their zone.
    command.env("TZ", "UTC");
    command
}

impl BorgProcess {
    /// It has to be dropped, or borg may wait for an answer.
    pub fn input(&mut self) -> ChildStdin {
        self.child.stdin.take().expect("the input is taken once")
    }

    pub fn output(&mut self) -> ChildStdout {
        self.child.stdout.take().expect("the output is taken once")
    }

    /// Waits for the end. The error is `Unreadable` if damage was the cause.
    pub fn finish(mut self) -> Result<()> {
        let status = self.child.wait().during("wait for", "borg")?;
        // Ctrl-C reaches borg too, and is then the true cause of its failure.
        interrupt::check()?;
        // These are its codes for success and for warnings.
        if matches!(status.code(), Some(0 | 1 | 100..=127)) {
            return Ok(());
        }
        let log = self.log.take().and_then(|reader| reader.join().ok()).unwrap_or_default();
        let words = log.first_error.unwrap_or(log.last_line);
        let message = format!("borg failed ({status}): {}", Escaped(words.trim().as_bytes()));
        let shows = |signs: &[&str]| signs.iter().any(|sign| log.all.contains(sign));
        Err(if shows(&PASSPHRASE_SIGNS) {
            Error::Failed(format!("the passphrase of the borg repository is wrong or missing; {message}"))
        } else if shows(&["BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK"]) && shows(&["CacheInitAbortedError"])
        {
            Error::Failed(format!(
                "{message}; if you trust this repository, set BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK=yes"
            ))
        // borg crashes on some archives that it has made, which is no reason to leave out the others.
        } else if shows(&DAMAGE_SIGNS) || shows(&["Local Exception"]) {
            Error::Unreadable(message)
        } else {
            Error::Failed(message)
        })
    }
}

impl Drop for BorgProcess {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            // On this signal, borg gives up its lock before it ends.
            let pid = rustix::process::Pid::from_child(&self.child);
            let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
            let _ = self.child.wait();
        }
    }
}

impl BorgLog {
    fn read(errors: ChildStderr) -> Self {
        let mut log = Self::default();
        for line in BufReader::new(errors).split(b'\n').map_while(Result::ok) {
            let line = String::from_utf8_lossy(&line).into_owned();
            let record: serde_json::Value = serde_json::from_str(&line).unwrap_or_default();
            if log.first_error.is_none() && record["levelname"] == "ERROR" {
                log.first_error = record["message"].as_str().map(String::from);
            }
            if log.all.len() < MAX_LOG_LEN {
                log.all.push_str(&line);
            }
            log.last_line = line;
        }
        log
    }
}
