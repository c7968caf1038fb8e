//! The keys of the configuration file, which are named after the flags that they stand for.

use super::config_value::{ConfigValue, ValueResult};
use super::location::parse_rate;
use super::profile::Profile;
use super::retention::parse_quarantine;
use super::secret::SecretSource;
use crate::jobs::nightly::ping::PingUrl;
use crate::source::live::parse_marker;
use crate::text::{calendar, units};
use std::path::Path;
use std::time::Duration;
use toml::de::{DeTable, DeValue};

/// Every key that [`set`] takes.
const KEYS: &[&str] = &[
    "repo",
    "key-file",
    "password-file",
    "password-command",
    "require-encryption",
    "paths",
    "files-from",
    "command",
    "stdin-name",
    "as-path",
    "exclude",
    "exclude-file",
    "exclude-caches",
    "exclude-if-present",
    "exclude-larger-than",
    "read-special",
    "ignore-inode",
    "ignore-ctime",
    "one-file-system",
    "allow-empty",
    "allow-scrambled",
    "tags",
    "host",
    "verbose",
    "index",
    "keep-last",
    "keep-hourly",
    "keep-daily",
    "keep-weekly",
    "keep-monthly",
    "keep-yearly",
    "keep-within",
    "keep-within-hourly",
    "keep-within-daily",
    "keep-within-weekly",
    "keep-within-monthly",
    "keep-within-yearly",
    "keep-oldest",
    "group-by",
    "quarantine",
    "prune",
    "max-unused",
    "before",
    "after",
    "on-success",
    "on-failure",
    "hook-timeout",
    "ping",
    "metrics-file",
    "copy-to",
    "check",
    "lock-wait",
    "limit-upload",
    "limit-download",
];

/// One table may have only one of these.
const SECRETS: [&str; 3] = ["key-file", "password-file", "password-command"];

/// What is wrong with the file, and where.
pub struct ConfigMistake {
    /// In bytes from the start of the text.
    pub offset: usize,
    pub message: String,
}

impl ConfigMistake {
    pub fn new(offset: usize, message: impl Into<String>) -> Self {
        Self { offset, message: message.into() }
    }
}

/// Gives `profile` with the keys of `table` in place of its own. Relative paths start at `folder`.
pub fn apply(mut profile: Profile, table: &DeTable, folder: &Path) -> Result<Profile, ConfigMistake> {
    // The mistake to report is the first in the file.
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut seen: Vec<String> = Vec::new();
    for (typed, value) in entries {
        let offset = typed.span().start;
        let key = typed.get_ref().replace('_', "-");
        if !KEYS.contains(&key.as_str()) {
            let message = format!("unknown key '{}'; {}", typed.get_ref(), advise(&key, value.get_ref()));
            return Err(ConfigMistake::new(offset, message));
        }
        if let Some(rival) = seen.iter().find(|earlier| are_rivals(earlier, &key)) {
            return Err(ConfigMistake::new(
                offset,
                format!("'{rival}' is set already; remove one of the two"),
            ));
        }
        if let Err(why) = set(&mut profile, &key, &ConfigValue { value: value.get_ref(), folder }) {
            return Err(ConfigMistake::new(offset, format!("bad value for '{key}': {why}")));
        }
        if key == "copy-to" {
            profile.copy_to.offset = offset;
        }
        seen.push(key);
    }
    Ok(profile)
}

fn are_rivals(a: &str, b: &str) -> bool {
    a == b || (SECRETS.contains(&a) && SECRETS.contains(&b))
}

