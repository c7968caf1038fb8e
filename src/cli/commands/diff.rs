//! `dedup diff`

use crate::base::{Error, Monitor, Result};
use crate::browse::alias;
use crate::browse::diff::{Change, ChangeVisitor, Diff};
use crate::browse::origin::{self, Origin};
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::patch::Patch;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::format::Snapshot;
use crate::fs::Dir;
use crate::jobs::backup::this_host;
use crate::jobs::choose::{self, NamedPair};
use crate::storage::Access;
use crate::store::{Reader, Store};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use crate::text::units::show_number;
use crate::walk::entry::absent;
use crate::walk::pair::{Side, Sides};
use std::path::{Path, PathBuf};

/// Each change's sign, name and colour, in the order of [`Change`].
const CHANGES: [(char, &str, Style); 5] = [
    ('+', "added", Style::Added),
    ('-', "removed", Style::Removed),
    ('M', "modified", Style::Heading),
    ('T', "retyped", Style::Heading),
    ('U', "metadata", Style::Dim),
];

/// Show what changed between two snapshots, or since one
#[derive(clap::Args)]
#[command(after_help = "\
Signs: + added, - removed, M modified, T of another type, U metadata only.

Examples:
  dedup diff 3fa2 latest
  dedup diff latest                   Against the live files
  dedup diff latest:/etc --patch      With the lines that changed")]
pub struct Args {
    /// The earlier snapshot, and perhaps a path to compare alone
    #[arg(value_name = "SNAPSHOT[:PATH]", value_parser = SnapshotPath::parser())]
    #[arg(
        required = false,
        required_unless_present = "snapshot",
        default_value = "latest",
        hide_default_value = true
    )]
    old: SnapshotPath,
    /// The later one [default: the live files]
    #[arg(value_name = "SNAPSHOT[:PATH]", value_parser = SnapshotPath::parser())]
    new: Option<SnapshotPath>,
    /// Compare with the live files here, as after `backup --as-path`
    #[arg(long, value_name = "PATH", conflicts_with = "new")]
    live: Option<PathBuf>,
    /// Show the changed lines of text files
    #[arg(short, long)]
    patch: bool,
    /// Also list changes of mode, owner, time or extended attributes
    #[arg(long)]
    metadata: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

struct Reporter<'a> {
    console: &'a Console,
    /// The names of the two sides, if patches are wanted.
    labels: Option<[&'a str; 2]>,
    counts: [u64; CHANGES.len()],
    errors: u64,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let (console, filter, is_live) = (session.console, self.globs.filter()?, self.new.is_none());
        let old_source = self.old.reference()?;
        let new_source = self.new.as_ref().unwrap_or(&self.old).reference()?;
        let old_path = old_source.path_beside(&new_source).to_vec();
        let new_path = new_source.path_beside(&old_source).to_vec();
        let has_two_paths = old_path != new_path;
        let repo = session.open(Access::Shared)?;
        let NamedPair { old, new, has_doubts } =
            choose::pair(&repo, &old_source, &new_source, self.snapshots.filter(&[]), console)?;
        let store = Store::open(&repo, console)?;
        let labels = [old.id.short(), if is_live { "live".into() } else { new.id.short() }];
        let labels = self.patch.then_some([&*labels[0], &*labels[1]]);
        let mut reporter = Reporter { console, labels, counts: Default::default(), errors: 0 };
        let mut diff = Diff {
            reader: &mut Reader::new(&store),
            filter: &filter,
            with_metadata: self.metadata,
            skipped: crate::source::live::own_directories(&repo)
                .iter()
                .map(|own| (own.device, own.inode))
                .collect(),
            monitor: console,
            visitor: &mut reporter,
        };
        let old_path = alias::stored_path(diff.reader, &old, old_path, console)?;
        console.begin_listing("comparing");
        let is_known = if let Some(place) = &self.live {
            against_place(&mut diff, &old, &old_path, place)?;
            true
        } else if is_live {
            against_sources(&mut diff, &old, &old_path)?
        } else {
            let new_path = alias::stored_path(diff.reader, &new, new_path, console)?;
            let was = stored_side(diff.reader, &old, &old_path)?;
            let is = stored_side(diff.reader, &new, &new_path)?;
            // Of two paths, one that is missing was mistyped, and was not added or removed.
            match (&was, &is) {
                (None, _) if has_two_paths => return Err(absent(&old, &old_path)),
                (_, None) if has_two_paths => return Err(absent(&new, &new_path)),
                _ => diff.between(Sides { old: was.as_ref(), new: is.as_ref() })?,
            }
            was.is_some() || is.is_some()
        };
        if !is_known {
            return Err(absent(&old, &old_path));
        }
        reporter.finish()?;
        Ok(Exit::partial_if(reporter.errors > 0 || has_doubts))
    }
}

fn stored_side(reader: &mut Reader, snapshot: &Snapshot, path: &[u8]) -> Result<Option<Side<'static>>> {
    Ok(reader.resolve(snapshot, path)?.map(|entry| Side::stored(SharedPath::new(path), entry)))
}

