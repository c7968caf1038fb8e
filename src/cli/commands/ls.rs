//! `dedup ls`

use crate::base::{Error, Result};
use crate::browse::alias;
use crate::browse::list::{List, ListVisitor};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::cli::settings::snapshot_path::SnapshotPath;
use crate::format::Item;
use crate::format::snapshot::OwnerNames;
use crate::fs::Special;
use crate::jobs::choose::{self, NamedSnapshot};
use crate::storage::Access;
use crate::store::{Reader, Store};
use crate::text::calendar::show_time;
use crate::text::shared_path::SharedPath;
use crate::text::units::show_size;
use crate::walk::Entry;

const SET_USER_ID: u32 = 0o4000;
const SET_GROUP_ID: u32 = 0o2000;
const STICKY: u32 = 0o1000;

/// List the files in a snapshot
#[derive(clap::Args)]
#[command(after_help = "\
A whole snapshot is listed to any depth, and a directory only with -R or -g.

Examples:
  dedup ls latest                     Everything
  dedup ls -l 3fa2:/home/me/work      One directory
  dedup ls latest:. -g '*.pdf'        Below the current directory")]
pub struct Args {
    /// An id, a unique prefix or latest; then perhaps a path inside it
    #[arg(value_name = "SNAPSHOT[:PATH]", default_value = "latest", value_parser = SnapshotPath::parser())]
    source: SnapshotPath,
    /// Show the mode, owner, size and time
    #[arg(short, long)]
    long: bool,
    /// List subdirectories too
    #[arg(short = 'R', long)]
    recursive: bool,
    /// End each line with a NUL byte
    #[arg(short = '0', long)]
    null: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

struct EntryPrinter<'a> {
    args: &'a Args,
    console: &'a Console,
    owners: &'a OwnerNames,
    is_partial: bool,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let filter = self.globs.filter()?;
        let source = self.source.reference()?;
        let repo = session.open(Access::Shared)?;
        let NamedSnapshot { snapshot, has_doubts } =
            choose::one(&repo, &source, self.snapshots.filter(&[]), session.console)?;
        let store = Store::open(&repo, session.console)?;
        let reader = &mut Reader::new(&store);
        let path = alias::stored_path(reader, &snapshot, source.path_or_root().to_vec(), session.console)?;
        let top = reader.require(&snapshot, &path)?;
        let is_recursive = self.recursive || source.path.is_none() || !self.globs.glob.is_empty();
        let mut printer = EntryPrinter {
            args: &self,
            console: session.console,
            owners: &snapshot.owners,
            is_partial: has_doubts,
        };
        List { reader, filter: &filter, is_recursive, visitor: &mut printer }.run(&path, &top)?;
        Ok(Exit::partial_if(printer.is_partial))
    }
}

impl ListVisitor for EntryPrinter<'_> {
    fn visit(&mut self, _: &mut Reader, path: &SharedPath, entry: &Entry) -> Result<()> {
        let console = self.console;
        let Entry { item, attrs, .. } = entry;
        let path = &path.to_vec();
        if console.is_json {
            let object = Object::new("entry").bytes("path", path).item(item).with("mode", attrs.mode);
            return console.object(
                object
                    .with("uid", attrs.uid)
                    .with("gid", attrs.gid)
                    .time("mtime", attrs.mtime)
                    .with("user", self.owners.users.get(&attrs.uid))
                    .with("group", self.owners.groups.get(&attrs.gid)),
            );
        }
        let mut line = Vec::new();
        if self.args.long {
            let size = if console.is_terminal { show_size(item.size()) } else { item.size().to_string() };
            let mode = show_mode(entry);
            let time = show_time(attrs.mtime.timestamp());
            line = format!("{mode} {:4} {:4} {size:>10} {time} ", attrs.uid, attrs.gid).into();
        }
        line.extend_from_slice(&console.safe(path));
        if self.args.long
            && let Item::Symlink(target) = item
        {
            line.extend([b" -> ", &*console.safe(target)].concat());
        }
        line.push(if self.args.null { 0 } else { b'\n' });
        console.write(&line)
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        self.is_partial = true;
        self.console.unreadable(&path.to_vec(), error);
        Ok(())
    }
}

/// As in `drwxr-x--T`.
fn show_mode(entry: &Entry) -> String {
    let mut text = String::from(match entry.item {
        Item::File(_) => '-',
        Item::Dir(_) => 'd',
        Item::Symlink(_) => 'l',
        Item::Special(Special::Fifo) => 'p',
        Item::Special(Special::Socket) => 's',
        Item::Special(Special::CharDevice(..)) => 'c',
        Item::Special(Special::BlockDevice(..)) => 'b',
    });
    let mode = entry.attrs.mode;
    text.extend(permission_letters(mode >> 6, mode & SET_USER_ID != 0, 's'));
    text.extend(permission_letters(mode >> 3, mode & SET_GROUP_ID != 0, 's'));
    text.extend(permission_letters(mode, mode & STICKY != 0, 't'));
    text
}

/// The `rwx` of the lowest three `bits`. A special bit takes the place of the `x`, as a capital if there is none.
fn permission_letters(bits: u32, is_special: bool, special: char) -> [char; 3] {
    let read = if bits & 0o4 != 0 { 'r' } else { '-' };
    let write = if bits & 0o2 != 0 { 'w' } else { '-' };
    let execute = match (bits & 0o1 != 0, is_special) {
        (true, true) => special,
        (false, true) => special.to_ascii_uppercase(),
        (true, false) => 'x',
        (false, false) => '-',
    };
    [read, write, execute]
}
