//! `dedup run`

use crate::base::{Error, Result, interrupt};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::{self, Exit};
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::environment::xdg_folder;
use crate::cli::settings::profile::Profile;
use crate::jobs::nightly::{CopyDestination, ProfileIdentity, RunReport, RunSetting, RunStatus};
use crate::text::escape::Escaped;

/// Back up, copy, forget, prune and check, as the configuration file says
#[derive(clap::Args)]
#[command(after_help = "\
It forgets only snapshots with the host, paths and tags of the new one, and only
after a complete backup. Keys above the first heading hold for every profile.

Configuration:
  # ~/.config/dedup/config.toml
  repo = \"/mnt/backup\"
  key-file = \"~/backup.key\"
  [profile.home]
  paths = [\"~/work\", \"~/photos\"]
  keep-daily = 7

Keys:
  repo, key-file, password-file, password-command, require-encryption
  paths, files-from, command, stdin-name, as-path, tags, host, index
  exclude, exclude-file, exclude-caches, one-file-system
  allow-empty, allow-scrambled, verbose
  exclude-if-present, exclude-larger-than, read-special
  ignore-inode, ignore-ctime
  keep-within-hourly, keep-within-daily, keep-within-weekly,
  keep-within-monthly, keep-within-yearly, keep-oldest,
  keep-last, keep-hourly, keep-daily, keep-weekly, keep-monthly,
  keep-yearly, keep-within, group-by, quarantine, prune, max-unused
  before, after, on-success, on-failure, hook-timeout
  copy-to, check, ping, metrics-file
  lock-wait, limit-upload, limit-download

Examples:
  dedup run home --dry-run
  dedup -q run home       For cron: silent unless there is trouble
  dedup run --all         One profile's failure does not stop the others")]
pub struct Args {
    /// The profiles, in order [default: the one named default, or the only one]
    #[arg(value_name = "PROFILE")]
    pub names: Vec<String>,
    /// Run every profile that has something to back up
    #[arg(long, conflicts_with = "names")]
    all: bool,
    /// Show what would be saved, and what the rules would remove as things stand
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Accept, this once, a source that has lost nearly all that it held
    #[arg(long)]
    allow_empty: bool,
    /// Accept, this once, that most files were replaced by incompressible ones
    #[arg(long)]
    allow_scrambled: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let profiles = self.choose(session)?;
        for profile in &profiles {
            if !profile.has_source() {
                return Err(session
                    .config
                    .lacks(&format!("gives the profile '{}' no paths to back up", profile.name)));
            }
            let checked = profile.check_source().and_then(|()| profile.job.check_rules());
            checked.map_err(|e| Error::Usage(format!("profile '{}': {e}", profile.name)))?;
        }
        match profiles[..] {
            [profile] if !self.all => outcome_of(self.run_profile(session, profile)?, session.console),
            _ => self.run_several(session, &profiles),
        }
    }

    fn choose<'a>(&self, session: &'a Session) -> Result<Vec<&'a Profile>> {
        let config = &session.config;
        if self.all {
            let profiles = config.runnable();
            return if profiles.is_empty() {
                Err(config.lacks("has no paths to back up"))
            } else {
                Ok(profiles)
            };
        }
        if self.names.is_empty() {
            let several = || config.lacks("has several, so name one, or give --all");
            return Ok(vec![session.profile.as_ref().ok_or_else(several)?]);
        }
        self.names.iter().map(|name| config.named(name)).collect()
    }

    fn run_several(&self, session: &Session, profiles: &[&Profile]) -> Result<Exit> {
        let console = session.console;
        let mut failed = Vec::new();
        let mut is_partial = false;
        let mut alarmed = Vec::new();
        for &profile in profiles {
            interrupt::check()?;
            let name = &profile.name;
            let heading = console.paint(Style::Heading, format_args!("profile {}", Escaped(name.as_bytes())));
            console.summary(Object::new("profile").with("profile", name), heading)?;
            // If this fails, the profile still gets its backup, and its run reports the failure.
            let _ = console.finish();

            let mut profile = profile.clone();
            // Where profiles share a monitor, one's success must not call off the alarm over another.
            profile.job.watchers.ping.take_if(|url| alarmed.contains(url));
            let outcome = self.run_profile(session, &profile).and_then(|report| {
                if report.status() != RunStatus::Success {
                    alarmed.extend(profile.job.watchers.ping.take());
                }
                console.closing_object(report_object(&report));
                outcome_of(report, console)
            });
            match outcome {
                Ok(exit) => is_partial |= exit == Exit::Partial,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error) => {
                    let message = format!("profile '{name}': {error}{}", exit::advice(&error));
                    console.error(&message);
                    console
                        .json_summary(Object::new("error").with("profile", name).with("message", message))?;
                    failed.push(name.as_str());
                }
            }
        }
        if failed.is_empty() {
            return Ok(Exit::partial_if(is_partial));
        }
        Err(Error::Failed(format!(
            "{} of {} profiles failed: {}",
            failed.len(),
            profiles.len(),
            failed.join(", ")
        )))
    }

    fn run_profile(&self, session: &Session, profile: &Profile) -> Result<RunReport> {
        let session = session.with_profile(profile);
        session.warn_of_hidden_repository();
        let mut destinations = Vec::new();
        for name in &profile.copy_to.names {
            let other = session.of_destination(session.config.named(name)?);
            destinations.push(CopyDestination { name, open: Box::new(move || other.open_as_destination()) });
        }
        let identity = ProfileIdentity {
            name: profile.name.clone(),
            file: session.config.real_path(),
            state_folder: xdg_folder("XDG_STATE_HOME", ".local/state").map(|state| state.join("runs")),
        };

        let mut job = profile.job.clone();
        job.backup.dry_run = self.dry_run;
        job.backup.allow_empty |= self.allow_empty;
        job.backup.allow_scrambled |= self.allow_scrambled;
        job.run(&RunSetting { profile: identity, opener: &session, destinations }, session.console)
    }
}

fn report_object(report: &RunReport) -> Object {
    let mut object = Object::new("run");
    for (name, value) in report.fields() {
        object = object.with(name, value);
    }
    object
}

/// An interrupt, or else the first failure, decides the exit code. The others are only printed.
fn outcome_of(report: RunReport, console: &Console) -> Result<Exit> {
    let status = report.status();
    let mut errors: Vec<_> = report.failures.into_iter().map(|failure| failure.error).collect();
    errors.retain(|error| !matches!(error, Error::Interrupted));
    let outcome = match status {
        RunStatus::Success => Ok(Exit::Success),
        RunStatus::Partial => Ok(Exit::Partial),
        RunStatus::Failure => Err(errors.remove(0)),
        RunStatus::Interrupted => Err(Error::Interrupted),
    };
    for error in errors {
        console.error(&format!("{error}{}", exit::advice(&error)));
    }
    outcome
}
