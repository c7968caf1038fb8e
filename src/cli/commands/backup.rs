//! `dedup backup`

use super::init;
use crate::backup::exclude::{Excludes, Rule};
use crate::backup::{self, Input, Options, Sources, Summary};
use crate::base::{Error, Monitor, Result};
use crate::chunker::HintRule;
use crate::cli::output::json::Object;
use crate::cli::{Exit, Session};
use crate::format::{Settings, Snapshot};
use crate::index::Builder;
use crate::maintain::{heal, reserve, vanished};
use crate::similarity::{Mode, Partitioner};
use crate::storage::{Access, Memory};
use crate::store::config;
use crate::store::{Observer, Repo, Resources};
use crate::text::units::{self, show_count, show_size};
use crate::text::{calendar, list, path};
use std::ffi::OsString;
use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Save files and directories as a new snapshot
#[derive(clap::Args, Clone, Default)]
#[command(after_help = "\
Examples:
  dedup backup ~/work /etc --exclude '*.o' --tag nightly
  dedup backup --stdin-name /db.sql -- pg_dump shop
  tar -c . | dedup backup --stdin-name /site.tar

In an exclude rule, ./dev is dev at the top of each source, //dev is the absolute path, and /dev is \
both. A dry run names the rules that matched nothing.")]
pub struct Args {
    /// What to back up
    #[arg(value_name = "PATH", required_unless_present_any = ["files_from", "stdin_name", "command"], conflicts_with = "stdin_name")]
    pub paths: Vec<PathBuf>,
    /// Leave out what matches, by gitignore's rules
    #[arg(long, value_name = "GLOB")]
    pub exclude: Vec<String>,
    /// Read exclude rules from a file, one per line
    #[arg(long, value_name = "FILE")]
    pub exclude_file: Vec<PathBuf>,
    /// Leave out the contents of directories that hold a CACHEDIR.TAG
    #[arg(long)]
    pub exclude_caches: bool,
    /// Read paths from a file, one per line; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "stdin_name")]
    pub files_from: Vec<PathBuf>,
    /// Do not cross into other file systems
    #[arg(short = 'x', long)]
    pub one_file_system: bool,
    /// Label the snapshot
    #[arg(long, value_delimiter = ',')]
    pub tag: Vec<String>,
    /// The host to record [default: this machine's name]
    #[arg(long, value_name = "NAME")]
    pub host: Option<String>,
    /// The time to record [default: now]
    #[arg(long, value_parser = calendar::parse_start)]
    pub time: Option<jiff::Timestamp>,
    /// Store the one source under this path, as for a file system snapshot
    #[arg(long, value_name = "PATH", conflicts_with = "stdin_name")]
    pub as_path: Option<PathBuf>,
    /// Store standard input, or the output of COMMAND, as this file
    #[arg(long, value_name = "/NAME")]
    pub stdin_name: Option<PathBuf>,
    /// Read every file, even those that look unchanged
    #[arg(long)]
    pub force: bool,
    /// Accept a source that has lost nearly all that it held
    #[arg(long)]
    pub allow_empty: bool,
    /// List what would be saved and excluded, and store nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// Update the index too, as chunks are stored
    #[arg(long)]
    pub index: bool,
    /// How a hinted chunk size is accepted
    #[arg(long, value_enum, value_name = "RULE", default_value_t, hide_short_help = true)]
    pub hints: HintRule,
    /// When to store only the changed bytes of similar data
    #[arg(long, value_enum, value_name = "WHEN", default_value_t, hide_short_help = true)]
    pub similarity: Mode,
    /// How to choose the matches that are worth a pointer
    #[arg(long, value_enum, value_name = "METHOD", default_value_t, hide_short_help = true)]
    pub partitioner: Partitioner,
    /// With --stdin-name, the command to run; without, further paths
    #[arg(last = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        self.save(session).map(|(.., exit)| exit)
    }

    /// Also gives the new snapshot, and the repository, which may no longer be locked.
    pub fn save(self, session: &Session) -> Result<(Repo, Snapshot, Exit)> {
        let (began, console) = (Instant::now(), session.console);
        let wants_index = self.index && !self.dry_run;
        let (sources, options) = self.prepare(console)?;
        let mut repo = open_or_create(session, &sources, &options)?;
        let (summary, indexed) = match wants_index {
            true => save_and_index(session, &repo, &sources, &options)?,
            false => (save_and_heal(session, &repo, &sources, &options, None)?, Ok(())),
        };
        if !options.dry_run {
            warn_of_losses(session, &repo, &summary);
        }
        // Trouble with the index is no reason to go without a backup, so it only gives a warning.
        match indexed.and_then(|()| if wants_index { super::index::tidy(&mut repo) } else { Ok(()) }) {
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(e) => console.warn(&format!("the snapshot is saved, but not indexed: {e}")),
            Ok(()) => {}
        }
        if !options.dry_run {
            // The snapshot is saved, which matters more than a disk with no room for the reserve.
            let _ = reserve::keep(&repo);
        }
        report(session, &summary, options.dry_run, began.elapsed())?;
        let exit = Exit::partial_if(summary.shrinkage.is_suspect || summary.snapshot.error_count > 0);
        Ok((repo, summary.snapshot, exit))
    }

    fn prepare(mut self, monitor: &dyn Monitor) -> Result<(Sources, Options)> {
        let mut rules = Vec::new();
        for file in &self.exclude_file {
            rules.extend(Rule::read_file(file)?);
        }
        rules.extend(self.exclude.iter().map(|glob| Rule::new(glob, "--exclude")));
        let mut tags: Vec<_> = self
            .tag
            .iter()
            .flat_map(|tags| tags.split(','))
            .map(|tag| tag.trim().to_string())
            .filter(|tag| !tag.is_empty())
            .collect();
        tags.sort_unstable();
        tags.dedup();
        let options = Options {
            excludes: Excludes::new(&rules)?,
            exclude_caches: self.exclude_caches,
            one_file_system: self.one_file_system,
            host: self.host.take().unwrap_or_else(this_host),
            tags,
            time: self.time.map(Into::into),
            force: self.force,
            allow_empty: self.allow_empty,
            dry_run: self.dry_run,
            hints: self.hints,
            similarity: self.similarity,
            partitioner: self.partitioner,
        };
        Ok((self.sources(monitor)?, options))
    }

    fn sources(self, monitor: &dyn Monitor) -> Result<Sources> {
        if let Some(stored) = self.stdin_name {
            let input = if self.command.is_empty() { Input::Stdin } else { Input::Command(self.command) };
            return Ok(Sources::Stream { input, stored });
        }
        let mut paths = self.paths;
        paths.extend(self.command.into_iter().map(PathBuf::from));
        let mut empty_lists = Vec::new();
        for file in &self.files_from {
            let is_comment = |line: &list::Line| {
                line.text.starts_with(b"#") && path::as_path(&line.text).symlink_metadata().is_err()
            };
            let lines = list::read(file)?.into_iter().filter(|line| !is_comment(line));
            let count_before = paths.len();
            paths.extend(lines.map(|line| path::as_path(&line.text).to_path_buf()));
            if paths.len() == count_before {
                empty_lists.push(file);
            }
        }
        // The program that was to write the list may have failed.
        for file in empty_lists {
            let message = format!("{} lists no paths", file.display());
            if paths.is_empty() {
                return Err(Error::Refused(format!("there is nothing to back up: {message}")));
            }
            monitor.warn(&message);
        }
        match (self.as_path, &paths[..]) {
            (None, _) => Ok(Sources::Paths(paths)),
            (Some(stored), [path]) => Ok(Sources::Renamed { path: path.clone(), stored }),
            _ => Err(Error::Usage("--as-path takes exactly one source".into())),
        }
    }
}

