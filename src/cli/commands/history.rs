//! `dedup history`

use crate::base::{Error, Monitor, Result};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::hosts::show_hosts;
use crate::cli::output::patch::{PatchLabels, TextPatch};
use crate::cli::output::printer::{newest, version_object};
use crate::cli::output::version::{report_unreadable, size_or_kind};
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::format::Snapshot;
use crate::jobs::choose::{self, SnapshotSelection};
use crate::jobs::history::PathHistory;
use crate::storage::Access;
use crate::store::{Reader, Snapshots, Store};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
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
On a terminal, each host has a history of its own.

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
        let console = session.console;
        let path = path::absolute(&self.path)?;
        let globs = self.globs.filter()?;
        if !globs.selects(&path) && !globs.position(&path, true).is_some_and(|at| at.is_selected) {
            return Err(Error::Refused(format!("--glob leaves out {}", Escaped(&path))));
        }
        let repo = session.open(Access::Shared)?;
        let all = Snapshots::load(&repo)?;
        let SnapshotSelection { snapshots, has_doubts } =
            choose::select(&all, &self.snapshots.filter(&[]), console)?;
        let mut is_partial = has_doubts;
        let store = Store::open(&repo, console)?;
        let reader = &mut Reader::new(&store);
        console.begin("searching");
        let mut unreadable = |directory: &Version, error: Error| {
            is_partial = true;
            report_unreadable(console, directory, &snapshots, &error);
        };
        let history = PathHistory::find(reader, &snapshots, &path, &mut unreadable, console)?;
        console.end();

        if !console.is_json {
            let head =
                format!("SNAPSHOT  {:19}  {:19}  SNAPSHOTS  {:>10}", "FIRST SEEN", "LAST SEEN", "SIZE");
            console.line(console.paint(Style::Dim, head))?;
        }
        let by_host = history.by_host(&snapshots);
        let shows_hosts = all.has_several_hosts();
        // Scripts read JSON and the plain table in a pipe, and count on one entry for each version.
        let joins_hosts = console.is_json || !(console.is_terminal || self.patch);
        if joins_hosts {
            is_partial |= !self.print_versions(console, reader, &history, &snapshots)?;
            if by_host.len() > 1 {
                console.finish()?;
                let hosts = show_hosts(&by_host.keys().copied().collect());
                console
                    .note(&format!("these are the versions of several hosts ({hosts}); choose with --host"));
            }
        }
        for (host, own) in &by_host {
            let host = Escaped(host.as_bytes());
            if shows_hosts && console.is_terminal && !console.is_json {
                console.line(console.paint(Style::Heading, format_args!("[{host}]")))?;
            }
            if !joins_hosts {
                is_partial |= !self.print_versions(console, reader, own, &snapshots)?;
            }
            // What could not be read may still hold the path.
            if !is_partial && let Some(next) = own.gone_from(&snapshots) {
                console.finish()?;
                let time = show_time(next.time.timestamp());
                let place = if shows_hosts { format!("on {host}, ") } else { String::new() };
                console.note(&format!("{place}it is gone from snapshot {} ({time}) on", next.id.short()));
            }
        }
        Ok(Exit::partial_if(is_partial))
    }

    /// Returns whether every patch that was wanted could be made.
    fn print_versions(
        &self,
        console: &Console,
        reader: &mut Reader,
        history: &PathHistory,
        snapshots: &[&Snapshot],
    ) -> Result<bool> {
        let mut is_complete = true;
        let mut previous = None;
        for version in history.versions() {
            let mut patch = None;
            if self.patch {
                match patch_between(reader, previous.as_ref(), &version, snapshots) {
                    Err(e) if e.affects_one_item() => {
                        is_complete = false;
                        console.unreadable(version.path, e);
                    }
                    made => patch = Some(made?),
                }
            }
            print_version(console, &version, snapshots, patch)?;
            previous = Some(version);
        }
        Ok(is_complete)
    }
}

/// The first version has no `old` one, and its patch adds every line.
fn patch_between(
    reader: &mut Reader,
    old: Option<&Version>,
    new: &Version,
    snapshots: &[&Snapshot],
) -> Result<TextPatch> {
    let old_label = match old {
        Some(old) => newest(old, snapshots),
        None => "nothing".into(),
    };
    let labels = PatchLabels { old: old_label, new: newest(new, snapshots) };
    TextPatch::new(reader, Sides { old: old.map(side_of).as_ref(), new: Some(&side_of(new)) }, &labels)
}

fn side_of(version: &Version) -> Side<'static> {
    let entry = Entry { name: Vec::new(), item: version.item.clone(), attrs: Default::default() };
    Side::stored(SharedPath::new(version.path), entry)
}

fn print_version(
    console: &Console,
    version: &Version,
    snapshots: &[&Snapshot],
    patch: Option<TextPatch>,
) -> Result<()> {
    if console.is_json {
        let mut object = version_object("file", version, snapshots).item(version.item);
        if let Some(patch) = patch {
            object = patch.add_to(object);
        }
        return console.object(object);
    }
    let id = console.paint(Style::Number, newest(version, snapshots));
    let count = version.snapshots.len();
    let first = show_time(snapshots[version.snapshots[0] as usize].time.timestamp());
    let last = show_time(snapshots[version.snapshots[count - 1] as usize].time.timestamp());
    console.line(format_args!("{id}  {first}  {last}  {count:9}  {:>10}", size_or_kind(version.item)))?;
    if let Some(patch) = patch {
        patch.print(console)?;
    }
    Ok(())
}
