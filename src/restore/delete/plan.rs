//! Walks the target beside the snapshot, and lists what is to go. It changes nothing, and follows no link.

use super::guard::{DeleteGuard, DeleteRequest};
use crate::base::{Error, IoContext, Result, interrupt, unless_damaged};
use crate::content::matches_live_file;
use crate::format::tree::MAX_DEPTH;
use crate::format::{Item, Link, Snapshot, Tree};
use crate::fs::mounts::mount_id;
use crate::fs::{Dir, ListedName, Status, Type};
use crate::restore::draft_name::is_draft_name;
use crate::restore::names::loose_form;
use crate::restore::target::UNFINISHED;
use crate::restore::{RestoreContext, walk};
use crate::store::Reader;
use crate::text::glob::Position;
use crate::text::path;
use crate::text::shared_path::SharedPath;
use std::collections::HashSet;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

#[derive(Default)]
pub(in crate::restore) struct DeletePlan {
    /// The target, if anything in it is to go.
    pub(super) top: Option<(Dir, Vec<Surplus>)>,
    /// The directories that are to make way for a stored file, by their paths in the target.
    pub cleared: HashSet<Vec<u8>>,
    /// How many paths the snapshot lacks that stay, not counting what is inside them.
    pub spared: u64,
}

/// A name that is to go, or a directory that holds one.
pub(super) struct Surplus {
    pub name: Vec<u8>,
    pub status: Status,
    pub fate: Fate,
    pub inside: Vec<Surplus>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Stays,
    Goes,
    /// A directory that goes, because a stored file needs its name.
    MakesWay,
}

/// Two bind mounts of one disk differ only in the id, and two btrfs subvolumes only in the device.
#[derive(Clone, Copy, PartialEq)]
struct Mount {
    id: u64,
    device: u64,
}

/// A directory of the target, as the walk finds it.
struct VisitedFolder {
    dir: Dir,
    shown: SharedPath,
    position: Position,
    /// See [`DeleteGuard::top_of`]. With `None`, nothing that lies directly in it may go.
    top: Option<usize>,
    mount: Mount,
    depth: usize,
}

struct DeletionPlanner<'a> {
    context: &'a RestoreContext<'a>,
    guard: DeleteGuard<'a>,
    reader: Reader<'a>,
    /// The devices and inodes of what this command depends on.
    in_use: HashSet<(u64, u64)>,
    /// Their last names, which spares a look at every other stored file.
    names_in_use: HashSet<Vec<u8>>,
    /// The stored path of what is being looked at.
    stored: Vec<u8>,
    plan: DeletePlan,
}

impl DeletePlan {
    /// For a restore of the stored path `inside`.
    pub fn make<'a>(
        context: &'a RestoreContext<'a>,
        snapshot: &'a Snapshot,
        inside: &'a [u8],
        request: &'a DeleteRequest,
    ) -> Result<Self> {
        crate::fs::raise_descriptor_limit();
        // Nothing is removed from a target that does not exist.
        let target = context.options.target.canonicalize().unwrap_or_default();
        let mut planner = DeletionPlanner {
            context,
            guard: DeleteGuard::new(snapshot, request, inside, target.as_os_str().as_bytes())?,
            reader: Reader::new(context.store),
            in_use: HashSet::new(),
            names_in_use: HashSet::new(),
            stored: b"/".to_vec(),
            plan: Self::default(),
        };
        for path in &request.in_use {
            planner.note_in_use(path);
        }
        planner.visit_target(snapshot.tree, inside)?;
        Ok(planner.plan)
    }
}

