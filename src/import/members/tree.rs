//! Walks sorted members as the tree that extracting them in their order would leave.
//!
//! The last member of a name wins. One that is no directory also takes away all that came before it
//! below that name. Whatever comes after it there is refused, so nothing is written through a link.

use super::fail;
use super::member::{Member, MemberKind};
use super::roots::Roots;
use crate::base::{Result, interrupt};
use crate::format::attrs::Attrs;
use crate::format::{Content, Item};
use crate::fs::{Special, Time};
use crate::source::{SavedEntry, SnapshotSink, SourceStep, invented};
use crate::store::sorter::Sorted;
use crate::walk::Entry;

/// A name on the way to the current member.
struct OpenName {
    name: Vec<u8>,
    is_directory: bool,
    /// The members below it with lower numbers than this have been replaced.
    cleared_at: u64,
}

struct MemberTree<'a, 's> {
    sink: &'a mut dyn SnapshotSink<'s>,
    /// `/` is the first, with an empty name.
    open: Vec<OpenName>,
    invented_attrs: Attrs,
    roots: Roots,
}

/// Gives the paths that the members seem to be a backup of.
pub(super) fn walk(
    members: &Sorted<Member>,
    invented_time: Time,
    sink: &mut dyn SnapshotSink,
) -> Result<Vec<Vec<u8>>> {
    let invented_attrs = Attrs { mtime: invented_time, ..invented::directory_attrs() };
    let mut tree = MemberTree { sink, open: Vec::new(), invented_attrs, roots: Roots::default() };
    let mut cursor = members.cursor();
    let mut cleared_at = 0;
    while let Some(member) = cursor.next().transpose()? {
        interrupt::check()?;
        if !matches!(member.kind, MemberKind::Directory) {
            if member.key.names().next().is_none() {
                fail(tree.sink, b"/", "a member that is no directory has no name")?;
                continue;
            }
            cleared_at = member.number;
        }
        if cursor.peek()?.is_none_or(|next| next.key != member.key) {
            tree.place(member, std::mem::take(&mut cleared_at))?;
        }
    }
    if tree.open.is_empty() {
        tree.enter(b"", tree.invented_attrs.clone(), 0)?;
    }
    tree.leave_down_to(0)?;
    Ok(tree.roots.finish())
}

impl MemberTree<'_, '_> {
    /// `member` is the last of its name, and `cleared_at` the last of them that is no directory.
    fn place(&mut self, member: Member, cleared_at: u64) -> Result<()> {
        let mut parents = vec![&b""[..]];
        parents.extend(member.key.names());
        let name = parents.pop().expect("the root is there");
        let shared = self.open.iter().zip(&parents).take_while(|(open, name)| open.name == **name).count();
        self.leave_down_to(shared)?;

        let mut cleared_above = 0;
        if let Some(above) = self.open.last() {
            if member.number < above.cleared_at {
                return Ok(());
            }
            if !above.is_directory {
                return fail(self.sink, &member.key.to_path(), "its path leads through a link or a file");
            }
            cleared_above = above.cleared_at;
        }
        for parent in &parents[shared..] {
            self.enter(parent, self.invented_attrs.clone(), cleared_above)?;
        }
        self.roots.note(&member.key.to_path());

        let mut attrs = Attrs::from(member.attrs);
        let item = match member.kind {
            MemberKind::Directory => return self.enter(name, attrs, cleared_at.max(cleared_above)),
            MemberKind::File { recipe, identity } => Item::File(Content { recipe, identity }),
            MemberKind::Symlink(target) => Item::Symlink(target),
            MemberKind::Fifo => Item::Special(Special::Fifo),
            MemberKind::Socket => Item::Special(Special::Socket),
            MemberKind::CharDevice { major, minor } => Item::Special(Special::CharDevice(major, minor)),
            MemberKind::BlockDevice { major, minor } => Item::Special(Special::BlockDevice(major, minor)),
            MemberKind::HardLink { .. } => unreachable!("the links are resolved"),
        };
        if let Some(inode) = member.inode {
            attrs.inode = inode;
            attrs.volume = Some(0);
        }
        self.open.push(OpenName { name: name.to_vec(), is_directory: false, cleared_at });
        let entry = Entry { name: name.to_vec(), item, attrs };
        self.sink.push(SourceStep::Saved(Box::new(SavedEntry::file(entry))))
    }

    fn enter(&mut self, name: &[u8], attrs: Attrs, cleared_at: u64) -> Result<()> {
        self.open.push(OpenName { name: name.to_vec(), is_directory: true, cleared_at });
        self.sink.push(SourceStep::Enter { name: name.to_vec(), attrs })
    }

    fn leave_down_to(&mut self, depth: usize) -> Result<()> {
        for left in self.open.drain(depth..) {
            if left.is_directory {
                self.sink.push(SourceStep::Leave { id: None })?;
            }
        }
        Ok(())
    }
}
