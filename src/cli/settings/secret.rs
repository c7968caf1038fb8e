//! Gets the user's secret: from the environment, or by asking on a terminal.

use crate::base::{Error, IoContext, Monitor, Result};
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
pub enum SecretSource {
    KeyFile(PathBuf),
    Password(OsString),
    PasswordFile(PathBuf),
    PasswordCommand(OsString),
}

/// A secret as it was read.
pub struct ReadSecret {
    pub secret: Secret,
    /// How it may differ from what the user believes it to be.
    caveat: Option<String>,
}

impl SecretSource {
    /// Whatever goes wrong counts as a missing secret, and has that exit code.
    fn read(&self) -> Result<ReadSecret> {
        self.try_read().map_err(|e| Error::Secret(e.to_string()))
    }

    fn try_read(&self) -> Result<ReadSecret> {
        match self {
            Self::KeyFile(path) => key_file(&read_file(path)?),
            Self::Password(text) => password(text.as_bytes(), "the password"),
            Self::PasswordFile(path) => first_line(&read_file(path)?, "the password file"),
            Self::PasswordCommand(line) => first_line(&run(line)?, "the password command's output"),
        }
    }
}

/// A source, with the variable, flag or configuration key that gave it.
#[derive(Clone)]
struct SecretSetting {
    name: String,
    source: SecretSource,
}

/// All that the user has set for one secret. The first setting is used, and hides the others.
#[derive(Clone, Default)]
pub struct SecretSettings {
    settings: Vec<SecretSetting>,
    /// Variables that are set to nothing, as when the command that was to fill one failed.
    empty_variables: Vec<String>,
}

impl SecretSettings {
    /// The variables whose names start with `prefix`.
    pub fn from_environment(prefix: &str) -> Self {
        let mut settings = Self::default();
        settings.add_variable(format!("{prefix}KEY_FILE"), |path| SecretSource::KeyFile(path.into()));
        settings.add_variable(format!("{prefix}PASSWORD"), SecretSource::Password);
        settings
            .add_variable(format!("{prefix}PASSWORD_FILE"), |path| SecretSource::PasswordFile(path.into()));
        settings.add_variable(format!("{prefix}PASSWORD_COMMAND"), SecretSource::PasswordCommand);
        settings
    }

    fn add_variable(&mut self, name: String, source: fn(OsString) -> SecretSource) {
        match std::env::var_os(&name) {
            Some(value) if value.is_empty() => self.empty_variables.push(name),
            Some(value) => self.add(&name, source(value)),
            None => {}
        }
    }

    /// Adds a source behind those that are there.
    pub fn add(&mut self, name: &str, source: SecretSource) {
        self.settings.push(SecretSetting { name: name.into(), source });
    }

    /// Puts `--key-file` and `--password-file` before all other sources.
    pub fn with_flags(mut self, key_file: Option<PathBuf>, password_file: Option<PathBuf>) -> Self {
        let others = std::mem::take(&mut self.settings);
        if let Some(file) = key_file {
            self.add("--key-file", SecretSource::KeyFile(file));
        }
        if let Some(file) = password_file {
            self.add("--password-file", SecretSource::PasswordFile(file));
        }
        self.settings.extend(others);
        self
    }

    /// The files that the settings name, whether they are used or hidden.
    pub fn files(&self) -> Vec<PathBuf> {
        let mut files = Vec::new();
        for setting in &self.settings {
            if let SecretSource::KeyFile(file) | SecretSource::PasswordFile(file) = &setting.source {
                files.push(file.clone());
            }
        }
        files
    }

    /// The name of the setting that is used.
    pub fn name(&self) -> Option<&str> {
        self.settings.first().map(|setting| setting.name.as_str())
    }

    pub fn empty_variable(&self) -> Option<&str> {
        self.empty_variables.first().map(String::as_str)
    }

    /// `None` if nothing is set.
    pub fn read(&self) -> Result<Option<ReadSecret>> {
        self.settings.first().map(|setting| setting.source.read()).transpose()
    }

    /// The secret for a new key record: the one that is set, or else one typed twice.
    /// With no terminal, fails with `advice`.
    pub fn read_new(&self, advice: &str, monitor: &dyn Monitor) -> Result<Secret> {
        let reading = match self.read().transpose() {
            Some(reading) => reading,
            None => ask_new(advice),
        };
        let reading = reading.map_err(|e| self.explain(e))?;
        if let Some(caveat) = &reading.caveat {
            monitor.warn(caveat);
        }
        Ok(reading.secret)
    }

