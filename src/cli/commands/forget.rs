//! `dedup forget`

use super::{prune, snapshots};
use crate::base::{Error, IdSet, Monitor, Result};
use crate::cli::output::console::Style;
use crate::cli::output::json::Object;
use crate::cli::settings::filters::WholeSnapshotArgs;
use crate::cli::{Exit, Session};
use crate::format::Snapshot;
use crate::maintain::forget::{self, Decision};
use crate::maintain::policy::{GroupBy, Policy};
use crate::maintain::prune::Options;
use crate::storage::Access;
use crate::store::{Repo, SnapshotFilter, Snapshots};
use crate::text::calendar::{self, show_time};
use crate::text::escape::Escaped;
use crate::text::units::{self, show_count};
use jiff::{Span, tz::TimeZone};

/// So many backups in a row, each of other paths, look like a job and not like chance.
const DRIFTING: usize = 3;

/// Remove snapshots, by name or by a retention policy
#[derive(clap::Args)]
#[command(after_help = "\
Rules apply to each host and set of paths apart, in the local time zone, and a
snapshot stays if any rule keeps it. N may be 'unlimited'. A snapshot that is
incomplete, torn, emptied or in the future takes no complete one's place.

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
    /// What a group of snapshots shares: some of host, paths and tags [default: host,paths]
    #[arg(long, value_name = "LIST")]
    group_by: Option<GroupBy>,
}

impl Rules {
    fn policy(self) -> Policy {
        Policy {
            last: self.keep_last.unwrap_or(0),
            hourly: self.keep_hourly.unwrap_or(0),
            daily: self.keep_daily.unwrap_or(0),
            weekly: self.keep_weekly.unwrap_or(0),
            monthly: self.keep_monthly.unwrap_or(0),
            yearly: self.keep_yearly.unwrap_or(0),
            within: self.keep_within,
            tags: self.keep_tag,
            group_by: self.group_by.unwrap_or_default(),
        }
    }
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
        let policy = self.rules.policy();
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
        let all = Snapshots::load(&repo)?;
        let removed = if filter.names.is_empty() {
            let selected = all.select(&filter)?;
            let removed = by_policy(session, &repo, &all, &selected, &policy)?;
            if let Some(newest) = selected.last().filter(|_| policy.group_by.paths)
                && let count @ DRIFTING.. = forget::lone_lists(&all.readable, newest)
            {
                let advice = "give that job's backups a tag, and use --tag TAG --group-by host,tags";
                session.console.warn(&format!("{}; {advice}", never_expire(count)));
            }
            removed
        } else {
            by_name(session, &all, &filter)?
        };
        remove(session, &repo, &all, &removed, self.dry_run)?;
        if !self.prune {
            return Ok(Exit::Success);
        }
        let allow_empty = !all.is_empty() && removed.len() == all.len();
        let options =
            Options { max_unused: self.max_unused, dry_run: self.dry_run, forgotten: removed, allow_empty };
        prune::prune(session, &repo, &options)
    }
}

pub fn never_expire(count: usize) -> String {
    format!(
        "the last {count} snapshots each have another list of paths, \
         and the rules apply to each list apart, so none of them will ever expire"
    )
}

/// Prints the snapshots that are to go.
fn by_name(session: &Session, all: &Snapshots, filter: &SnapshotFilter) -> Result<IdSet> {
    let ids = forget::named(all, filter)?;
    for id in &ids {
        let object =
            Object::new("snapshot").with("id", id.to_string()).with("keep", false).with("reasons", [""; 0]);
        session.console.summary(object, format_args!("remove  {}", id.short()))?;
    }
    Ok(ids.into_iter().collect())
}

/// Prints what the policy says of each of `selected`, and gives those that are to go.
pub fn by_policy(
    session: &Session,
    repo: &Repo,
    all: &Snapshots,
    selected: &[&Snapshot],
    policy: &Policy,
) -> Result<IdSet> {
    let console = session.console;
    let groups = forget::plan(repo, all, selected, policy, console)?;
    let zone_name = match TimeZone::system().iana_name() {
        Some(name) => name.to_string(),
        None => jiff::ZonedDateTime::now().strftime("%Z").to_string(),
    };
    for group in &groups {
        let first = group[0].snapshot;
        let host = if policy.group_by.host { &first.host } else { "any host" };
        let paths = if policy.group_by.paths { snapshots::paths(first) } else { "any paths".into() };
        let mut heading = format!("{}: {paths}", Escaped(host.as_bytes()));
        if policy.group_by.tags {
            heading += &format!(" [{}]", Escaped(first.job_tags().join(",").as_bytes()));
        }
        console.remark(console.paint(Style::Heading, format!("{heading} (times in {zone_name})")))?;
        for decision in group {
            print_decision(session, decision)?;
        }
    }
    let going = groups.iter().flatten().filter(|decision| !decision.stays());
    Ok(going.map(|decision| decision.snapshot.id).collect())
}

fn print_decision(session: &Session, decision: &Decision) -> Result<()> {
    let Decision { snapshot, flaws, reasons, .. } = decision;
    let object = snapshots::object(snapshot, flaws).with("keep", decision.stays()).with("reasons", reasons);
    let verb = if decision.stays() { "keep" } else { "remove" };
    let (id, time) = (snapshot.id.short(), show_time(snapshot.time.timestamp()));
    let mut line = format!("{verb:6}  {id}  {time}  {}", Escaped(reasons.join(", ").as_bytes()));
    if let Some(marks) = snapshots::marks(flaws) {
        line = format!("{}  {marks}", line.trim_end());
    }
    session.console.summary(object, line.trim_end())
}

pub fn remove(session: &Session, repo: &Repo, all: &Snapshots, ids: &IdSet, dry_run: bool) -> Result<()> {
    if !dry_run {
        forget::remove(repo, all, ids)?;
    }
    let (verb, kept) = (if dry_run { "would remove" } else { "removed" }, all.len() - ids.len());
    let text = format!("{verb} {}, leaving {kept}", show_count(ids.len() as u64, "snapshot"));
    let object =
        Object::new("summary").with("removed", ids.len()).with("kept", kept).with("dry_run", dry_run);
    session.console.summary(object, text)
}
