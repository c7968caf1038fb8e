//! `dedup run`

use super::{forget, prune};
use crate::base::{Error, Monitor, Result};
use crate::cli::output::json::Object;
use crate::cli::settings::profile::Profile;
use crate::cli::{Exit, Session};
use crate::maintain::forget::{lone_lists, series};
use crate::maintain::prune::Options;
use crate::storage::Access;
use crate::store::Snapshots;
use crate::text::units;

/// Back up, index, forget and prune, as the configuration file says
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
  exclude, exclude-file, exclude-caches, one-file-system, allow-empty
  keep-last, keep-hourly, keep-daily, keep-weekly, keep-monthly,
  keep-yearly, keep-within, group-by, prune, max-unused

Examples:
  dedup run home --dry-run
  dedup -q run home       For cron: silent unless there is trouble")]
pub struct Args {
    /// The profile [default: the one named default, or the only one]
    #[arg(value_name = "PROFILE")]
    pub name: Option<String>,
    /// Show what would be saved, and what the rules would remove as things stand
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Accept, this once, a source that has lost nearly all that it held
    #[arg(long)]
    allow_empty: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let profile = session.profile.as_ref().filter(|profile| profile.has_source());
        let Profile { mut backup, policy, skips_prune, max_unused, .. } = match (profile, &session.profile) {
            (Some(profile), _) => profile.clone(),
            (None, Some(_)) => return Err(session.config.lacks("gives this profile no paths to back up")),
            (None, None) => {
                return Err(session.config.lacks("has several, so name one: `dedup run PROFILE`"));
            }
        };
        let has_paths = !backup.paths.is_empty() || !backup.files_from.is_empty();
        let is_stream = !backup.command.is_empty();
        if is_stream != backup.stdin_name.is_some() || (is_stream && (has_paths || backup.as_path.is_some()))
        {
            return Err(Error::Usage("a profile needs either paths, or both command and stdin-name".into()));
        }
        session.warn_of_hidden_repository();
        if !policy.group_by.paths && backup.tag.is_empty() {
            let why = "or its rules would remove the snapshots of every other job on this host";
            return Err(Error::Usage(format!(
                "a profile whose group-by lacks paths needs tags of its own, {why}"
            )));
        }
        let (console, has_list) = (session.console, !backup.files_from.is_empty());
        let step = |name: &str| match console.is_json {
            true => console.summary(Object::new("step").with("step", name), ""),
            false => Ok(()),
        };
        backup.dry_run = self.dry_run;
        backup.allow_empty |= self.allow_empty;
        step("backup")?;
        let (mut repo, snapshot, exit) = backup.save(session)?;
        if policy.is_empty() {
            return Ok(exit);
        }
        if exit != Exit::Success {
            console.warn("the backup is incomplete, so no snapshot was forgotten");
            return Ok(exit);
        }
        // Indexing gives up the lock.
        repo.lock(Access::Shared, console)?;
        let all = Snapshots::load(&repo)?;
        let series = series(&all.readable, &snapshot, &policy);
        if series.is_empty() {
            return Ok(exit);
        }
        if has_list
            && policy.group_by.paths
            && let count @ 2.. = lone_lists(&all.readable, &snapshot)
        {
            let advice =
                "as files-from changes, give this profile tags of its own and group-by = \"host,tags\"";
            console.warn(&format!("{}; {advice}", forget::never_expire(count)));
        }
        step("forget")?;
        let removed = forget::by_policy(session, &repo, &all, &series, &policy)?;
        forget::remove(session, &repo, &all, &removed, self.dry_run)?;
        if skips_prune {
            return Ok(exit);
        }
        step("prune")?;
        if !self.dry_run {
            repo.lock(Access::Exclusive, console)?;
        }
        let max_unused = match max_unused {
            Some(share) => share,
            None => units::parse_share(prune::DEFAULT_UNUSED).map_err(Error::Usage)?,
        };
        let options = Options { max_unused, dry_run: self.dry_run, forgotten: removed, allow_empty: false };
        prune::prune(session, &repo, &options)
    }
}
