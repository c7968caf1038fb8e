//! The keys of the configuration file, which are named after the flags that they stand for.

use super::secret::Source;
use crate::cli::commands::{backup, forget};
use crate::maintain::policy::Policy;
use crate::text::{calendar, units};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use toml::de::{DeTable, DeValue};

/// A repository, what to save in it, and for how long.
#[derive(Clone, Default)]
pub struct Profile {
    pub repo: Option<OsString>,
    pub secret: Option<Source>,
    pub requires_encryption: bool,
    pub backup: backup::Args,
    pub policy: Policy,
    pub skips_prune: bool,
    pub max_unused: Option<f64>,
}

/// What is wrong, and at which byte of the file.
pub struct Fault {
    pub at: usize,
    pub message: String,
}

impl Fault {
    pub fn new(at: usize, message: impl Into<String>) -> Self {
        Self { at, message: message.into() }
    }
}

type Parsed<T> = Result<T, String>;
type Setter = fn(&mut Profile, &Value) -> Parsed<()>;

const SECRETS: [&str; 3] = ["key-file", "password-file", "password-command"];

const KEYS: &[(&str, Setter)] = &[
    ("repo", |to, value| value.location().map(|repo| to.repo = Some(repo))),
    ("key-file", |to, value| value.path().map(|path| to.secret = Some(Source::KeyFile(path)))),
    ("password-file", |to, value| value.path().map(|path| to.secret = Some(Source::PasswordFile(path)))),
    ("password-command", |to, value| {
        value.text().map(|line| to.secret = Some(Source::PasswordCommand(line.into())))
    }),
    ("require-encryption", |to, value| value.flag().map(|is_on| to.requires_encryption = is_on)),
    ("paths", |to, value| value.list(Value::path).map(|paths| to.backup.paths = paths)),
    ("files-from", |to, value| value.list(Value::path).map(|files| to.backup.files_from = files)),
    ("command", |to, value| value.command().map(|words| to.backup.command = words)),
    ("stdin-name", |to, value| value.text().map(|name| to.backup.stdin_name = Some(name.into()))),
    ("as-path", |to, value| value.text().map(|path| to.backup.as_path = Some(path.into()))),
    ("exclude", |to, value| value.list(Value::text).map(|rules| to.backup.exclude = rules)),
    ("exclude-file", |to, value| value.list(Value::path).map(|files| to.backup.exclude_file = files)),
    ("exclude-caches", |to, value| value.flag().map(|is_on| to.backup.exclude_caches = is_on)),
    ("one-file-system", |to, value| value.flag().map(|is_on| to.backup.one_file_system = is_on)),
    ("allow-empty", |to, value| value.flag().map(|is_on| to.backup.allow_empty = is_on)),
    ("tags", |to, value| value.list(Value::text).map(|tags| to.backup.tag = tags)),
    ("host", |to, value| value.text().map(|host| to.backup.host = Some(host))),
    ("index", |to, value| value.flag().map(|is_on| to.backup.index = is_on)),
    ("keep-last", |to, value| value.count().map(|count| to.policy.last = count)),
    ("keep-hourly", |to, value| value.count().map(|count| to.policy.hourly = count)),
    ("keep-daily", |to, value| value.count().map(|count| to.policy.daily = count)),
    ("keep-weekly", |to, value| value.count().map(|count| to.policy.weekly = count)),
    ("keep-monthly", |to, value| value.count().map(|count| to.policy.monthly = count)),
    ("keep-yearly", |to, value| value.count().map(|count| to.policy.yearly = count)),
    ("keep-within", |to, value| {
        calendar::parse_span(&value.scalar()?).map(|span| to.policy.within = Some(span))
    }),
    ("group-by", |to, value| value.list(Value::text)?.join(",").parse().map(|by| to.policy.group_by = by)),
    ("prune", |to, value| value.flag().map(|is_on| to.skips_prune = !is_on)),
    ("max-unused", |to, value| units::parse_share(&value.scalar()?).map(|share| to.max_unused = Some(share))),
];

impl Profile {
    pub fn has_source(&self) -> bool {
        !(self.backup.paths.is_empty() && self.backup.files_from.is_empty() && self.backup.command.is_empty())
    }

