//! `dedup find`

use crate::base::{Monitor, Result};
use crate::browse::find;
use crate::cli::output::console::{Console, Style};
use crate::cli::output::exit::Exit;
use crate::cli::output::hosts::{holders, show_hosts};
use crate::cli::output::json::Object;
use crate::cli::output::printer::{ListingArgs, lifetime, newest, version_object};
use crate::cli::output::version::{report_unreadable, size_or_kind};
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::format::Snapshot;
use crate::jobs;
use crate::jobs::choose::{self, SnapshotSelection};
use crate::jobs::find::GlobSuggestion;
use crate::storage::Access;
use crate::store::{Reader, Snapshots, Store};
use crate::text::escape::Escaped;
use crate::walk::versions::Version;

/// Find files by name, in every snapshot
#[derive(clap::Args)]
#[command(after_help = "\
A glob matches the end of a path, unless it starts with /, ./ or ../.

Examples:
  dedup find '*.kdbx'
  dedup find -i 'invoice*' --since 2026-01
  dedup find './src/**/*.c'           Below the current directory")]
pub struct Args {
    /// A name or a path, with *, ?, [a-z], {a,b} or **
    #[arg(value_name = "GLOB", required = true)]
    names: Vec<String>,
    /// Match letters in any case
    #[arg(short, long)]
    ignore_case: bool,
    #[command(flatten)]
    listing: ListingArgs,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        // A bad glob is reported before the repository is opened.
        jobs::find::filter(&self.names, self.ignore_case, &[])?;
        let within = self.globs.filter()?;
        let repo = session.open(Access::Shared)?;
        let all = Snapshots::load(&repo)?;
        let SnapshotSelection { snapshots, has_doubts } =
            choose::select(&all, &self.snapshots.filter(&[]), console)?;
        let names = jobs::find::filter(&self.names, self.ignore_case, &snapshots)?;
        let store = Store::open(&repo, console)?;
        let reader = &mut Reader::new(&store);
        let shows_hosts = all.has_several_hosts();
        let mut versions = 0u64;
        let mut errors = 0u64;
        // A terminal gets each path once, as a heading over its versions.
        let mut last_path = Vec::new();
        console.begin_listing("searching");
        find::run(reader, &snapshots, &names, |version, error| {
            let Some(position) = within.position(version.path, version.item.is_dir()) else { return Ok(()) };
            if let Some(error) = error {
                errors += 1;
                report_unreadable(console, version, &snapshots, &error);
            } else if position.is_selected {
                versions += 1;
                if console.is_terminal && !console.is_json && last_path != version.path {
                    last_path = version.path.to_vec();
                    console.line(console.paint(Style::Heading, Escaped(version.path)))?;
                }
                let group = if self.listing.each_snapshot { 1 } else { version.snapshots.len() };
                for held in version.snapshots.chunks(group) {
                    self.print(console, &Version { snapshots: held, ..*version }, &snapshots, shows_hosts)?;
                }
            }
            Ok(())
        })?;
        console.json_summary(Object::new("summary").with("files", versions).with("errors", errors))?;
        if versions == 0 && !console.is_quiet {
            match jobs::find::suggest(reader, &snapshots, &self.names, self.ignore_case, &within)? {
                Some(suggestion) => console.note(&show_suggestion(&suggestion)),
                None if console.is_terminal => console.note("nothing has that name"),
                None => {}
            }
        }
        Ok(Exit::of_search(versions > 0, errors > 0 || has_doubts))
    }

    fn print(
        &self,
        console: &Console,
        version: &Version,
        snapshots: &[&Snapshot],
        shows_hosts: bool,
    ) -> Result<()> {
        let id = newest(version, snapshots);
        if console.is_json {
            console.object(version_object("file", version, snapshots).item(version.item))
        } else if console.is_terminal {
            let id = console.paint(Style::Number, id);
            let dates = console.paint(Style::Dim, lifetime(version, snapshots));
            let mut hosts = String::new();
            if shows_hosts {
                hosts = format!("  [{}]", show_hosts(&holders(version, snapshots)));
            }
            console.line(format_args!("  {id} {:>10}  {dates}{hosts}", size_or_kind(version.item)))
        } else {
            console.write(
                &[id.as_bytes(), b":", version.path, if self.listing.null { b"\0" } else { b"\n" }].concat(),
            )
        }
    }
}

/// The globs are quoted, ready for a shell.
fn show_suggestion(GlobSuggestion { globs, ignores_case, example }: &GlobSuggestion) -> String {
    let flag = if *ignores_case { "-i " } else { "" };
    let quoted: Vec<_> = globs.iter().map(|glob| format!("'{}'", glob.replace('\'', r"'\''"))).collect();
    format!("nothing has that name, but `find {flag}{}` finds {}", quoted.join(" "), Escaped(example))
}