pub fn this_host() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

fn save_and_heal(
    session: &Session,
    repo: &Repo,
    sources: &Sources,
    options: &Options,
    observer: Option<Observer>,
) -> Result<Summary> {
    let summary = backup::run_observed(repo, sources, options, observer, session.console)?;
    if !options.dry_run {
        match heal::recorded_losses(repo, session.console) {
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(e) => {
                session.console.warn(&format!("the snapshot is saved, but older ones were not healed: {e}"))
            }
            Ok(()) => {}
        }
    }
    Ok(summary)
}

/// Gives the outcome of indexing apart from that of the backup.
fn save_and_index(
    session: &Session,
    repo: &Repo,
    sources: &Sources,
    options: &Options,
) -> Result<(Summary, Result<()>)> {
    let builder = Builder::open(repo, false, 1);
    let observe = |id: &_, bytes: &_| builder.iter().for_each(|builder| builder.observe(id, bytes));
    let summary = save_and_heal(session, repo, sources, options, Some(&observe))?;
    Ok((summary, builder.and_then(|builder| super::index::finish(session, builder)).map(drop)))
}

/// Warns of emptied sources and of vanished snapshots.
fn warn_of_losses(session: &Session, repo: &Repo, summary: &Summary) {
    for emptied in &summary.shrinkage.emptied {
        let advice = "is its disk mounted, and did its program work? If the change is meant, back up once with --allow-empty";
        session.console.warn(&format!("{emptied}; {advice}"));
    }
    let vanished = vanished::after_backup(repo, summary.snapshot.id, summary.is_first)
        .unwrap_or_else(|e| Some(format!("the snapshot is saved, but the earlier ones may be gone: {e}")));
    if let Some(warning) = &vanished {
        session.console.warn(warning);
    }
}