    /// This profile, with the keys of `table` in place of its own.
    pub fn with(mut self, table: &DeTable, folder: &Path) -> Result<Self, Fault> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let mut seen: Vec<String> = Vec::new();
        for (typed, value) in entries {
            let (key, value) = (typed.get_ref().replace('_', "-"), Value { value: value.get_ref(), folder });
            let fault = |message: String| Fault::new(typed.span().start, message);
            let Some((_, set)) = KEYS.iter().find(|(name, _)| *name == key) else {
                return Err(fault(format!(
                    "unknown key '{}'; {}",
                    typed.get_ref(),
                    advise(&key, value.value)
                )));
            };
            let is_secret = |key: &str| SECRETS.contains(&key);
            if let Some(rival) =
                seen.iter().find(|seen| **seen == key || (is_secret(seen) && is_secret(&key)))
            {
                return Err(fault(format!("'{rival}' is set already; remove one of the two")));
            }
            set(&mut self, &value).map_err(|why| fault(format!("bad value for '{key}': {why}")))?;
            seen.push(key);
        }
        Ok(self)
    }
}

fn advise(key: &str, value: &DeValue) -> String {
    let key = key.to_lowercase();
    let meant = match &*key {
        "password" => return "keep it out of this file, with password-file or password-command".into(),
        "keep-tag" | "keep-tags" => {
            return "a profile forgets only snapshots with exactly its own tags".into();
        }
        _ if value.is_table() && strsim::jaro(&key, "profile") < 0.8 => {
            return "the only headings are those of profiles, as in [profile.home]".into();
        }
        _ if value.is_table() => Some("profile"),
        "source" | "sources" | "include" => Some("paths"),
        _ => {
            let likeness =
                |name: &str| strsim::jaro(&key, name).max(strsim::jaro(&format!("keep-{key}"), name) - 0.2);
            let scored = KEYS.iter().map(|&(name, _)| (name, likeness(name)));
            scored.max_by(|a, b| a.1.total_cmp(&b.1)).filter(|(_, score)| *score > 0.76).map(|(name, _)| name)
        }
    };
    meant.map_or("`dedup run --help` lists the keys".into(), |name| format!("did you mean '{name}'?"))
}

struct Value<'a> {
    value: &'a DeValue<'a>,
    /// Where relative paths start.
    folder: &'a Path,
}

impl Value<'_> {
    fn flag(&self) -> Parsed<bool> {
        self.value.as_bool().ok_or("expected true or false, without quotes".into())
    }

    fn text(&self) -> Parsed<String> {
        let text = self.value.as_str().ok_or("expected text in quotes")?;
        if text.trim().is_empty() { Err("it is empty".into()) } else { Ok(text.into()) }
    }

    /// A number or text, as it would be typed after a flag.
    fn scalar(&self) -> Parsed<String> {
        match self.value {
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Float(number) => Ok(number.to_string()),
            _ => self.text(),
        }
    }

    fn count(&self) -> Parsed<u32> {
        forget::parse_count(&self.scalar().unwrap_or_default())
    }

    /// One value stands for a list of one.
    fn list<T>(&self, each: fn(&Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        match self.value.as_array() {
            Some(values) => {
                values.iter().map(|value| each(&Self { value: value.get_ref(), ..*self })).collect()
            }
            None => Ok(vec![each(self)?]),
        }
    }

    fn path(&self) -> Parsed<PathBuf> {
        Ok(self.folder.join(expand_home(&self.text()?)?))
    }

    /// A remote location has a colon before its first slash.
    fn location(&self) -> Parsed<OsString> {
        let text = self.text()?;
        let is_remote = text.split('/').next().is_some_and(|first| first.contains(':'));
        Ok(if is_remote { text.into() } else { self.path()?.into() })
    }

    /// A list of words, or one line to be split as a shell would. No shell runs it.
    fn command(&self) -> Parsed<Vec<OsString>> {
        let words = match self.value.is_array() {
            true => self
                .list(|word| word.value.as_str().map(String::from).ok_or("expected text in quotes".into()))?,
            false => shlex::split(&self.text()?).ok_or("a quote is not closed")?,
        };
        words.iter().map(|word| Ok(expand_home(word)?.into())).collect()
    }
}

fn expand_home(text: &str) -> Parsed<PathBuf> {
    let home = || std::env::home_dir().ok_or("there is no home directory for ~");
    Ok(match text.strip_prefix("~/") {
        Some(rest) => home()?.join(rest.trim_start_matches('/')),
        None if text == "~" => home()?,
        None => text.into(),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_help_and_the_manual_name_every_key() {
        let command = crate::cli::definition();
        let help = command.find_subcommand("run").unwrap().get_after_help().unwrap().to_string();
        for (key, _) in super::KEYS {
            assert!(help.split([' ', ',', '\n']).any(|word| word == *key), "{key}");
            assert!(include_str!("../../../docs/cron.md").contains(&format!("`{key}`")), "{key}");
        }
    }
}
