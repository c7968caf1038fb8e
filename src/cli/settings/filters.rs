//! The one set of filters for snapshots and paths, and the `SNAPSHOT:PATH` argument.

use crate::base::{Error, Monitor, Result};
use crate::browse::holders;
use crate::store::{Reader, Repo, SnapshotFilter, Snapshots, Store};
use crate::text::glob::PathFilter;
use crate::text::{calendar, path};
use clap::builder::{OsStringValueParser, TypedValueParser};
use jiff::Timestamp;
use std::os::unix::ffi::OsStrExt;

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Filters")]
pub struct SnapshotArgs {
    /// Only this snapshot: an id, a unique prefix, or latest
    #[arg(long, value_name = "ID")]
    pub snapshot: Vec<String>,
    /// Only snapshots of this host
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// Only snapshots with this tag; a,b asks for both
    #[arg(long)]
    tag: Vec<String>,
    /// Only snapshots from this time on, as in 2026-03-01 or 7d
    #[arg(long, value_name = "TIME", value_parser = calendar::parse_start)]
    since: Option<Timestamp>,
    /// Only snapshots up to this time
    #[arg(long, value_name = "TIME", value_parser = calendar::parse_end)]
    until: Option<Timestamp>,
}

impl SnapshotArgs {
    /// `named` are further snapshots, given as arguments.
    pub fn filter(&self, named: &[String]) -> SnapshotFilter {
        SnapshotFilter {
            names: [named, &self.snapshot].concat(),
            hosts: self.host.clone(),
            tags: self.tag.clone(),
            since: self.since.map(Into::into),
            until: self.until.map(Into::into),
            among: None,
        }
    }
}

/// The filters of a command that takes snapshots whole, so that a glob chooses among snapshots.
#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct WholeSnapshotArgs {
    #[command(flatten)]
    pub snapshots: SnapshotArgs,
    /// Only snapshots that hold a path that matches; each is taken whole
    #[arg(short, long, value_parser = parse_held)]
    pub glob: Vec<String>,
}

/// An exclusion would look as if it kept files out of what is copied or removed.
fn parse_held(glob: &str) -> Result<String, &'static str> {
    match glob.starts_with('!') {
        true => Err("this command takes snapshots whole, so it cannot leave paths out; see `dedup rewrite`"),
        false => Ok(glob.into()),
    }
}

impl WholeSnapshotArgs {
    /// `named` are further snapshots, given as arguments.
    pub fn filter(&self, repo: &Repo, named: &[String], monitor: &dyn Monitor) -> Result<SnapshotFilter> {
        let filter = self.snapshots.filter(named);
        if self.glob.is_empty() {
            return Ok(filter);
        }
        let (paths, all) = (PathFilter::from_globs(&self.glob)?, Snapshots::load(repo)?);
        let admitted = all.select(&SnapshotFilter { names: Vec::new(), ..filter.clone() })?;
        let store = Store::open(repo, monitor)?;
        monitor.begin("searching");
        let among =
            holders::of(&mut Reader::new(&store), &admitted, &paths).map_err(|e| match e.is_local() {
                true => Error::Failed(format!(
                    "cannot tell which snapshots hold such a path: {e}; run `dedup check`"
                )),
                false => e,
            })?;
        monitor.end();
        Ok(SnapshotFilter { among: Some(among), ..filter })
    }
}

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Filters")]
pub struct GlobArgs {
    /// Only paths that match; a leading ! leaves them out instead
    #[arg(short, long)]
    pub glob: Vec<String>,
}

impl GlobArgs {
    pub fn filter(&self) -> Result<PathFilter> {
        PathFilter::from_globs(&self.glob)
    }
}

/// `SNAPSHOT` or `SNAPSHOT:PATH`.
#[derive(Clone)]
pub struct SnapshotPath {
    pub name: String,
    typed: Vec<u8>,
}

impl SnapshotPath {
    pub fn parser() -> impl TypedValueParser<Value = Self> {
        OsStringValueParser::new().try_map(|text| {
            let mut parts = text.as_bytes().splitn(2, |&byte| byte == b':');
            let name: String = String::from_utf8_lossy(parts.next().unwrap_or_default()).into();
            let is_snapshot = name == "latest" || name.bytes().all(|byte| byte.is_ascii_hexdigit());
            let is_path = name.contains(['/', '.']) || (!is_snapshot && std::path::Path::new(&name).exists());
            match name.is_empty() || is_path {
                true => Err("put a snapshot and a colon before the path, as in latest:/etc/fstab"),
                false => Ok(Self { name, typed: parts.next().unwrap_or_default().to_vec() }),
            }
        })
    }

    pub fn has_path(&self) -> bool {
        !self.typed.is_empty()
    }

    /// The stored path. A relative one is taken from the current directory.
    pub fn path(&self) -> Result<Vec<u8>> {
        // A shell leaves a tilde after the colon as it is.
        let below_home = path::below(&self.typed, b"~").zip(std::env::home_dir());
        match below_home {
            Some((rest, home)) => path::absolute(&home.join(path::as_path(rest))),
            None if self.has_path() => path::absolute(path::as_path(&self.typed)),
            None => Ok(b"/".to_vec()),
        }
    }
}
