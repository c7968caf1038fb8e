//! Gets the user's secret: from the environment, or by asking on a terminal.

use super::location::variable;
use crate::base::{Error, IoContext, Result};
use crate::crypto::Secret;
use crate::text::encoding::{decode_saved, utf8_or_legacy};
use std::ffi::OsString;
use std::io::{IsTerminal, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use zeroize::Zeroizing;

/// No key or password is larger; `/dev/urandom` given by mistake is.
const MAX_SIZE: u64 = 1 << 20;

#[derive(Clone)]
pub enum Source {
    KeyFile(PathBuf),
    Password(OsString),
    PasswordFile(PathBuf),
    PasswordCommand(OsString),
}

impl Source {
    /// The first of the variables that is set. Their names start with `prefix`.
    pub fn from_environment(prefix: &str) -> Option<Self> {
        let get = |name| variable(&format!("{prefix}{name}"));
        (get("KEY_FILE").map(|path| Self::KeyFile(path.into())))
            .or_else(|| get("PASSWORD").map(Self::Password))
            .or_else(|| get("PASSWORD_FILE").map(|path| Self::PasswordFile(path.into())))
            .or_else(|| get("PASSWORD_COMMAND").map(Self::PasswordCommand))
    }

    pub fn read(&self) -> Result<Secret> {
        let secret = match self {
            // Any other file serves as a key too, but may be guessable, and so is stretched.
            Self::KeyFile(path) => read_file(path).and_then(|bytes| {
                Secret::from_key_file(&decode_saved(&bytes))
                    .map_or_else(|| password(&bytes, "the key file"), Ok)
            }),
            Self::Password(text) => password(text.as_bytes(), "the password"),
            Self::PasswordFile(path) => {
                read_file(path).and_then(|bytes| first_line(&bytes, "the password file"))
            }
            Self::PasswordCommand(line) => {
                run(line).and_then(|bytes| first_line(&bytes, "the password command's output"))
            }
        };
        secret.map_err(|e| Error::Secret(e.to_string()))
    }
}

fn password(bytes: &[u8], origin: &str) -> Result<Secret> {
    if bytes.is_empty() {
        Err(Error::Secret(format!("{origin} is empty")))
    } else {
        Ok(Secret::password(bytes))
    }
}

fn first_line(bytes: &[u8], origin: &str) -> Result<Secret> {
    let text = decode_saved(bytes);
    let line = text.split(|byte| matches!(byte, b'\r' | b'\n')).find(|line| !line.is_empty());
    password(utf8_or_legacy(line.unwrap_or_default()).as_bytes(), origin)
}

fn read_file(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(1024));
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes));
    if read.during("read", path.display())? as u64 > MAX_SIZE {
        return Err(Error::Secret(format!("{} is over 1 MiB, too large for a secret", path.display())));
    }
    Ok(bytes)
}

/// The line is split into words as a shell would, but no shell runs it.
fn run(line: &OsString) -> Result<Zeroizing<Vec<u8>>> {
    let words = line.to_str().and_then(shlex::split).unwrap_or_default();
    let Some((program, arguments)) = words.split_first() else {
        return Err(Error::Secret("the password command is empty, or has an unclosed quote".into()));
    };
    // Standard input may be the data to back up, which the command must not eat.
    let input = if std::io::stdin().is_terminal() { Stdio::inherit() } else { Stdio::null() };
    let output = Command::new(program).args(arguments).stdin(input).stderr(Stdio::inherit()).output();
    let output = output.during("run", program)?;
    if !output.status.success() {
        return Err(Error::Secret(format!("the password command failed ({})", output.status)));
    }
    Ok(Zeroizing::new(output.stdout))
}

/// Asks on the terminal. Where there is none, fails with `advice`.
pub fn ask(prompt: &str, advice: &str) -> Result<Secret> {
    password(read_hidden(prompt, advice)?.as_bytes(), "the password")
}

pub fn ask_new(advice: &str) -> Result<Secret> {
    let first = read_hidden("New password: ", advice)?;
    if !first.is_empty() && *first != *read_hidden("The same again: ", advice)? {
        return Err(Error::Secret("the two passwords differ".into()));
    }
    password(first.as_bytes(), "the password")
}

fn read_hidden(prompt: &str, advice: &str) -> Result<Zeroizing<String>> {
    if !std::io::stdin().is_terminal() && !std::io::stderr().is_terminal() {
        return Err(Error::Secret(advice.into()));
    }
    rpassword::prompt_password(prompt).map(Zeroizing::new).map_err(|e| match e.kind() {
        std::io::ErrorKind::Interrupted => Error::Interrupted,
        _ => Error::Secret(advice.into()),
    })
}