    /// Adds to an error about the secret where that came from.
    pub fn explain(&self, error: Error) -> Error {
        let Error::Secret(mut message) = error else { return error };
        if let Some((used, hidden)) = self.settings.split_first() {
            message += &format!("; the secret comes from {}", used.name);
            if !hidden.is_empty() {
                let names: Vec<_> = hidden.iter().map(|setting| setting.name.as_str()).collect();
                message += &format!(", which hides {}", names.join(" and "));
            }
        }
        for name in &self.empty_variables {
            message += &format!("; {name} is set, but empty");
        }
        Error::Secret(message)
    }
}

impl ReadSecret {
    fn new(secret: Secret, origin: &str) -> Self {
        let mut caveat = None;
        if secret.is_broken_key() {
            let doubt = "looks like a key, but is not exactly one whole key, so it counts as a password";
            caveat = Some(format!("{origin} {doubt}"));
        }
        Self { secret, caveat }
    }

    /// Adds to an error about this secret what may have made it the wrong one.
    pub fn explain(&self, error: Error) -> Error {
        match (error, &self.caveat) {
            (Error::Secret(message), Some(caveat)) => Error::Secret(format!("{message}; {caveat}")),
            (error, _) => error,
        }
    }
}

fn key_file(bytes: &[u8]) -> Result<ReadSecret> {
    if bytes.is_empty() {
        return Err(Error::Secret("the key file is empty".into()));
    }
    let text = decode_saved(bytes);
    // Any other file serves as a key too, but may be guessable, and so is stretched.
    let secret = Secret::from_key_file(&text).unwrap_or_else(|| Secret::from_saved_text(bytes, &text));
    Ok(ReadSecret::new(secret, "the key file"))
}

fn password(bytes: &[u8], origin: &str) -> Result<ReadSecret> {
    if bytes.is_empty() {
        return Err(Error::Secret(format!("{origin} is empty")));
    }
    Ok(ReadSecret::new(Secret::from_text(bytes), origin))
}

fn first_line(bytes: &[u8], origin: &str) -> Result<ReadSecret> {
    let text = decode_saved(bytes);
    let mut lines = text.split(|byte| matches!(byte, b'\r' | b'\n')).filter(|line| !line.is_empty());
    let first = lines.next().unwrap_or_default();
    let mut reading = password(utf8_or_legacy(first).as_bytes(), origin)?;
    let is_password = matches!(reading.secret, Secret::Password(_));
    if lines.any(|line| !line.trim_ascii().is_empty()) {
        reading.caveat = Some(format!("{origin} has several lines, and only the first counts"));
    } else if is_password && first.trim_ascii() != first {
        reading.caveat = Some(format!("{origin} starts or ends with a space, which is part of the password"));
    }
    Ok(reading)
}

pub(super) fn read_file(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    // A buffer that grew would leave copies of the secret behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(1024));
    let file = std::fs::File::open(path).during("read", path.display())?;
    file.take(MAX_SIZE + 1).read_to_end(&mut bytes).during("read", path.display())?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(Error::Secret(format!("{} is over 1 MiB, too large for a secret", path.display())));
    }
    Ok(bytes)
}

/// The line is split into words as a shell would, but no shell runs it.
pub(super) fn run(line: &OsString) -> Result<Zeroizing<Vec<u8>>> {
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
pub fn ask(prompt: &str, advice: &str) -> Result<ReadSecret> {
    password(read_hidden(prompt, advice)?.as_bytes(), "the password")
}

fn ask_new(advice: &str) -> Result<ReadSecret> {
    let first = read_hidden("New password: ", advice)?;
    if !first.is_empty() && *first != *read_hidden("The same again: ", advice)? {
        return Err(Error::Secret("the two passwords differ".into()));
    }
    password(first.as_bytes(), "the password")
}

pub(super) fn read_hidden(prompt: &str, advice: &str) -> Result<Zeroizing<String>> {
    if !std::io::stdin().is_terminal() && !std::io::stderr().is_terminal() {
        return Err(Error::Secret(advice.into()));
    }
    match rpassword::prompt_password(prompt) {
        Ok(typed) => Ok(Zeroizing::new(typed)),
        Err(e) if e.kind() == std::io::ErrorKind::Interrupted => Err(Error::Interrupted),
        Err(_) => Err(Error::Secret(advice.into())),
    }
}
