//! The folders above the snapshots: `by-id`, `by-date` and `latest`.

use crate::format::attrs::Attrs;
use crate::format::{Item, Link, Snapshot};
use crate::fs::Time;
use crate::text::calendar::show_time;
use crate::walk::Entry;
use std::collections::HashMap;

const ROOT: u64 = 1;

/// A folder or a symbolic link above the snapshots.
pub struct TopEntry {
    pub entry: Entry,
    /// What a listing shows.
    pub children: Vec<TopChild>,
    /// What a lookup finds, which includes whole ids.
    pub names: HashMap<Vec<u8>, u64>,
}

pub struct TopChild {
    pub name: Vec<u8>,
    pub inode: u64,
}

pub struct TopFolders {
    /// By inode number, from [`ROOT`] on.
    entries: Vec<TopEntry>,
}

impl TopFolders {
    /// `root_of` gives the inode number of a snapshot's `/`.
    pub fn new(snapshots: &[&Snapshot], root_of: impl Fn(usize) -> u64) -> Self {
        let now = Time::now();
        let mut top = Self { entries: Vec::new() };
        let root = top.add(Item::Dir(Link::default()), now);
        let by_id = top.add(Item::Dir(Link::default()), now);
        let by_date = top.add(Item::Dir(Link::default()), now);
        top.list(root, "by-date", by_date);
        top.list(root, "by-id", by_id);

        let mut uses_of_short_id = HashMap::<_, usize>::new();
        for snapshot in snapshots {
            *uses_of_short_id.entry(snapshot.id.short()).or_default() += 1;
        }
        // As on the command line, one dated in the future is taken only for want of another.
        let newest = snapshots.iter().rposition(|snapshot| !snapshot.is_in_future(now));
        let newest = newest.or(snapshots.len().checked_sub(1));
        let mut uses_of_date = HashMap::<_, usize>::new();
        for (index, snapshot) in snapshots.iter().enumerate() {
            let short_id = snapshot.id.short();
            let whole_id = snapshot.id.to_string();
            let name = if uses_of_short_id[&short_id] == 1 { &short_id } else { &whole_id };
            // The kernel allows a directory one name, so all its others are links.
            let alias = top.add_link(name.clone(), snapshot);
            top.get_mut(by_id).names.insert(whole_id.clone().into(), alias);
            top.list(by_id, name, root_of(index));

            let mut date = show_time(snapshot.time.timestamp()).replace(' ', "T");
            let uses = uses_of_date.entry(date.clone()).or_default();
            *uses += 1;
            if *uses > 1 {
                date = format!("{date}-{uses}");
            }
            let dated = top.add_link(format!("../by-id/{name}"), snapshot);
            top.list(by_date, &date, dated);

            if Some(index) == newest {
                let latest = top.add_link(format!("by-id/{name}"), snapshot);
                top.list(root, "latest", latest);
            }
        }
        top
    }

    /// `None` for what lies in a snapshot.
    pub fn get(&self, inode: u64) -> Option<&TopEntry> {
        self.entries.get(usize::try_from(inode.checked_sub(ROOT)?).ok()?)
    }

    fn get_mut(&mut self, inode: u64) -> &mut TopEntry {
        &mut self.entries[(inode - ROOT) as usize]
    }

    /// Gives the inode number of a new entry, which no folder holds yet.
    fn add(&mut self, item: Item, mtime: Time) -> u64 {
        let attrs = Attrs {
            mode: if item.is_dir() { 0o555 } else { 0o777 },
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            mtime,
            ..Attrs::default()
        };
        let inode = ROOT + self.entries.len() as u64;
        let entry = Entry { name: Vec::new(), item, attrs };
        self.entries.push(TopEntry { entry, children: Vec::new(), names: HashMap::new() });
        inode
    }

    fn add_link(&mut self, target: String, snapshot: &Snapshot) -> u64 {
        self.add(Item::Symlink(target.into()), snapshot.time)
    }

    /// Shows `inode` in `folder`.
    fn list(&mut self, folder: u64, name: &str, inode: u64) {
        let folder = self.get_mut(folder);
        folder.children.push(TopChild { name: name.into(), inode });
        folder.names.insert(name.into(), inode);
    }
}