/// Only the default repository is made unasked: any other place may be an absent disk's mount point.
fn open_or_create(session: &Session, sources: &Sources, options: &Options) -> Result<Repo> {
    session.warn_of_empty_location_variable();
    match session.open(Access::Shared) {
        Err(Error::NoRepository(_)) if session.uses_default_repository() => {}
        opened => return opened,
    }
    sources.check(&options.excludes)?;
    let storage = session.storage()?;
    let is_plain = session.secret.name().is_none();
    if is_plain {
        if let Some(name) = session.secret.empty_variable() {
            let advice = "give it a value, or unset it to store backups in the clear";
            return Err(Error::Secret(format!(
                "{name} is set, but empty, so no repository was made; {advice}"
            )));
        }
        session.allow_plain(&*storage, "")?;
    }
    if options.dry_run {
        return Repo::create(Arc::new(Memory::default()), Settings::default(), None, Resources::default());
    }
    let secret = if is_plain { None } else { Some(session.secret.read_new("", session.console)?) };
    let repo = match session.create(storage.clone(), Settings::default(), secret.as_ref()) {
        // Another first backup got there sooner.
        Err(_) if config::exists(&*storage)? => return session.open(Access::Shared),
        created => created?,
    };
    // A quiet job that has lost its DEDUP_REPO or its secret must not start afresh unnoticed.
    if session.console.is_quiet {
        session.console.warn(&init::announce(&repo));
    } else {
        session.console.note(&init::announce(&repo));
    }
    Ok(repo)
}

fn report(session: &Session, summary: &Summary, is_dry_run: bool, elapsed: Duration) -> Result<()> {
    let Summary { snapshot, totals: backup::Totals { hints, matched_bytes }, .. } = summary;
    let hit_rate = (hints.tried > 0).then(|| hints.hits as f64 / hints.tried as f64);
    let object = Object::new("summary")
        .with("snapshot", (!is_dry_run).then(|| snapshot.id.to_string()))
        .with("files", snapshot.files)
        .with("bytes", snapshot.bytes)
        .with("added_bytes", summary.added_bytes)
        .with("directories", summary.directories)
        .with("files_unchanged", summary.files_unchanged)
        .with("files_vanished", summary.files_vanished)
        .with("files_unstable", summary.files_unstable)
        .with("files_without_xattrs", summary.files_without_xattrs)
        .paths("mounts_left_out", &summary.mounts_left_out)
        .with("errors", snapshot.error_count)
        .with("read_bytes", summary.read_bytes)
        .with("new_bytes", summary.new_bytes)
        .with("similar_bytes", matched_bytes)
        .with("hints_tried", hints.tried)
        .with("hint_hits", hints.hits)
        .with("hint_hit_rate", hit_rate)
        .with("seconds", elapsed.as_secs_f64());

    let mut text = match is_dry_run {
        true => "dry run: nothing was saved".to_string(),
        false => format!("snapshot {} saved in {:.1} s", snapshot.id.short(), elapsed.as_secs_f64()),
    };
    let mut add = |part: std::fmt::Arguments| _ = text.write_fmt(part);
    add(format_args!("\n  {}, {}", show_count(snapshot.files, "file"), show_size(snapshot.bytes)));
    let counts = [
        (summary.files_unchanged, "unchanged"),
        (summary.files_vanished, "vanished"),
        (summary.files_unstable, "changed while read"),
        (snapshot.error_count, "could not be read"),
    ];
    for (count, what) in counts.into_iter().filter(|&(count, _)| count > 0) {
        add(format_args!("; {} {what}", units::show_number(count)));
    }
    let [read, new, added] = [summary.read_bytes, summary.new_bytes, summary.added_bytes].map(show_size);
    match is_dry_run {
        true => add(format_args!("\n  {read} to read")),
        false => add(format_args!("\n  {read} read, {new} new, {added} added to the repository")),
    }
    if *matched_bytes > 0 {
        add(format_args!("\n  {} found in similar data", show_size(*matched_bytes)));
    }
    if let Some(rate) = hit_rate {
        add(format_args!("\n  hint hit rate {:.1}% of {}", rate * 100.0, show_count(hints.tried, "chunk")));
    }
    if !summary.mounts_left_out.is_empty() {
        add(format_args!(
            "\n  other file systems left out: {}",
            backup::show_paths(&summary.mounts_left_out)
        ));
    }
    session.console.summary(object, text)
}
