//! `dedup history`

use crate::base::{Error, Monitor, Result};
use crate::browse::{alias, find};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::patch::Patch;
use crate::cli::output::printer::{newest, version_object};
use crate::cli::output::version::{report_unreadable, size_or_kind};
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::format::{Item, Snapshot};
use crate::jobs::choose::{self, SnapshotSelection};
use crate::storage::Access;
use crate::store::{Reader, Snapshots, Store};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use crate::text::glob::PathFilter;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::pair::{Side, Sides};
use crate::walk::versions::Version;
use std::path::PathBuf;

/// List the distinct versions of one file, oldest first
#[derive(clap::Args)]
#[command(after_help = "\
SNAPSHOT is the newest that holds the version, for `dedup cat SNAPSHOT:PATH`.

Examples:
  dedup history /etc/fstab
  dedup history notes.txt --patch --since 30d")]
pub struct Args {
    /// The file; a relative path is taken from the current directory
    path: PathBuf,
    /// Show how each version differs from the one above it
    #[arg(short, long)]
    patch: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let (console, mut path) = (session.console, path::absolute(&self.path)?);
        let globs = self.globs.filter()?;
        if !globs.selects(&path) && !globs.position(&path, true).is_some_and(|at| at.is_selected) {
            return Err(Error::Failed(format!("--glob leaves out {}", Escaped(&path))));
        }
        let repo = session.open(Access::Shared)?;
        let all = Snapshots::load(&repo)?;
        let SnapshotSelection { snapshots, has_doubts } =
            choose::select(&all, &self.snapshots.filter(&[]), console)?;
        let mut is_partial = has_doubts;
        let store = Store::open(&repo, console)?;
        let reader = &mut Reader::new(&store);
        console.begin("searching");
        let mut versions_of = |path: &[u8]| -> Result<Vec<(Item, Vec<u32>)>> {
            let mut versions = Vec::new();
            find::run(reader, &snapshots, &PathFilter::only(path), |version, error| {
                is_partial |= error.is_some();
                match error {
                    Some(error) => report_unreadable(console, version, &snapshots, &error),
                    None => versions.push((version.item.clone(), version.snapshots.to_vec())),
                }
                Ok(())
            })?;
            Ok(versions)
        };
        let mut versions = versions_of(&path)?;
        if versions.is_empty() {
            for other in alias::of(&path, &snapshots) {
                versions = versions_of(&other)?;
                if !versions.is_empty() {
                    alias::note(&path, &other, console);
                    path = other;
                    break;
                }
            }
        }
        console.end();
        let Some(&last) = versions.iter().flat_map(|(_, held)| held).max() else {
            let advice = "`dedup find NAME` looks for a name in any directory";
            return Err(Error::Failed(format!("{} was found in no snapshot; {advice}", Escaped(&path))));
        };
        if !console.is_json {
            let head =
                format!("SNAPSHOT  {:19}  {:19}  SNAPSHOTS  {:>10}", "FIRST SEEN", "LAST SEEN", "SIZE");
            console.line(console.paint(Style::Dim, head))?;
        }
        let (mut before, mut label_before) = (None, "nothing".to_string());
        for (item, held) in &versions {
            let version = Version { path: &path, item, snapshots: held };
            let entry = Entry { name: Vec::new(), item: item.clone(), attrs: Default::default() };
            let (side, label) = (Side::stored(SharedPath::new(&path), entry), newest(&version, &snapshots));
            let sides = Sides { old: before.as_ref(), new: Some(&side) };
            let patch = match self.patch.then(|| Patch::new(reader, sides, [&label_before, &label])) {
                Some(Err(e)) if e.is_local() => {
                    is_partial = true;
                    console.unreadable(&path, e);
                    None
                }
                patch => patch.transpose()?,
            };
            print(console, &version, &snapshots, patch)?;
            (before, label_before) = (Some(side), label);
        }
        let (holder, later) = (snapshots[last as usize], &snapshots[last as usize + 1..]);
        if let Some(next) = later.iter().find(|s| !is_partial && s.host == holder.host && s.covers(&path)) {
            console.finish()?;
            let (id, time) = (next.id.short(), show_time(next.time.timestamp()));
            console.note(&format!("it is gone from snapshot {id} ({time}) on"));
        }
        Ok(Exit::partial_if(is_partial))
    }
}

fn print(console: &Console, version: &Version, snapshots: &[&Snapshot], patch: Option<Patch>) -> Result<()> {
    if console.is_json {
        let object = version_object("file", version, snapshots).item(version.item);
        return console.object(patch.iter().fold(object, |object, patch| patch.add_to(object)));
    }
    let (id, count) = (console.paint(Style::Number, newest(version, snapshots)), version.snapshots.len());
    let [first, last] =
        [0, count - 1].map(|at| show_time(snapshots[version.snapshots[at] as usize].time.timestamp()));
    console.line(format_args!("{id}  {first}  {last}  {count:9}  {:>10}", size_or_kind(version.item)))?;
    patch.map_or(Ok(()), |patch| patch.print(console))
}
