//! The folders above the snapshots: `by-id`, `by-date` and `latest`.

use crate::format::attrs::Attrs;
use crate::format::{Item, Link, Snapshot};
use crate::fs::Time;
use crate::text::calendar::show_time;
use crate::walk::Entry;
use std::collections::HashMap;

pub const ROOT: u64 = 1;

pub struct Node {
    pub entry: Entry,
    /// What a listing shows.
    pub children: Vec<(Vec<u8>, u64)>,
    /// What a lookup finds, which includes whole ids.
    pub names: HashMap<Vec<u8>, u64>,
}

/// The nodes, by inode number from [`ROOT`] on.
pub struct Top(Vec<Node>);

impl Top {
    /// `root_of` gives the inode number of a snapshot's `/`.
    pub fn new(snapshots: &[&Snapshot], root_of: impl Fn(usize) -> u64) -> Self {
        let (mut top, now, folder) = (Self(Vec::new()), Time::now(), Item::Dir(Link::default()));
        let [_, by_id, by_date] = [(); 3].map(|()| top.add(folder.clone(), now));
        top.list(ROOT, "by-date", by_date);
        top.list(ROOT, "by-id", by_id);
        let mut shorts = HashMap::<_, usize>::new();
        snapshots.iter().for_each(|snapshot| *shorts.entry(snapshot.id.short()).or_default() += 1);
        // As on the command line, one dated in the future is taken only for want of another.
        let newest = snapshots.iter().rposition(|snapshot| !snapshot.is_in_future(now));
        let newest = newest.or(snapshots.len().checked_sub(1));
        let mut dates = HashMap::<_, usize>::new();
        for (index, snapshot) in snapshots.iter().enumerate() {
            let (short, whole) = (snapshot.id.short(), snapshot.id.to_string());
            let name = if shorts[&short] == 1 { &short } else { &whole };
            let mut link =
                |prefix: &str| top.add(Item::Symlink(format!("{prefix}{name}").into()), snapshot.time);
            let (alias, dated) = (link(""), link("../by-id/"));
            if Some(index) == newest {
                let latest = link("by-id/");
                top.list(ROOT, "latest", latest);
            }
            top.node(by_id).names.insert(whole.clone().into(), alias);
            top.list(by_id, name, root_of(index));
            let date = show_time(snapshot.time.timestamp()).replace(' ', "T");
            match *dates.entry(date.clone()).and_modify(|count| *count += 1).or_insert(1) {
                1 => top.list(by_date, &date, dated),
                count => top.list(by_date, &format!("{date}-{count}"), dated),
            }
        }
        top
    }

    pub fn get(&self, inode: u64) -> Option<&Node> {
        self.0.get(usize::try_from(inode.checked_sub(ROOT)?).ok()?)
    }

    fn node(&mut self, inode: u64) -> &mut Node {
        &mut self.0[(inode - ROOT) as usize]
    }

    fn add(&mut self, item: Item, mtime: Time) -> u64 {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let attrs =
            Attrs { mode: if item.is_dir() { 0o555 } else { 0o777 }, uid, gid, mtime, ..Attrs::default() };
        let entry = Entry { name: Vec::new(), item, attrs };
        self.0.push(Node { entry, children: Vec::new(), names: HashMap::new() });
        self.0.len() as u64
    }

    fn list(&mut self, folder: u64, name: &str, inode: u64) {
        let folder = self.node(folder);
        folder.children.push((name.into(), inode));
        folder.names.insert(name.into(), inode);
    }
}