impl DeletionPlanner<'_> {
    /// Notes the links that lead to `path` as well.
    fn note_in_use(&mut self, path: &Path) {
        if let Ok(found) = path.metadata() {
            self.in_use.insert((found.dev(), found.ino()));
        }
        for above in path.ancestors() {
            self.names_in_use.extend(above.file_name().map(|name| name.as_bytes().to_vec()));
            if let Ok(link) = above.symlink_metadata()
                && let Ok(destination) = above.read_link()
                && self.in_use.insert((link.dev(), link.ino()))
            {
                self.note_in_use(&above.with_file_name(destination));
            }
        }
    }

    fn visit_target(&mut self, root: Link, inside: &[u8]) -> Result<()> {
        let options = self.context.options;
        let mut tree = self.reader.tree(root)?;
        let mut top = self.guard.top_of(&self.stored, true, None);
        for name in path::components(inside) {
            let Some(&Item::Dir(link)) = tree.find(name) else { return Ok(()) };
            top = top.filter(|_| !self.guard.was_marked(&self.stored, &tree));
            path::push(&mut self.stored, name);
            top = self.guard.top_of(&self.stored, true, top);
            let Some(next) = unless_damaged(self.reader.tree(link))? else { return Ok(()) };
            tree = next;
        }
        let Some(position) = walk::start(&options.filter, inside, true) else { return Ok(()) };
        if !options.target.is_dir() {
            return Ok(());
        }
        let shown = SharedPath::new(options.target.as_os_str().as_bytes());
        let real = options.target.canonicalize().during("resolve", &shown)?;
        for above in real.ancestors() {
            if above.metadata().is_ok_and(|found| self.in_use.contains(&(found.dev(), found.ino()))) {
                let why = "it lies in the repository, or in a folder of dedup's own";
                return Err(Error::Refused(format!("cannot restore to {shown} with --delete: {why}")));
            }
        }
        let dir = Dir::CURRENT.open_dir(real.as_os_str().as_bytes()).during("open", &shown)?;
        let mount = mount_of(&dir).during("examine", &shown)?;
        let mut folder = VisitedFolder { dir, shown, position, top, mount, depth: 0 };
        let (surplus, _) = self.visit(&mut folder, &tree)?;
        self.plan.top = Some((folder.dir, surplus));
        Ok(())
    }

    /// Gives what is to go in `folder`, and whether that is all that it holds.
    fn visit(&mut self, folder: &mut VisitedFolder, tree: &Tree) -> Result<(Vec<Surplus>, bool)> {
        let names = folder.dir.list().during("read", &folder.shown)?;
        if self.guard.was_marked(&self.stored, tree) || self.guard.is_marked(&folder.dir) {
            folder.top = None;
        }
        let respelled = respelled_names(&folder.dir, &names, tree);
        let mut surplus = Vec::new();
        for ListedName { name, is_dir } in &names {
            interrupt::check()?;
            let item = tree.find(name);
            if let Some(item) = item
                && !is_dir
                && self.names_in_use.contains(name)
            {
                self.check_not_replaced(folder, name, item)?;
            }
            let is_left_to_restore = match item {
                Some(item) => !is_dir && !item.is_dir(),
                None => !respelled.is_empty() && respelled.contains(&loose_form(name)),
            };
            if is_left_to_restore || (folder.depth == 0 && name == UNFINISHED) {
                continue;
            }
            let parent_len = path::push(&mut self.stored, name);
            let found = self.look_at(folder, name, item);
            self.stored.truncate(parent_len);
            match found {
                Ok(found) => surplus.extend(found),
                Err(Error::Io { source, .. }) if source.kind() == ErrorKind::NotFound => {}
                Err(e) => self.context.fail(&folder.shown.join(name), e)?,
            }
        }
        let going = surplus.iter().filter(|each| each.fate != Fate::Stays).count();
        Ok((surplus, going == names.len()))
    }

    /// An older key file in the place of the present one could lock the user out.
    fn check_not_replaced(&mut self, folder: &VisitedFolder, name: &[u8], item: &Item) -> Result<()> {
        let shown = folder.shown.join(name);
        let status = folder.dir.status(name).during("examine", &shown)?;
        let is_restored = self.context.options.filter.step(&folder.position, name, item.is_dir()).is_some();
        if !is_restored || !self.in_use.contains(&(status.device, status.inode)) {
            return Ok(());
        }
        let is_same = match item {
            Item::Symlink(target) => folder.dir.read_link(name).is_ok_and(|found| found == *target),
            Item::File(content) if status.kind == Type::File && status.size == content.size() => {
                let file = folder.dir.open_file(name).during("read", &shown)?;
                matches_live_file(&mut self.reader, content.recipe, &file)?
            }
            _ => false,
        };
        if is_same {
            return Ok(());
        }
        Err(Error::Refused(format!(
            "nothing was changed: {shown} is in use, and the snapshot would replace it; leave it out with --exclude"
        )))
    }

    /// `item` is what the snapshot has under that name.
    fn look_at(
        &mut self,
        parent: &VisitedFolder,
        name: &[u8],
        item: Option<&Item>,
    ) -> Result<Option<Surplus>> {
        let shown = parent.shown.join(name);
        let status = parent.dir.status(name).during("examine", &shown)?;
        let is_dir = status.kind == Type::Dir;
        let filter = &self.context.options.filter;
        let is_restored =
            item.is_some_and(|item| filter.step(&parent.position, name, item.is_dir()).is_some());
        let is_source = self.guard.is_source(&self.stored);
        let leads_to_source = self.guard.has_source_below(&self.stored);
        if is_restored && !is_dir && (leads_to_source || (is_source && status.kind == Type::Symlink)) {
            return Err(Error::Refused(format!(
                "nothing was changed: {shown} is no directory, and --delete neither follows nor replaces it; \
                 restore SNAPSHOT:PATH with the real directory as the target"
            )));
        }
        if item.is_some() && !(is_restored && is_dir) {
            return Ok(None);
        }
        let Some(position) = filter.step(&parent.position, name, is_dir) else { return Ok(None) };
        let mut top = self.guard.top_of(&self.stored, is_dir, parent.top);
        let is_selected = position.is_selected;
        let mut found = Surplus { name: name.to_vec(), status, fate: Fate::Goes, inside: Vec::new() };
        if self.in_use.contains(&(status.device, status.inode))
            || (top.is_none() && !leads_to_source)
            || self.guard.is_too_large(&status)
            || parent.depth >= MAX_DEPTH
        {
            self.plan.spared += u64::from(item.is_none() && parent.top.is_some());
            return Ok(None);
        }
        if !is_dir {
            let is_mounted = mount_id(&parent.dir, name).during("examine", &shown)? != parent.mount.id;
            // A draft may belong to a restore that is still running.
            let goes = top.is_some() && is_selected && !is_mounted && !is_draft_name(name);
            return Ok(goes.then_some(found));
        }

        let (tree, stays) = match item {
            Some(Item::Dir(link)) => match unless_damaged(self.reader.tree(*link))? {
                Some(tree) => (tree, true),
                // The restore reports it.
                None => return Ok(None),
            },
            Some(Item::File(content))
                if unless_damaged(self.reader.check_present(content.recipe))?.is_none() =>
            {
                return Ok(None);
            }
            _ => (Tree::default(), false),
        };
        let dir = parent.dir.open_dir(name).during("read", &shown)?;
        let mount = mount_of(&dir).during("examine", &shown)?;
        // A source is restored to whichever file system it is on.
        if (mount != parent.mount && !(is_source && stays)) || (!stays && is_repository(&dir)) {
            self.plan.spared += 1;
            if !leads_to_source {
                return Ok(None);
            }
            top = None;
        }
        let mut folder = VisitedFolder { dir, shown, position, top, mount, depth: parent.depth + 1 };
        let is_emptied;
        (found.inside, is_emptied) = self.visit(&mut folder, &tree)?;
        if stays || !is_emptied || !is_selected || folder.top.is_none() {
            found.fate = Fate::Stays;
        } else if item.is_some() {
            found.fate = Fate::MakesWay;
            self.plan.cleared.insert(folder.shown.to_vec());
        }
        Ok((found.fate != Fate::Stays || !found.inside.is_empty()).then_some(found))
    }
}

fn mount_of(dir: &Dir) -> std::io::Result<Mount> {
    Ok(Mount { id: mount_id(dir, b".")?, device: Status::of(dir)?.device })
}

/// A backup leaves out its repository, which need not be the one that the snapshot is read from now.
fn is_repository(dir: &Dir) -> bool {
    dir.status(b"config").is_ok() && dir.status(b"config.copy").is_ok()
}

/// The loose forms of the stored names that a disk which ignores case or accents lists in another spelling.
fn respelled_names(dir: &Dir, listed: &[ListedName], tree: &Tree) -> HashSet<String> {
    let mut respelled = HashSet::new();
    for (name, _) in tree.iter() {
        if listed.binary_search_by(|each| each.name[..].cmp(name)).is_err() && dir.status(name).is_ok() {
            respelled.insert(loose_form(name));
        }
    }
    respelled
}
