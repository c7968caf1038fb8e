//! `dedup forget`

use super::filters::WholeSnapshotArgs;
use super::{Exit, Session, console::Style, json::Object, prune};
use crate::base::{Error, Id, Result};
use crate::maintain::forget::{Decision, Policy};
use crate::repo::{Repo, SnapshotFilter, Snapshots, snapshot};
use crate::storage::Access;
use crate::text::calendar::{self, show_time};
use crate::text::escape::Escaped;
use crate::text::units::{self, show_count};
use jiff::{Span, Timestamp, tz::TimeZone};

/// Remove snapshots, by name or by a retention policy
#[derive(clap::Args)]
#[command(after_help = "\
Rules apply to each host and set of paths apart, in the local time zone, and a
snapshot stays if any rule keeps it. N may be 'unlimited'.

Examples:
  dedup forget --keep-daily 7 --keep-weekly 5 --keep-monthly 12 --dry-run
  dedup forget 3fa2 --prune")]
pub struct Args {
    /// Snapshots to remove
    #[arg(value_name = "SNAPSHOT")]
    names: Vec<String>,
    #[command(flatten)]
    rules: Rules,
    /// Then free the space
    #[arg(long)]
    prune: bool,
    /// With --prune, the share of the repository that may stay unused
    #[arg(long, value_name = "PERCENT", default_value = prune::DEFAULT_UNUSED, value_parser = units::parse_share)]
    max_unused: f64,
    /// Show what would be removed, and remove nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    filters: WholeSnapshotArgs,
}

#[derive(clap::Args)]
struct Rules {
    /// Keep the newest N
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_last: Option<u32>,
    /// Keep the newest of each of the last N hours that have one
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_daily: Option<u32>,
    /// The same for ISO weeks
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_yearly: Option<u32>,
    /// Keep all made within this time of the newest, as in 30d
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within: Option<Span>,
    /// Keep all with this tag
    #[arg(long, value_name = "TAG")]
    keep_tag: Vec<String>,
}

pub fn parse_count(text: &str) -> Result<u32, String> {
    if text == "unlimited" {
        Ok(u32::MAX)
    } else {
        text.parse().map_err(|_| "expected a number, or 'unlimited'".into())
    }
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let Rules {
            keep_last,
            keep_hourly,
            keep_daily,
            keep_weekly,
            keep_monthly,
            keep_yearly,
            keep_within,
            keep_tag,
        } = self.rules;
        let counts = [keep_last, keep_hourly, keep_daily, keep_weekly, keep_monthly, keep_yearly];
        let [last, hourly, daily, weekly, monthly, yearly] = counts.map(Option::unwrap_or_default);
        let policy =
            Policy { last, hourly, daily, weekly, monthly, yearly, within: keep_within, tags: keep_tag };
        let is_named = !self.names.is_empty() || !self.filters.snapshots.snapshot.is_empty();
        if is_named && !policy.is_empty() {
            return Err(Error::Usage("name snapshots or give --keep rules, but not both".into()));
        }
        if !self.filters.glob.is_empty() && policy.is_empty() {
            let advice = "to remove only files, use `dedup rewrite --exclude GLOB`";
            return Err(Error::Usage(format!("--glob only chooses snapshots for --keep rules; {advice}")));
        }
        let repo =
            session.open(if self.prune && !self.dry_run { Access::Exclusive } else { Access::Shared })?;
        let filter = self.filters.filter(&repo, &self.names, session.console)?;
        let removed = match filter.names.is_empty() {
            true => by_policy(session, &repo, &policy, &filter, self.dry_run)?,
            false => by_name(session, &repo, &filter, self.dry_run)?,
        };
        match self.prune {
            true => prune::prune(session, &repo, self.max_unused, self.dry_run.then_some(removed)),
            false => Ok(Exit::Success),
        }
    }
}

/// Also removes a snapshot that cannot be read.
fn by_name(session: &Session, repo: &Repo, filter: &SnapshotFilter, dry_run: bool) -> Result<Vec<Id>> {
    let all = Snapshots::load(repo)?;
    if let Some((_, e)) = all.doubts(filter).first() {
        return Err(Error::Failed(format!("{e}, so it is not certain which is the latest; give an id")));
    }
    let mut ids = filter.names.iter().map(|name| all.resolve(name, filter)).collect::<Result<Vec<_>>>()?;
    ids.sort_unstable();
    ids.dedup();
    let admitted = all.select(&SnapshotFilter { names: Vec::new(), ..filter.clone() })?;
    let is_barred =
        |id: &&Id| all.readable.iter().any(|s| s.id == **id) && admitted.iter().all(|s| s.id != **id);
    if let Some(id) = ids.iter().find(is_barred) {
        return Err(Error::Failed(format!(
            "{} does not pass the filters, so nothing was removed",
            id.short()
        )));
    }
    for id in &ids {
        let object =
            Object::new("snapshot").with("id", id.to_string()).with("keep", false).with("reasons", [""; 0]);
        session.console.summary(object, format_args!("remove  {}", id.short()))?;
    }
    remove(session, repo, ids, all.readable.len() + all.unreadable.len(), dry_run)
}

pub fn by_policy(
    session: &Session,
    repo: &Repo,
    policy: &Policy,
    filter: &SnapshotFilter,
    dry_run: bool,
) -> Result<Vec<Id>> {
    let (console, all, zone) = (session.console, Snapshots::load(repo)?, TimeZone::system());
    if let Some((_, e)) = all.unreadable.first() {
        return Err(Error::Failed(format!("{e}; nothing was removed; run `dedup check`")));
    }
    let groups = policy.apply(&all.select(filter)?, &all.readable, &zone, Timestamp::now())?;
    let zone_name =
        zone.iana_name().map_or_else(|| jiff::ZonedDateTime::now().strftime("%Z").to_string(), String::from);
    for group in &groups {
        let first = group[0].snapshot;
        let heading = format!(
            "{}: {} (times in {zone_name})",
            Escaped(first.host.as_bytes()),
            super::snapshots::paths(first)
        );
        console.remark(console.paint(Style::Heading, heading))?;
        for Decision { snapshot, reasons } in group {
            let object =
                super::snapshots::object(snapshot).with("keep", !reasons.is_empty()).with("reasons", reasons);
            let (verb, time) =
                (if reasons.is_empty() { "remove" } else { "keep" }, show_time(snapshot.time.timestamp()));
            let line = format!(
                "{verb:6}  {}  {time}  {}",
                snapshot.id.short(),
                Escaped(reasons.join(", ").as_bytes())
            );
            console.summary(object, line.trim_end())?;
        }
    }
    let ids = groups
        .iter()
        .flatten()
        .filter(|decision| decision.reasons.is_empty())
        .map(|decision| decision.snapshot.id);
    remove(session, repo, ids.collect(), all.readable.len(), dry_run)
}

fn remove(session: &Session, repo: &Repo, ids: Vec<Id>, total: usize, dry_run: bool) -> Result<Vec<Id>> {
    if !dry_run {
        repo.remove_all(ids.iter().map(snapshot::file_name))?;
    }
    let (verb, kept) = (if dry_run { "would remove" } else { "removed" }, total - ids.len());
    let text = format!("{verb} {}, leaving {kept}", show_count(ids.len() as u64, "snapshot"));
    session.console.summary(
        Object::new("summary").with("removed", ids.len()).with("kept", kept).with("dry_run", dry_run),
        text,
    )?;
    Ok(ids)
}
