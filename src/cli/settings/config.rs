//! The configuration file: TOML, whose top-level keys are the defaults of each `[profile.NAME]`.

use super::profile::{Fault, Profile};
use crate::base::{Error, IoContext, Monitor, Result};
use crate::text::encoding::{UTF8_BOM, decode_saved, utf8_or_legacy};
use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use toml::de::DeTable;

/// Long lists belong in `files-from` and `exclude-file`.
const MAX_SIZE: u64 = 1 << 20;

#[derive(Default)]
pub struct Config {
    /// Where it is, or would be.
    path: PathBuf,
    exists: bool,
    pub defaults: Profile,
    profiles: BTreeMap<String, Profile>,
}

impl Config {
    /// Only a file that the user `named` has to exist.
    pub fn load(named: Option<PathBuf>, monitor: &dyn Monitor) -> Result<Self> {
        let is_named = named.is_some();
        let usual = || Some(super::location::xdg("XDG_CONFIG_HOME", ".config")?.join("config.toml"));
        let Some(path) = named.or_else(usual) else { return Ok(Self::default()) };
        // The home may be closed to this user, as after sudo.
        if !is_named && path.symlink_metadata().is_err() {
            return Ok(Self { path, ..Self::default() });
        }
        let mut bytes = Vec::new();
        let read =
            std::fs::File::open(&path).and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes));
        if read.during("read the configuration file", path.display())? as u64 > MAX_SIZE {
            return Err(Error::Usage(format!(
                "{} is over 1 MiB, too large for a configuration",
                path.display()
            )));
        }
        let text = tidy(&bytes, |number| {
            let doubt = "is not UTF-8, so it is read as Windows-1252; save the file as UTF-8";
            monitor.warn(&format!("{}, line {number} {doubt}", path.display()));
        });
        let whole = std::path::absolute(&path).during("resolve", path.display())?;
        match parse(&text, whole.parent().unwrap_or(&whole)) {
            Ok((defaults, profiles)) => Ok(Self { path, exists: true, defaults, profiles }),
            Err(fault) => Err(Error::Usage(format!("{}, {}", path.display(), describe(fault, &text)))),
        }
    }

    /// The profile of that name. Without one: `default`, else the top level if it names something
    /// to back up, else the only profile. `None` if that leaves a choice.
    pub fn choose(&self, name: Option<&str>) -> Result<Option<&Profile>> {
        let Some(name) = name else {
            let is_top = self.profiles.is_empty() || self.defaults.has_source();
            let only = self.profiles.values().next().filter(|_| self.profiles.len() == 1);
            return Ok(self.profiles.get("default").or(is_top.then_some(&self.defaults)).or(only));
        };
        self.profiles.get(name).map(Some).ok_or_else(|| self.lacks(&format!("has no profile '{name}'")))
    }

    pub fn names_a_repo(&self) -> bool {
        self.profiles.values().any(|profile| profile.repo.is_some())
    }

    /// The error for a file that `what`, as in "has no paths".
    pub fn lacks(&self, what: &str) -> Error {
        let (path, names) =
            (self.path.display(), self.profiles.keys().cloned().collect::<Vec<_>>().join(", "));
        Error::Usage(match (self.exists, names.is_empty()) {
            (false, _) => format!("there is no configuration file {path}; `dedup run --help` has an example"),
            (true, true) => format!("{path} {what}; `dedup run --help` has an example"),
            (true, false) => format!("{path} {what}; its profiles are: {names}"),
        })
    }
}

/// The text with plain line ends and no marks, however an editor saved it. Calls `guessed` with
/// the number of each line, other than a comment, whose encoding is in doubt.
fn tidy(saved: &[u8], guessed: impl Fn(usize)) -> String {
    let text = decode_saved(saved);
    let text = text.strip_suffix(b"\x1a").unwrap_or(&text);
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let clean = |(number, line): (usize, &[u8])| {
        let line = line.strip_prefix(UTF8_BOM).unwrap_or(line).trim_ascii_end();
        if str::from_utf8(line).is_err() && !line.trim_ascii_start().starts_with(b"#") {
            guessed(number);
        }
        utf8_or_legacy(line).into_owned()
    };
    (1..).zip(text.split(|&byte| byte == end)).map(clean).collect::<Vec<_>>().join("\n")
}

fn describe(Fault { at, message }: Fault, text: &str) -> String {
    let index = text.bytes().take(at).filter(|&byte| byte == b'\n').count();
    let line = text.split('\n').nth(index).unwrap_or_default();
    let mut described = format!("line {}: {message}", index + 1);
    // What a word processor or a web page leaves, and the eye does not see.
    if line.contains(['\u{a0}', '\u{200b}', '“', '”', '‘', '’']) {
        described += "; the line has a curly quote or a special space, so try typing it again";
    }
    // The line is not quoted if it may hold a secret.
    if line.contains("pass") { described } else { format!("{described}\n  {:.76}", line.trim()) }
}

/// Relative paths start at `folder`.
fn parse(text: &str, folder: &Path) -> Result<(Profile, BTreeMap<String, Profile>), Fault> {
    let table =
        DeTable::parse(text).map_err(|e| Fault::new(e.span().map_or(0, |span| span.start), e.message()))?;
    let mut table = table.into_inner();
    let named = table.remove("profile");
    let defaults = Profile::default().with(&table, folder)?;
    let mut profiles = BTreeMap::new();
    let misplaced = |at| Fault::new(at, "a profile needs a heading with its name, as in [profile.home]");
    for named in named.iter() {
        for (name, keys) in named.get_ref().as_table().ok_or_else(|| misplaced(named.span().start))? {
            let keys = keys.get_ref().as_table().ok_or_else(|| misplaced(name.span().start))?;
            profiles.insert(name.get_ref().to_string(), defaults.clone().with(keys, folder)?);
        }
    }
    Ok((defaults, profiles))
}
