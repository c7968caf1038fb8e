//! The configuration file: TOML, whose top-level keys are the defaults of each `[profile.NAME]`.

use super::config_keys::{self, ConfigMistake};
use super::environment::xdg_folder;
use super::profile::Profile;
use crate::base::{Error, IoContext, Monitor, Result};
use crate::text::encoding::{UTF8_BOM, decode_saved, utf8_or_legacy};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Path, PathBuf};
use toml::de::DeTable;

/// Long lists belong in `files-from` and `exclude-file`.
const MAX_SIZE: u64 = 1 << 20;

#[derive(Clone, Default)]
pub struct ConfigFile {
    /// Where it is, or would be.
    pub path: PathBuf,
    exists: bool,
    pub defaults: Profile,
    profiles: BTreeMap<String, Profile>,
}

impl ConfigFile {
    /// Only a file that the user `named` has to exist.
    pub fn load(named: Option<PathBuf>, monitor: &dyn Monitor) -> Result<Self> {
        let is_named = named.is_some();
        let usual = xdg_folder("XDG_CONFIG_HOME", ".config").map(|folder| folder.join("config.toml"));
        let Some(path) = named.or(usual) else { return Ok(Self::default()) };
        // The home may be closed to this user, as after sudo.
        if !is_named && path.symlink_metadata().is_err() {
            return Ok(Self { path, ..Self::default() });
        }
        let text = tidy(&read(&path)?, &path, monitor);
        let whole = std::path::absolute(&path).during("resolve", path.display())?;
        let mut config = Self { path, exists: true, ..Self::default() };
        match config.parse(&text, whole.parent().unwrap_or(&whole)) {
            Ok(()) => Ok(config),
            Err(mistake) => {
                Err(Error::Usage(format!("{}, {}", config.path.display(), describe(mistake, &text))))
            }
        }
    }

    /// Relative paths start at `folder`.
    fn parse(&mut self, text: &str, folder: &Path) -> Result<(), ConfigMistake> {
        let mut top = match DeTable::parse(text) {
            Ok(table) => table.into_inner(),
            Err(e) => return Err(ConfigMistake::new(e.span().unwrap_or_default().start, e.message())),
        };
        let profiles = top.remove("profile");
        self.defaults =
            config_keys::apply(Profile { name: "default".into(), ..Profile::default() }, &top, folder)?;
        let Some(profiles) = profiles else { return self.check_copy_to(&self.defaults) };
        for (name, keys) in profiles.get_ref().as_table().ok_or(lacks_heading(profiles.span().start))? {
            let keys = keys.get_ref().as_table().ok_or(lacks_heading(name.span().start))?;
            let name = name.get_ref().to_string();
            let mut inherited = Profile { name: name.clone(), ..self.defaults.clone() };
            // A destination that the top level names for all is not meant to copy to itself.
            inherited.copy_to.names.retain(|destination| *destination != name);
            let profile = config_keys::apply(inherited, keys, folder)?;
            if profile.copy_to.names.contains(&name) {
                let message = format!("bad value for 'copy-to': '{name}' is this profile itself");
                return Err(ConfigMistake::new(profile.copy_to.offset, message));
            }
            self.profiles.insert(name, profile);
        }
        for profile in [&self.defaults].into_iter().chain(self.profiles.values()) {
            self.check_copy_to(profile)?;
        }
        Ok(())
    }

    fn check_copy_to(&self, profile: &Profile) -> Result<(), ConfigMistake> {
        for name in &profile.copy_to.names {
            let why = match self.profiles.get(name) {
                None => format!("there is no [profile.{name}]"),
                Some(other)
                    if other.repo.is_none() || (profile.has_source() && other.repo == profile.repo) =>
                {
                    format!("the profile '{name}' needs a repo of its own")
                }
                Some(_) => continue,
            };
            return Err(ConfigMistake::new(
                profile.copy_to.offset,
                format!("bad value for 'copy-to': {why}"),
            ));
        }
        Ok(())
    }

    /// The same for every way to name the file.
    pub fn real_path(&self) -> PathBuf {
        self.path.canonicalize().unwrap_or(self.path.clone())
    }

    pub fn named(&self, name: &str) -> Result<&Profile> {
        self.profiles.get(name).ok_or_else(|| self.lacks(&format!("has no profile '{name}'")))
    }

    /// Each profile that has `copy-to`, with each profile that it copies to.
    pub fn copy_pairs(&self) -> Vec<(&Profile, &Profile)> {
        let mut pairs = Vec::new();
        for source in self.profiles.values().chain([&self.defaults]) {
            for name in &source.copy_to.names {
                pairs.extend(self.profiles.get(name).map(|destination| (source, destination)));
            }
        }
        pairs
    }

