//! `dedup copy`

use crate::base::{Monitor, Result};
use crate::browse::literal;
use crate::cli::output::console::{Console, count_clause};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::cli::settings::secret::SecretSettings;
use crate::copy::Unrewritten;
use crate::jobs::Opener;
use crate::jobs::copy::{self, CopyOutcome};
use crate::storage::Access;
use crate::store::Repo;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_size};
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

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let mut source = session.open_unlocked()?.repo;
        source.lock(Access::Shared, console)?;
        let own_secret = SecretSettings::from_environment(PREFIX);
        let mut destination = session.open_second(&self.to, PREFIX, "destination")?;
        warn_of_missing_encryption(session, &source, &destination, &own_secret);
        destination.lock(Access::Shared, console)?;

        let place = destination.storage.location();
        let outcome = copy::run(&mut source, destination, &self.filters.choice(&self.names), console)?;
        print_summary(console, &outcome, &place)?;
        for unrewritten in &outcome.findings.unrewritten {
            console.warn(&advise_rewrite(unrewritten, &place));
        }
        if let Some(first) = outcome.findings.damaged.first() {
            let count = show_count(outcome.findings.damaged.len() as u64, "snapshot");
            console.warn(&format!(
                "the destination has damage that the source cannot heal, in {count} such as {}; run `dedup check` there",
                first.short()
            ));
        }
        Ok(Exit::partial_if(!outcome.is_complete))
    }
}

fn warn_of_missing_encryption(
    session: &Session,
    source: &Repo,
    destination: &Repo,
    own_secret: &SecretSettings,
) {
    let destination_took_secret = destination.config.encrypted && own_secret.name().is_none();
    if !destination_took_secret {
        session.warn_of_unused_secret(source, &session.secret);
    }
    if source.config.encrypted && !destination.config.encrypted {
        session.console.warn("the destination is not encrypted");
    } else {
        session.warn_of_unused_secret(destination, own_secret);
    }
}

fn print_summary(console: &Console, outcome: &CopyOutcome, place: &str) -> Result<()> {
    let CopyOutcome { counts, findings, .. } = outcome;
    let object = Object::new("summary")
        .with("snapshots_copied", counts.copied)
        .with("snapshots_present", counts.present)
        .with("snapshots_healed", findings.healed)
        .with("snapshots_damaged", findings.damaged.len())
        .with("errors", counts.failed)
        .with("added_bytes", counts.added_bytes);
    let copied = show_count(counts.copied, "snapshot");
    let mut text =
        format!("copied {copied} to {}, adding {}", Escaped(place.as_bytes()), show_size(counts.added_bytes));
    text += &count_clause(counts.present, "already there");
    text += &count_clause(findings.healed, "healed");
    text += &count_clause(counts.failed, "not copied");
    console.summary(object, text)
}

/// Names the commands that take from the destination what `rewrite` has taken from the source.
fn advise_rewrite(unrewritten: &Unrewritten, place: &str) -> String {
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
    let count = show_count(unrewritten.snapshots.len() as u64, "snapshot");
    let dedup = format!("dedup -r {}", quote(place));
    format!(
        "the destination still holds files that `rewrite` has removed here, in {count}; to remove them there, run\n  \
         {dedup} rewrite{options} && {dedup} prune"
    )
}

fn quote(word: &str) -> String {
    shlex::try_quote(word).unwrap_or_default().into_owned()
}
