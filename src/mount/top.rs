//! The folders above the snapshots: `by-id`, `by-date`, `by-host` and `latest`.

use crate::format::attrs::Attrs;
use crate::format::{Item, Link, Snapshot};
use crate::fs::Time;
use crate::text::calendar::show_time;
use crate::walk::Entry;
use std::collections::{BTreeMap, HashMap};

const ROOT: u64 = 1;
/// The longest name that programs expect of a folder.
const MAX_NAME_LEN: usize = 255;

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

/// A snapshot, and the way to it from the top of the mount.
struct SnapshotLink<'a> {
    snapshot: &'a Snapshot,
    target: String,
}

/// A host may be called anything. What a folder's name cannot hold is written as in a URL.
fn folder_name(host: &str) -> String {
    let name = match host {
        "" => "%".into(),
        "." | ".." => host.replace('.', "%2E"),
        _ => host.replace('%', "%25").replace('/', "%2F").replace('\0', "%00"),
    };
    if name.len() <= MAX_NAME_LEN {
        return name;
    }
    let start: String = name.chars().take(40).collect();
    format!("{start}%-{}", blake3::hash(host.as_bytes()).to_hex())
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
        let mut links = Vec::new();
        for (index, &snapshot) in snapshots.iter().enumerate() {
            let short_id = snapshot.id.short();
            let whole_id = snapshot.id.to_string();
            let name = if uses_of_short_id[&short_id] == 1 { &short_id } else { &whole_id };
            // The kernel allows a directory one name, so all its others are links.
            let alias = top.add_link(name.clone(), snapshot);
            top.get_mut(by_id).names.insert(whole_id.clone().into(), alias);
            top.list(by_id, name, root_of(index));
            links.push(SnapshotLink { snapshot, target: format!("by-id/{name}") });
        }
        top.list_by_date(by_date, "../", &links);
        top.list_latest(root, "", &links, now);
        top.list_by_host(links, now);
        top
    }

    /// `up` leads from `folder` to the top of the mount.
    fn list_by_date(&mut self, folder: u64, up: &str, links: &[SnapshotLink]) {
        let mut uses_of_date = HashMap::<_, usize>::new();
        for SnapshotLink { snapshot, target } in links {
            let mut date = show_time(snapshot.time.timestamp()).replace(' ', "T");
            let uses = uses_of_date.entry(date.clone()).or_default();
            *uses += 1;
            if *uses > 1 {
                date = format!("{date}-{uses}");
            }
            let dated = self.add_link(format!("{up}{target}"), snapshot);
            self.list(folder, &date, dated);
        }
    }

    fn list_latest(&mut self, folder: u64, up: &str, links: &[SnapshotLink], now: Time) {
        // As on the command line, one dated in the future is taken only for want of another.
        let newest = links.iter().rfind(|link| !link.snapshot.is_in_future(now));
        if let Some(SnapshotLink { snapshot, target }) = newest.or(links.last()) {
            let latest = self.add_link(format!("{up}{target}"), snapshot);
            self.list(folder, "latest", latest);
        }
    }

    fn list_by_host(&mut self, links: Vec<SnapshotLink>, now: Time) {
        let mut hosts = BTreeMap::<_, Vec<_>>::new();
        for link in links {
            hosts.entry(folder_name(&link.snapshot.host)).or_default().push(link);
        }
        let by_host = self.add(Item::Dir(Link::default()), now);
        if hosts.len() > 1 {
            self.list(ROOT, "by-host", by_host);
        } else {
            // It is not worth showing, but a script's path must not depend on the number of hosts.
            self.get_mut(ROOT).names.insert("by-host".into(), by_host);
        }
        for (name, links) in hosts {
            let folder = self.add(Item::Dir(Link::default()), now);
            self.list(by_host, &name, folder);
            self.list_by_date(folder, "../../", &links);
            self.list_latest(folder, "../../", &links, now);
        }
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