/// Compares with the live files at the stored paths. Returns false if neither side has `scope`.
fn against_sources(diff: &mut Diff<Reporter>, snapshot: &Snapshot, scope: &[u8]) -> Result<bool> {
    if snapshot.host != this_host() {
        diff.monitor
            .note(&format!("the snapshot is from another host, {}", Escaped(snapshot.host.as_bytes())));
    }
    if diff.reader.resolve(snapshot, scope)?.is_none() && path::as_path(scope).symlink_metadata().is_err() {
        return Ok(false);
    }
    let advice = "name the live files with --live PATH";
    match origin::of(diff.reader, snapshot)? {
        Origin::InPlace => {}
        Origin::Unknown => diff.monitor.warn(&format!(
            "snapshot {} may not come from {}; if it was made with --as-path or from a stream, {advice}",
            snapshot.id.short(),
            Escaped(&snapshot.paths[0])
        )),
        Origin::Elsewhere => {
            return Err(Error::Refused(format!(
                "snapshot {} was made with --as-path or from a stream, and does not record where {} came from; \
                 {advice}",
                snapshot.id.short(),
                Escaped(&snapshot.paths[0])
            )));
        }
    }
    diff.against_live(snapshot, scope)
}

/// Compares `scope` with the live files at `place`. Without a path, the scope is the lone source.
fn against_place(diff: &mut Diff<Reporter>, snapshot: &Snapshot, scope: &[u8], place: &Path) -> Result<()> {
    let scope = match (&snapshot.paths[..], scope) {
        ([source], b"/") => source,
        (_, b"/") => {
            return Err(Error::Usage("the snapshot has several sources; name one as SNAPSHOT:PATH".into()));
        }
        _ => scope,
    };
    let was = stored_side(diff.reader, snapshot, scope)?.ok_or_else(|| absent(snapshot, scope))?;
    let whole = path::absolute(place)?;
    // A final slash follows a link to a directory.
    let name =
        if was.entry.item.is_dir() && place.is_dir() { path::join(&whole, b"") } else { whole.clone() };
    let Some(is) = Side::live(SharedPath::new(&whole), &Dir::CURRENT, name)? else {
        return Err(Error::Failed(format!("{} does not exist; check the path", Escaped(&whole))));
    };
    diff.between(Sides { old: Some(&was), new: Some(&is) })
}

impl Reporter<'_> {
    fn finish(&self) -> Result<()> {
        let counts = CHANGES.iter().map(|(_, name, _)| name).zip(self.counts);
        if self.console.is_json {
            let object =
                counts.fold(Object::new("summary"), |object, (name, count)| object.with(name, count));
            return self.console.summary(object.with("errors", self.errors), "");
        }
        let counts = counts.chain([(&"not compared", self.errors)]).filter(|&(_, count)| count > 0);
        let parts: Vec<_> = counts.map(|(name, count)| format!("{} {name}", show_number(count))).collect();
        self.console.finish()?;
        self.console.note(&if parts.is_empty() { "no differences".into() } else { parts.join(", ") });
        Ok(())
    }
}

impl ChangeVisitor for Reporter<'_> {
    fn change(&mut self, reader: &mut Reader, change: Change, sides: Sides) -> Result<()> {
        let (console, (sign, name, style), side) = (self.console, CHANGES[change as usize], sides.newest());
        self.counts[change as usize] += 1;
        let path = side.path.to_vec();
        let labels = self.labels.filter(|_| change != Change::Metadata);
        // The change is listed even if its lines cannot be read.
        let patch = labels.map(|labels| Patch::new(reader, sides, labels)).transpose();
        let readable = patch.as_ref().ok().and_then(Option::as_ref);
        if console.is_json {
            let size = |side: Option<&Side>| side.map(|side| side.entry.item.size());
            let object = Object::new("change").with("change", name).bytes("path", &path);
            let object = object.with("kind", side.entry.item.kind());
            let object = object.with("old_size", size(sides.old)).with("new_size", size(sides.new));
            console.object(readable.into_iter().fold(object, |object, patch| patch.add_to(object)))?;
        } else {
            let end = if side.entry.item.is_dir() && path != b"/" { "/\n" } else { "\n" };
            // Among patches, a name with a newline could pass for a line of one.
            let escaped = self.labels.map(|_| Escaped(&path).to_string().into_bytes().into());
            let path = escaped.unwrap_or_else(|| console.safe(&path));
            console.write(&[console.paint(style, sign).as_bytes(), b" ", &path, end.as_bytes()].concat())?;
            readable.map_or(Ok(()), |patch| patch.print(console))?;
        }
        patch.map(drop).or_else(|e| if e.is_local() { self.fail(&side.path, e) } else { Err(e) })
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        self.errors += 1;
        self.console.unreadable(&path.to_vec(), error);
        Ok(())
    }
}
