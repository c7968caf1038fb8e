//! `dedup cat`

use crate::base::{Error, Monitor, Result};
use crate::browse::{alias, archive};
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::content::FileReader;
use crate::format::Item;
use crate::jobs::choose::{self, NamedSnapshot};
use crate::storage::Access;
use crate::store::{Reader, Store};
use crate::text::escape::{Escaped, EscapedLines};

/// Print a file from a snapshot, or a directory as a tar archive
#[derive(clap::Args)]
#[command(after_help = "\
Only verified bytes are written. A terminal gets control bytes as escapes.

Examples:
  dedup cat latest:/etc/fstab
  dedup cat 3fa2:notes.txt > notes.old      From the current directory
  dedup cat latest:/srv/www --tar | gzip > www.tar.gz")]
pub struct Args {
    /// A snapshot and a path inside it, as `dedup search -l` prints them
    #[arg(value_name = "SNAPSHOT:PATH", value_parser = SnapshotPath::parser())]
    source: SnapshotPath,
    /// Write a tar archive
    #[arg(long)]
    tar: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let filter = self.globs.filter()?;
        let source = self.source.reference()?;
        if self.tar && console.is_terminal {
            return Err(Error::Usage("an archive is not for a terminal; add > FILE.tar, or a pipe".into()));
        }
        if !self.tar && !self.globs.glob.is_empty() {
            return Err(Error::Usage("--glob chooses files for an archive; add --tar".into()));
        }
        let repo = session.open(Access::Shared)?;
        let NamedSnapshot { snapshot, has_doubts } =
            choose::one(&repo, &source, self.snapshots.filter(&[]), session.console)?;
        let store = Store::open(&repo, console)?;
        let reader = &mut Reader::new(&store);
        let path = alias::stored_path(reader, &snapshot, source.path_or_root().to_vec(), console)?;
        let entry = reader.require(&snapshot, &path)?;
        let mut lines = EscapedLines::default();
        let sink = |bytes: &[u8]| {
            console.advance(bytes.len() as u64);
            if console.is_terminal {
                console.write(lines.push(bytes).as_bytes())
            } else {
                console.write(bytes)
            }
        };
        // A bar would be drawn over the pager at the end of a pipe.
        if console.writes_to_file() {
            console.begin("reading");
            if let Item::File(content) = entry.item {
                console.set_total(content.size());
            }
        }
        let name = format!("{}:{}", snapshot.id.short(), Escaped(&path));
        match &entry.item {
            _ if self.tar => archive::write(reader, &path, &entry, &filter, console, sink)?,
            Item::File(content) => match FileReader::new(reader, content.recipe).stream(sink) {
                Err(e) if e.affects_one_item() => {
                    return Err(Error::Unreadable(format!(
                        "cannot read all of {name}: {e}; run `dedup check`"
                    )));
                }
                streamed => streamed?,
            },
            other => return Err(not_a_file(&name, other)),
        }
        console.write(lines.finish().as_bytes())?;
        Ok(Exit::partial_if(has_doubts))
    }
}

fn not_a_file(name: &str, item: &Item) -> Error {
    let what = match item {
        Item::Dir(_) => "directory; name a file in it (see `dedup ls`), or add --tar".into(),
        Item::Symlink(target) => format!("symbolic link to {}; name that instead", Escaped(target)),
        special => format!("{}, which has no content", special.kind()),
    };
    Error::Refused(format!("{name} is a {what}"))
}