fn set(profile: &mut Profile, key: &str, value: &ConfigValue) -> ValueResult<()> {
    let job = &mut profile.job;
    match key {
        "repo" => profile.repo = Some(value.location()?),
        "key-file" => profile.secret = Some(SecretSource::KeyFile(value.path()?)),
        "password-file" => profile.secret = Some(SecretSource::PasswordFile(value.path()?)),
        "password-command" => profile.secret = Some(SecretSource::PasswordCommand(value.text()?.into())),
        "require-encryption" => profile.requires_encryption = value.flag()?,

        "paths" => job.backup.paths = value.list(ConfigValue::path)?,
        "files-from" => job.backup.files_from = value.list(ConfigValue::path)?,
        "command" => job.backup.command = value.command()?,
        "stdin-name" => job.backup.stdin_name = Some(value.text()?.into()),
        "as-path" => job.backup.as_path = Some(value.text()?.into()),
        "exclude" => job.backup.excludes = value.list(ConfigValue::text)?,
        "exclude-file" => job.backup.exclude_files = value.list(ConfigValue::path)?,
        "exclude-caches" => job.backup.exclude_caches = value.flag()?,
        "exclude-if-present" => job.backup.markers = value.list(|name| parse_marker(&name.text()?))?,
        "exclude-larger-than" => job.backup.max_size = Some(units::parse_size(&value.scalar()?)?),
        "read-special" => job.backup.read_special = value.flag()?,
        "ignore-inode" => job.backup.ignore_inode = value.flag()?,
        "ignore-ctime" => job.backup.ignore_ctime = value.flag()?,
        "one-file-system" => job.backup.one_file_system = value.flag()?,
        "allow-empty" => job.backup.allow_empty = value.flag()?,
        "allow-scrambled" => job.backup.allow_scrambled = value.flag()?,
        "tags" => job.backup.tags = value.list(ConfigValue::text)?,
        "host" => job.backup.host = Some(value.text()?),
        "verbose" => job.backup.is_verbose = value.flag()?,
        "index" => job.backup.updates_index = value.flag()?,

        "keep-last" => job.policy.last = value.count()?,
        "keep-hourly" => job.policy.hourly = value.count()?,
        "keep-daily" => job.policy.daily = value.count()?,
        "keep-weekly" => job.policy.weekly = value.count()?,
        "keep-monthly" => job.policy.monthly = value.count()?,
        "keep-yearly" => job.policy.yearly = value.count()?,
        "keep-within" => job.policy.within = Some(calendar::parse_span(&value.scalar()?)?),
        "keep-within-hourly" => job.policy.within_hourly = Some(calendar::parse_span(&value.scalar()?)?),
        "keep-within-daily" => job.policy.within_daily = Some(calendar::parse_span(&value.scalar()?)?),
        "keep-within-weekly" => job.policy.within_weekly = Some(calendar::parse_span(&value.scalar()?)?),
        "keep-within-monthly" => job.policy.within_monthly = Some(calendar::parse_span(&value.scalar()?)?),
        "keep-within-yearly" => job.policy.within_yearly = Some(calendar::parse_span(&value.scalar()?)?),
        "keep-oldest" => job.policy.oldest = value.flag()?,
        "group-by" => job.policy.group_by = value.list(ConfigValue::text)?.join(",").parse()?,
        "quarantine" => job.policy.quarantine = Some(parse_quarantine(&value.scalar()?)?),
        "prune" => job.prunes = value.flag()?,
        "max-unused" => job.max_unused = units::parse_share(&value.scalar()?)?,

        "before" => job.hooks.before = value.hooks()?,
        "after" => job.hooks.after = value.hooks()?,
        "on-success" => job.hooks.on_success = value.hooks()?,
        "on-failure" => job.hooks.on_failure = value.hooks()?,
        "hook-timeout" => job.hooks.timeout = parse_time_limit(&value.scalar()?)?,
        "ping" => job.watchers.ping = value.unless_false(|url| PingUrl::parse(&url.text()?))?,
        "metrics-file" => job.watchers.metrics_file = value.unless_false(ConfigValue::path)?,
        "copy-to" => profile.copy_to.names = value.list(ConfigValue::text)?,
        "check" => job.check_share = value.unless_false(parse_check_share)?,
        "lock-wait" => profile.lock_wait = Some(units::parse_wait(&value.scalar()?)?),
        "limit-upload" => {
            profile.limits.limit_upload = value.unless_false(|rate| parse_rate(&rate.scalar()?))?
        }
        "limit-download" => {
            profile.limits.limit_download = value.unless_false(|rate| parse_rate(&rate.scalar()?))?
        }
        _ => return Err("this key takes none".into()),
    }
    Ok(())
}

fn parse_time_limit(text: &str) -> ValueResult<Duration> {
    let limit = units::parse_wait(text)?;
    if limit.is_zero() { Err("it must be more than 0".into()) } else { Ok(limit) }
}

/// A bare 0.5 could mean half of the content, or half a percent.
fn parse_check_share(value: &ConfigValue) -> ValueResult<f64> {
    match value.value.as_str() {
        Some(text) if text.contains('%') => units::parse_share(text),
        _ => Err(r#"expected a percentage in quotes, such as "3%""#.into()),
    }
}

/// What to do about an unknown key.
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
        _ => nearest_key(&key),
    };
    match meant {
        Some(name) => format!("did you mean '{name}'?"),
        None => "`dedup run --help` lists the keys".into(),
    }
}

/// The key that `typed` is most like, if it is like any.
fn nearest_key(typed: &str) -> Option<&'static str> {
    let mut nearest = None;
    let mut best_likeness = 0.76;
    // Of two that are equally alike, the later one is taken.
    for &key in KEYS.iter().rev() {
        // `daily` may stand for `keep-daily`. The penalty makes up for the shared start.
        let likeness = strsim::jaro(typed, key).max(strsim::jaro(&format!("keep-{typed}"), key) - 0.2);
        if likeness > best_likeness {
            nearest = Some(key);
            best_likeness = likeness;
        }
    }
    nearest
}

#[cfg(test)]
mod tests {
    use super::{ConfigValue, DeValue, KEYS, Path, Profile, set};

    #[test]
    fn every_key_takes_some_value() {
        let text = |text: &'static str| DeValue::String(text.into());
        let values = [
            DeValue::Boolean(true),
            text("1"),
            text("1d"),
            text("host"),
            text("http://localhost"),
            text("50K"),
            text("1%"),
        ];
        for key in KEYS {
            let takes =
                |value| set(&mut Profile::default(), key, &ConfigValue { value, folder: Path::new("/") });
            assert!(values.iter().any(|value| takes(value).is_ok()), "{key}");
        }
    }

    #[test]
    fn the_help_and_the_manual_name_every_key() {
        let command = crate::cli::definition();
        let help = command.find_subcommand("run").unwrap().get_after_help().unwrap().to_string();
        for key in KEYS {
            assert!(help.split([' ', ',', '\n']).any(|word| word == *key), "{key}");
            assert!(include_str!("../../../docs/cron.md").contains(&format!("`{key}`")), "{key}");
        }
    }
}
