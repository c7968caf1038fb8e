//! `dedup diff`

use crate::base::{Error, Monitor, Result};
use crate::browse::diff::{ChangeKind, ChangeVisitor};
use crate::cli::output::change;
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::patch::{PatchLabels, TextPatch};
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::jobs::diff::{Comparison, ComparisonVisitor, DiffRequest, NewSide};
use crate::storage::Access;
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::text::shared_path::SharedPath;
use crate::text::units::{show_number, show_size};
use crate::walk::pair::Sides;
use std::path::PathBuf;

/// Show what changed between two snapshots, or since one
#[derive(clap::Args)]
#[command(after_help = "\
Signs: + added, - removed, M modified, T of another type, U metadata only.

Examples:
  dedup diff 3fa2 latest
  dedup diff latest~1 latest --stat   With the sizes that changed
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
    /// Show by how much each file grew or shrank, and the totals
    #[arg(long)]
    stat: bool,
    /// Also list changes of mode, owner, time or extended attributes
    #[arg(long)]
    metadata: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let request = DiffRequest {
            paths: self.globs.filter()?,
            old: self.old.reference()?,
            new: match (self.new, self.live) {
                (Some(new), _) => NewSide::Snapshot(new.reference()?),
                (None, Some(place)) => NewSide::LiveAt(place),
                (None, None) => NewSide::LiveSources,
            },
            snapshots: self.snapshots.filter(&[]),
            with_metadata: self.metadata,
        };
        let repo = session.open(Access::Shared)?;
        let comparison = Comparison::new(&repo, &request, console)?;
        let labels = PatchLabels {
            old: comparison.old_id().short(),
            new: comparison.new_id().map_or("live".into(), |id| id.short()),
        };
        let mut printer =
            ChangePrinter::new(console, self.patch.then_some(labels), self.stat.then(SizeTotals::default));
        comparison.run(&repo, &mut printer, console)?;
        printer.print_summary()?;
        Ok(Exit::partial_if(printer.errors > 0 || comparison.has_doubts()))
    }
}

/// How one kind of change is shown, and how often it has been seen.
struct ChangeCount {
    kind: ChangeKind,
    sign: char,
    style: Style,
    count: u64,
}

/// By how much the files grew and shrank. One that is missing on a side has no bytes there.
#[derive(Default)]
struct SizeTotals {
    grown_bytes: u64,
    shrunk_bytes: u64,
}

impl SizeTotals {
    /// Counts one change, and gives its column.
    fn add(&mut self, sides: Sides) -> String {
        let old = sides.old.map_or(0, |side| side.entry.item.size());
        let new = sides.new.map_or(0, |side| side.entry.item.size());
        self.grown_bytes = self.grown_bytes.saturating_add(new.saturating_sub(old));
        self.shrunk_bytes = self.shrunk_bytes.saturating_add(old.saturating_sub(new));
        let has_no_size = old == new && sides.has_dir();
        format!("{:>11}  ", if has_no_size { String::new() } else { show_growth(old, new) })
    }
}

fn show_growth(old: u64, new: u64) -> String {
    let sign = if new < old { '-' } else { '+' };
    format!("{sign}{}", show_size(old.abs_diff(new)))
}

struct ChangePrinter<'a> {
    console: &'a Console,
    /// Present if patches are wanted.
    labels: Option<PatchLabels>,
    /// Present if sizes are wanted.
    sizes: Option<SizeTotals>,
    /// In the order of the summary.
    kinds: [ChangeCount; 5],
    errors: u64,
}

impl<'a> ChangePrinter<'a> {
    fn new(console: &'a Console, labels: Option<PatchLabels>, sizes: Option<SizeTotals>) -> Self {
        let unseen = |kind, sign, style| ChangeCount { kind, sign, style, count: 0 };
        let kinds = [
            unseen(ChangeKind::Added, '+', Style::Added),
            unseen(ChangeKind::Removed, '-', Style::Removed),
            unseen(ChangeKind::Modified, 'M', Style::Heading),
            unseen(ChangeKind::Type, 'T', Style::Heading),
            unseen(ChangeKind::Metadata, 'U', Style::Dim),
        ];
        Self { console, labels, sizes, kinds, errors: 0 }
    }

    /// Counts and prints one change.
    fn print(&mut self, kind: ChangeKind, sides: Sides, patch: Option<TextPatch>) -> Result<()> {
        let console = self.console;
        let shown = self.kinds.iter_mut().find(|shown| shown.kind == kind).expect("every kind is listed");
        shown.count += 1;
        let item = &sides.newest().entry.item;
        let path = sides.newest().path.to_vec();
        let size_column = self.sizes.as_mut().map(|sizes| sizes.add(sides)).unwrap_or_default();
        if console.is_json {
            let mut object = change::object(kind, sides);
            if let Some(patch) = patch {
                object = patch.add_to(object);
            }
            return console.object(object);
        }
        let end = if item.is_dir() && path != b"/" { "/\n" } else { "\n" };
        // Among patches, a name with a newline could pass for a line of one.
        let name = if self.labels.is_some() {
            Escaped(&path).to_string().into_bytes().into()
        } else {
            console.safe(&path)
        };
        console.write(
            &[
                console.paint(shown.style, shown.sign).as_bytes(),
                b" ",
                size_column.as_bytes(),
                &name,
                end.as_bytes(),
            ]
            .concat(),
        )?;
        if let Some(patch) = patch {
            patch.print(console)?;
        }
        Ok(())
    }

    fn print_summary(&self) -> Result<()> {
        let mut object = Object::new("summary");
        let mut parts = Vec::new();
        for ChangeCount { kind, count, .. } in &self.kinds {
            let name = change::name(*kind);
            object = object.with(name, count);
            if *count > 0 {
                parts.push(format!("{} {name}", show_number(*count)));
            }
        }
        if self.console.is_json {
            if let Some(sizes) = &self.sizes {
                object =
                    object.with("grown_bytes", sizes.grown_bytes).with("shrunk_bytes", sizes.shrunk_bytes);
            }
            return self.console.json_summary(object.with("errors", self.errors));
        }
        if self.errors > 0 {
            parts.push(format!("{} not compared", show_number(self.errors)));
        }
        let counts = if parts.is_empty() { "no differences".into() } else { parts.join(", ") };
        if let Some(SizeTotals { grown_bytes, shrunk_bytes }) = self.sizes {
            let (grown, shrunk) = (show_size(grown_bytes), show_size(shrunk_bytes));
            let net = show_growth(shrunk_bytes, grown_bytes);
            return self.console.line(format_args!("{counts}; +{grown}, -{shrunk}, {net} in all"));
        }
        self.console.finish()?;
        self.console.note(&counts);
        Ok(())
    }
}

impl ComparisonVisitor for ChangePrinter<'_> {
    fn begin(&mut self) {
        self.console.begin_listing("comparing");
    }
}

impl ChangeVisitor for ChangePrinter<'_> {
    fn change(&mut self, reader: &mut Reader, kind: ChangeKind, sides: Sides) -> Result<()> {
        let patch = match &self.labels {
            Some(labels) if kind != ChangeKind::Metadata => TextPatch::new(reader, sides, labels),
            _ => return self.print(kind, sides, None),
        };
        match patch {
            Ok(patch) => self.print(kind, sides, Some(patch)),
            Err(e) => {
                // The change is listed even if its lines cannot be read.
                self.print(kind, sides, None)?;
                if e.affects_one_item() { self.fail(&sides.newest().path, e) } else { Err(e) }
            }
        }
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        self.errors += 1;
        self.console.unreadable(&path.to_vec(), error);
        Ok(())
    }
}
