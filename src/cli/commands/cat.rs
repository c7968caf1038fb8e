//! `dedup cat`

use crate::base::{Error, Monitor, Result};
use crate::browse::{alias, archive, inside};
use crate::cli::output::exit::Exit;
use crate::cli::output::unopened;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::content::FileReader;
use crate::extract::MemberChoice;
use crate::format::{Item, Snapshot};
use crate::jobs::choose::{self, NamedSnapshot};
use crate::storage::Access;
use crate::store::{Reader, Store};
use crate::text::escape::{Escaped, EscapedLines};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

/// Print a file from a snapshot, or a directory as a tar archive
#[derive(clap::Args)]
#[command(after_help = "\
Only verified bytes are written. A terminal gets control bytes as escapes.

Examples:
  dedup cat latest:/etc/fstab
  dedup cat 3fa2:notes.txt > notes.old      From the current directory
  dedup cat latest:lease.pdf --text
  dedup cat latest:old.zip --member docs/plan.odt > plan.odt
  dedup cat latest:/srv/www --tar | gzip > www.tar.gz")]
pub struct Args {
    /// A snapshot and a path inside it, as `dedup search -l` prints them
    #[arg(value_name = "SNAPSHOT:PATH", value_parser = SnapshotPath::parser())]
    source: SnapshotPath,
    /// Write a tar archive
    #[arg(long)]
    tar: bool,
    /// Print this member of an archive or a mail, named as `dedup search -z` names it
    #[arg(long, value_name = "NAME", conflicts_with = "tar")]
    member: Option<OsString>,
    /// Print the text that `dedup search -z` searches
    #[arg(long, conflicts_with = "tar")]
    text: bool,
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
        refuse_pasted_member(reader, &snapshot, &path)?;
        let entry = reader.require(&snapshot, &path)?;
        let mut lines = EscapedLines::default();
        let choice = self.member_choice();
        let mut sink = |bytes: &[u8]| {
            if choice.is_none() {
                console.advance(bytes.len() as u64);
            }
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
        let mut omissions = None;
        match (&entry.item, choice) {
            _ if self.tar => archive::write(reader, &path, &entry, &filter, console, sink)?,
            (Item::File(content), None) => {
                FileReader::new(reader, content.recipe).stream(sink).map_err(|e| unreadable(&name, e))?;
            }
            (Item::File(content), Some(choice)) => {
                let written = inside::write(reader, content.recipe, choice, console, &mut sink);
                omissions = Some(written.map_err(|e| unreadable(&name, e))?);
            }
            (other, _) => return Err(not_a_file(&name, other)),
        }
        console.write(lines.finish().as_bytes())?;
        let Some(omissions) = omissions else { return Ok(Exit::partial_if(has_doubts)) };
        for part in &omissions.unopened {
            let text = format!("cannot open {}", unopened::describe(&name, part));
            if !omissions.has_output {
                return Err(Error::Failed(text));
            }
            console.warn(&text);
        }
        Ok(Exit::partial_if(has_doubts || !omissions.unopened.is_empty()))
    }

    /// `None` if the stored bytes are wanted.
    fn member_choice(&self) -> Option<MemberChoice<'_>> {
        match &self.member {
            Some(name) if self.text => Some(MemberChoice::TextOf(name.as_bytes())),
            Some(name) => Some(MemberChoice::BytesOf(name.as_bytes())),
            None => self.text.then_some(MemberChoice::All),
        }
    }
}

/// A search shows a member as `PATH{MEMBER}`, which people then paste. Names of files may have braces too.
fn refuse_pasted_member(reader: &mut Reader, snapshot: &Snapshot, path: &[u8]) -> Result<()> {
    if !path.ends_with(b"}") || reader.resolve(snapshot, path)?.is_some() {
        return Ok(());
    }
    for brace in memchr::memchr_iter(b'{', path) {
        let file = &path[..brace];
        if reader.resolve(snapshot, file)?.is_some_and(|entry| matches!(entry.item, Item::File(_))) {
            return Err(Error::Usage(format!(
                "the braces name a member; give {}:{} alone, and what is between them to --member",
                snapshot.id.short(),
                Escaped(file)
            )));
        }
    }
    Ok(())
}

fn unreadable(name: &str, error: Error) -> Error {
    if !error.affects_one_item() {
        return error;
    }
    Error::Unreadable(format!("cannot read all of {name}: {error}; run `dedup check`"))
}

fn not_a_file(name: &str, item: &Item) -> Error {
    let what = match item {
        Item::Dir(_) => "directory; name a file in it (see `dedup ls`), or add --tar".into(),
        Item::Symlink(target) => format!("symbolic link to {}; name that instead", Escaped(target)),
        special => format!("{}, which has no content", special.kind()),
    };
    Error::Refused(format!("{name} is a {what}"))
}
