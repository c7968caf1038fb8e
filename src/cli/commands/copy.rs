//! `dedup copy`

use crate::base::{Error, Monitor, Result};
use crate::browse::literal;
use crate::cli::output::json::Object;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::cli::settings::location;
use crate::cli::settings::secret::{self, Preset};
use crate::cli::{Exit, Session};
use crate::copy::{self, Outcome, Unrewritten};
use crate::format::Snapshot;
use crate::storage::Access;
use crate::store::{Repo, Snapshots};
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number, show_size};
use std::ffi::OsString;

/// Starts the names of the variables that are meant for the destination.
const PREFIX: &str = "DEDUP_TO_";

/// Copy snapshots to another repository
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup init -r s3://bucket/laptop              The destination has to exist
  dedup copy --to s3://bucket/laptop            Every snapshot that it lacks
  dedup copy --to sftp://me@nas/backup latest

The destination's secret comes from DEDUP_TO_KEY_FILE, DEDUP_TO_PASSWORD, DEDUP_TO_PASSWORD_FILE
or DEDUP_TO_PASSWORD_COMMAND. Without those, it is taken to be the source's.")]
pub struct Args {
    /// The repository to copy to
    #[arg(long, value_name = "REPO")]
    to: OsString,
    /// Ids, unique prefixes or latest [default: all]
    #[arg(value_name = "SNAPSHOT")]
    names: Vec<String>,
    #[command(flatten)]
    filters: WholeSnapshotArgs,
}

#[derive(Default)]
struct Totals {
    copied: u64,
    present: u64,
    failed: u64,
    added_bytes: u64,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let (mut source, mut destination) = self.open_both(session)?;
        source.resources.memory /= 2;
        destination.resources.memory /= 2;
        let (all, filter) =
            (Snapshots::load(&source)?, self.filters.filter(&source, &self.names, session.console)?);
        let has_doubts = session.warn_of_doubts(&all, &filter);
        let mut totals = Totals::default();
        let report = |snapshot: &Snapshot, outcome| totals.report(session, snapshot, outcome);
        let found = copy::run(
            (&source, &destination),
            &all.readable,
            &all.select(&filter)?,
            report,
            session.console,
        )?;
        if totals.copied > 0 {
            // On a full disk, the next backup makes it.
            let _ = crate::maintain::reserve::keep(&destination);
        }

        let object = Object::new("summary")
            .with("snapshots_copied", totals.copied)
            .with("snapshots_present", totals.present)
            .with("snapshots_healed", found.healed)
            .with("snapshots_damaged", found.damaged.len())
            .with("errors", totals.failed)
            .with("added_bytes", totals.added_bytes);
        let (count, size) = (show_count(totals.copied, "snapshot"), show_size(totals.added_bytes));
        let place = destination.storage.location();
        let mut text = format!("copied {count} to {}, adding {size}", Escaped(place.as_bytes()));
        for (count, what) in
            [(totals.present, "already there"), (found.healed, "healed"), (totals.failed, "not copied")]
        {
            if count > 0 {
                text += &format!("; {} {what}", show_number(count));
            }
        }
        session.console.summary(object, text)?;
        for unrewritten in &found.unrewritten {
            session.console.warn(&advise_rewrite(unrewritten, &place));
        }
        if let Some(first) = found.damaged.first() {
            let count = show_count(found.damaged.len() as u64, "snapshot");
            session.console.warn(&format!(
                "the destination has damage that the source cannot heal, in {count} such as {}; run `dedup check` there",
                first.short()
            ));
        }
        Ok(Exit::partial_if(totals.failed > 0 || has_doubts || !found.damaged.is_empty()))
    }

    /// The source and the destination, both locked.
    fn open_both(&self, session: &Session) -> Result<(Repo, Repo)> {
        let (mut source, _) = session.open_unlocked()?;
        source.lock(Access::Shared, session.console)?;
        let own_secret = Preset::from_environment(PREFIX);
        let mut destination = self.open_destination(session, &own_secret)?;
        let destination_took_secret = destination.config.encrypted && own_secret.name().is_none();
        if !destination_took_secret {
            session.warn_of_unused_secret(&source, &session.secret);
        }
        if source.config.encrypted && !destination.config.encrypted {
            session.console.warn("the destination is not encrypted");
        } else {
            session.warn_of_unused_secret(&destination, &own_secret);
        }
        destination.lock(Access::Shared, session.console)?;
        Ok((source, destination))
    }

    fn open_destination(&self, session: &Session, own_secret: &Preset) -> Result<Repo> {
        let storage = location::open_with_prefix(&self.to, PREFIX, session)?;
        let has_own = own_secret.name().is_some();
        let preset = if has_own { own_secret } else { &session.secret };
        let ask = || secret::ask("Destination's password: ", "the destination is encrypted");
        let (repo, _) = session.decrypt(storage, preset, ask).map_err(|e| match e {
            Error::Secret(why) if !has_own => own_secret.explain(Error::Secret(format!(
                "{why}; set DEDUP_TO_KEY_FILE, DEDUP_TO_PASSWORD, DEDUP_TO_PASSWORD_FILE or \
                 DEDUP_TO_PASSWORD_COMMAND"
            ))),
            other => other,
        })?;
        session.guard_encryption(&repo, PREFIX)?;
        Ok(repo)
    }
}

/// Names the commands that take from the destination what `rewrite` has taken from the source.
fn advise_rewrite(unrewritten: &Unrewritten, place: &str) -> String {
    let quote = |word: &str| shlex::try_quote(word).unwrap_or_default().into_owned();
    let mut options = String::new();
    for path in &unrewritten.paths {
        options += &format!(" --exclude {}", quote(&literal::glob_for(path)));
    }
    if unrewritten.paths.is_empty() {
        options += " --exclude AS_BEFORE";
    }
    for id in &unrewritten.snapshots {
        options += &format!(" --snapshot {}", id.short());
    }
    let (count, dedup) =
        (show_count(unrewritten.snapshots.len() as u64, "snapshot"), format!("dedup -r {}", quote(place)));
    format!(
        "the destination still holds files that `rewrite` has removed here, in {count}; to remove them there, run\n  \
         {dedup} rewrite{options} && {dedup} prune"
    )
}

impl Totals {
    fn report(&mut self, session: &Session, snapshot: &Snapshot, outcome: Outcome) -> Result<()> {
        let (console, short) = (session.console, snapshot.id.short());
        match outcome {
            Outcome::Present => self.present += 1,
            Outcome::Failed(e) => {
                self.failed += 1;
                console.warn(&format!("snapshot {short} is not copied: {e}; run `dedup check`"));
            }
            Outcome::Copied { id, added_bytes } => {
                self.copied += 1;
                self.added_bytes += added_bytes;
                let object = Object::new("copy")
                    .with("source", snapshot.id.to_string())
                    .with("snapshot", id.to_string())
                    .with("added_bytes", added_bytes);
                let text = format!("copied {short} as {}, adding {}", id.short(), show_size(added_bytes));
                console.summary(object, text)?;
            }
        }
        Ok(())
    }
}
