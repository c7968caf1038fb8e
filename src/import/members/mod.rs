//! Makes a tree of the members of an archive, which may come in any order, or twice.
//!
//! A [`MemberList`] stores the bytes of each member as they come, and keeps a [`Member`] in a sorter, so
//! that their number does not matter. At the end, [`links`] gives each hard link the file that it
//! meant, and [`tree`] walks the sorted members as extracting them would have left them.

pub mod acl;
mod links;
mod member;
pub mod read_ahead;
pub mod roots;
mod tree;

pub use member::{Member, MemberAttrs, MemberKind, stored_path};

use crate::base::{Result, interrupt, memory};
use crate::format::Content;
use crate::format::snapshot::OwnerNames;
use crate::fs::Time;
use crate::source::{ByteStream, NextBytes, OwnerIds, ReadError, SmallFile, SnapshotSink, SourceStep};
use crate::store::Resources;
use crate::store::sorter::Sorter;
use crate::text::shared_path::SharedPath;
use links::LinkRequest;
use std::collections::BTreeMap;
use std::io;

/// No system has more users, or more groups, among its files.
const MAX_OWNER_NAMES: usize = 100_000;

pub struct MemberList<'a, 's> {
    sink: &'a mut dyn SnapshotSink<'s>,
    resources: &'a Resources,
    members: Sorter<Member>,
    links: Sorter<LinkRequest>,
    count: u64,
    /// Small files wait until there are enough for all cores. The two lists are in step.
    waiting_members: Vec<Member>,
    waiting_files: Vec<SmallFile>,
    waiting_size: usize,
    owners: OwnerNames,
}

/// What is known of an archive once it has been read.
pub struct ArchiveFacts {
    /// The stored paths that it seems to be a backup of.
    pub roots: Vec<Vec<u8>>,
    owners: OwnerNames,
}

impl ArchiveFacts {
    pub fn owner_names(&self, ids: &OwnerIds) -> OwnerNames {
        let mut names = self.owners.clone();
        names.users.retain(|id, _| ids.users.contains(id));
        names.groups.retain(|id, _| ids.groups.contains(id));
        names
    }
}

impl<'a, 's> MemberList<'a, 's> {
    pub fn new(sink: &'a mut dyn SnapshotSink<'s>, resources: &'a Resources) -> Self {
        Self {
            sink,
            resources,
            members: Sorter::with_share(resources, memory::ARCHIVE_MEMBERS),
            links: Sorter::with_share(resources, memory::ARCHIVE_MEMBERS),
            count: 0,
            waiting_members: Vec::new(),
            waiting_files: Vec::new(),
            waiting_size: 0,
            owners: OwnerNames::default(),
        }
    }

    /// Adds anything but a regular file with bytes. `path` comes from [`stored_path`].
    pub fn add(&mut self, path: Vec<u8>, kind: MemberKind, attrs: MemberAttrs) -> Result<()> {
        interrupt::check()?;
        let member = self.next_member(path, kind, attrs);
        links::file(member, &mut self.members, &mut self.links)
    }

    /// Adds a regular file, unless its bytes cannot be read.
    pub fn add_file(
        &mut self,
        path: &[u8],
        attrs: MemberAttrs,
        bytes: &mut dyn ByteStream,
    ) -> Result<(), ReadError> {
        interrupt::check()?;
        let Some(size) = bytes.dense_size().filter(|&size| size <= SmallFile::MAX_SIZE) else {
            self.store_waiting()?;
            let content = self.sink.store(path, bytes)?;
            return Ok(self.add(path.to_vec(), MemberKind::file(content), attrs)?);
        };
        let bytes = read_whole(bytes, size as usize)?;
        let member = self.next_member(path.to_vec(), MemberKind::file(Content::default()), attrs);
        self.waiting_size += size_of::<Member>() + member.memory() + path.len() + bytes.len();
        self.waiting_members.push(member);
        self.waiting_files.push(SmallFile { path: path.to_vec(), bytes });
        if self.waiting_size >= self.resources.share(memory::ARCHIVE_BYTES) {
            self.store_waiting()?;
        }
        Ok(())
    }

    /// Notes what the archive calls the owners of a member. An empty name is none.
    pub fn name_owners(&mut self, attrs: &MemberAttrs, user: &[u8], group: &[u8]) {
        note_name(&mut self.owners.users, attrs.uid, user);
        note_name(&mut self.owners.groups, attrs.gid, group);
    }

    /// Reports a member that is left out, which makes the snapshot incomplete.
    pub fn fail(&mut self, path: &[u8], why: impl ToString) -> Result<()> {
        fail(self.sink, path, why)
    }

    pub fn warn_of_lost_xattrs(&mut self, path: &[u8], why: &str) -> Result<()> {
        self.sink
            .push(SourceStep::WithoutXattrs { path: SharedPath::new(path), error: io::Error::other(why) })
    }

    /// Gives the sink the whole tree. Directories that the archive lacks get the time `invented_time`.
    pub fn finish(mut self, invented_time: Time) -> Result<ArchiveFacts> {
        self.store_waiting()?;
        let members = links::resolve(self.members, self.links, self.resources, self.sink)?;
        let roots = tree::walk(&members, invented_time, self.sink)?;
        Ok(ArchiveFacts { roots, owners: self.owners })
    }

    fn next_member(&mut self, path: Vec<u8>, kind: MemberKind, attrs: MemberAttrs) -> Member {
        self.count += 1;
        Member::new(path, self.count, kind, attrs)
    }

    fn store_waiting(&mut self) -> Result<()> {
        if self.waiting_files.is_empty() {
            return Ok(());
        }
        let contents = self.sink.store_small(&self.waiting_files)?;
        for (member, content) in self.waiting_members.drain(..).zip(contents) {
            self.members.push(Member { kind: MemberKind::file(content), ..member })?;
        }
        self.waiting_files.clear();
        self.waiting_size = 0;
        Ok(())
    }
}

fn fail(sink: &mut dyn SnapshotSink, path: &[u8], why: impl ToString) -> Result<()> {
    sink.push(SourceStep::Failed { path: SharedPath::new(path), error: io::Error::other(why.to_string()) })
}

fn note_name(names: &mut BTreeMap<u32, String>, id: u32, name: &[u8]) {
    if !name.is_empty() && names.len() < MAX_OWNER_NAMES {
        names.entry(id).or_insert_with(|| String::from_utf8_lossy(name).into());
    }
}

fn read_whole(stream: &mut dyn ByteStream, size: usize) -> Result<Vec<u8>, ReadError> {
    let mut bytes = vec![0; size];
    let mut filled = 0;
    while filled < size {
        let NextBytes::Data(len) = stream.read(&mut bytes[filled..])? else {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        };
        filled += len;
    }
    Ok(bytes)
}