    /// The profiles, by name, less those that only say where copies go.
    fn own_profiles(&self) -> Vec<&Profile> {
        let mut destinations = BTreeSet::from_iter(&self.defaults.copy_to.names);
        for profile in self.profiles.values() {
            destinations.extend(&profile.copy_to.names);
        }
        let only_receives =
            |profile: &Profile| destinations.contains(&profile.name) && profile.has_source_of(&self.defaults);
        self.profiles.values().filter(|profile| !only_receives(profile)).collect()
    }

    /// All that has something to back up. The top level counts if no profile saves its source.
    pub fn runnable(&self) -> Vec<&Profile> {
        let mut profiles = self.own_profiles();
        let is_saved = profiles.iter().any(|profile| profile.has_source_of(&self.defaults));
        if !is_saved && !self.profiles.contains_key("default") {
            profiles.insert(0, &self.defaults);
        }
        profiles.retain(|profile| profile.has_source());
        profiles
    }

    /// The profile of that name. Without one: `default`, else the top level if it names something
    /// to back up, else the only profile. `None` if that leaves a choice.
    pub fn choose(&self, name: Option<&str>) -> Result<Option<&Profile>> {
        let Some(name) = name else { return Ok(self.unnamed_choice()) };
        self.named(name).map(Some)
    }

    fn unnamed_choice(&self) -> Option<&Profile> {
        if let Some(profile) = self.profiles.get("default") {
            Some(profile)
        } else if self.profiles.is_empty() || self.defaults.has_source() {
            Some(&self.defaults)
        } else if let [only] = self.own_profiles()[..] {
            Some(only)
        } else {
            None
        }
    }

    pub fn names_a_repo(&self) -> bool {
        self.profiles.values().any(|profile| profile.repo.is_some())
    }

    /// The error for a file that `what`, as in "has no paths".
    pub fn lacks(&self, what: &str) -> Error {
        let path = self.path.display();
        let names = Vec::from_iter(self.profiles.keys().cloned()).join(", ");
        Error::Usage(if !self.exists {
            format!("there is no configuration file {path}; `dedup run --help` has an example")
        } else if names.is_empty() {
            format!("{path} {what}; `dedup run --help` has an example")
        } else {
            format!("{path} {what}; its profiles are: {names}")
        })
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let action = "read the configuration file";
    let file = std::fs::File::open(path).during(action, path.display())?;
    let mut bytes = Vec::new();
    file.take(MAX_SIZE + 1).read_to_end(&mut bytes).during(action, path.display())?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(Error::Usage(format!("{} is over 1 MiB, too large for a configuration", path.display())));
    }
    Ok(bytes)
}

/// The text with plain line ends and no marks, however an editor saved it. Warns of each line,
/// other than a comment, whose encoding is in doubt.
fn tidy(saved: &[u8], path: &Path, monitor: &dyn Monitor) -> String {
    let text = decode_saved(saved);
    // Old DOS editors end a file with Ctrl-Z.
    let text = text.strip_suffix(b"\x1a").unwrap_or(&text);
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let mut lines = Vec::new();
    for line in text.split(|&byte| byte == line_end) {
        let line = line.strip_prefix(UTF8_BOM).unwrap_or(line).trim_ascii_end();
        if str::from_utf8(line).is_err() && !line.trim_ascii_start().starts_with(b"#") {
            let doubt = "is not UTF-8, so it is read as Windows-1252; save the file as UTF-8";
            monitor.warn(&format!("{}, line {} {doubt}", path.display(), lines.len() + 1));
        }
        lines.push(utf8_or_legacy(line).into_owned());
    }
    lines.join("\n")
}

fn lacks_heading(offset: usize) -> ConfigMistake {
    ConfigMistake::new(offset, "a profile needs a heading with its name, as in [profile.home]")
}

/// The mistake with the number of its line, and the line itself.
fn describe(ConfigMistake { offset, message }: ConfigMistake, text: &str) -> String {
    let index = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let line = text.split('\n').nth(index).unwrap_or_default();
    let mut described = format!("line {}: {message}", index + 1);
    // What a word processor or a web page leaves, and the eye does not see.
    if line.contains(['\u{a0}', '\u{200b}', '“', '”', '‘', '’']) {
        described += "; the line has a curly quote or a special space, so try typing it again";
    }
    // The line is not quoted if it may hold a secret.
    let may_be_secret = ["pass", "ping", "http"].iter().any(|word| line.to_lowercase().contains(word));
    if may_be_secret { described } else { format!("{described}\n  {:.76}", line.trim()) }
}
