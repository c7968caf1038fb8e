//! Lists the sources, depth first and in the order of names, beside the parent snapshot.

use super::Options;
use super::live_path::LivePath;
use super::omissions::SkippedMount;
use super::parent::Parent;
use super::sources::{Input, Node, Plan};
use crate::base::{Error, Event, IoContext, Monitor, Result, Silent, interrupt};
use crate::format::attrs::Attrs;
use crate::format::tree::MAX_DEPTH;
use crate::format::{Content, Item};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status, Time, Type};
use crate::store::{Reader, Repo};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::walk::Entry;
use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Enough for the recursion to reach [`MAX_DEPTH`].
pub(super) const STACK_SIZE: usize = 64 << 20;

pub(super) struct Folder {
    pub dir: Dir,
    /// Its path on this machine; empty for the current directory.
    path: Arc<LivePath>,
}

/// Anything but a directory.
pub(super) struct Job {
    pub folder: Arc<Folder>,
    pub name: Vec<u8>,
    /// The whole path of a source, used in place of `name` to reach it.
    location: Option<Vec<u8>>,
    pub previous: Option<Entry>,
    /// Whether `previous` is this very file, so that equal times mean equal content.
    pub is_same_file: bool,
}

impl Job {
    /// What to pass to the calls of `folder.dir`.
    pub fn local_name(&self) -> &[u8] {
        self.location.as_ref().unwrap_or(&self.name)
    }

    pub fn previous_content(&self) -> Option<Content> {
        if let Item::File(content) = self.previous.as_ref()?.item { Some(content) } else { None }
    }

    pub fn path(&self) -> Vec<u8> {
        self.live_path().to_bytes()
    }

    fn live_path(&self) -> LivePath {
        match &self.location {
            Some(location) => LivePath::whole(location.clone()),
            None => self.folder.path.child(&self.name),
        }
    }
}

pub(super) enum Step {
    Enter(Vec<u8>, Attrs),
    Leave,
    File(Job),
    Stream(Job, Input),
    Failed(LivePath, io::Error),
    /// A directory is saved without some of its extended attributes.
    WithoutXattrs(LivePath, io::Error),
    Skipped(SkippedMount),
    Vanished,
}

/// The directories that a backup must not descend into, by device and inode, with what they are.
pub type OwnDirectories = Vec<((u64, u64), &'static str)>;

pub fn own_directories(repo: &Repo) -> OwnDirectories {
    let own = [(repo.storage.directory(), "repository"), (repo.resources.cache.as_deref(), "cache")];
    let identify = |(directory, what): (Option<&std::path::Path>, _)| {
        let status = Dir::CURRENT.status(&[directory?.as_os_str().as_bytes(), b"/"].concat()).ok()?;
        Some(((status.device, status.inode), what))
    };
    own.into_iter().filter_map(identify).collect()
}

/// What a directory inherits from the source that it lies in.
#[derive(Clone, Copy)]
struct Scope {
    /// The length of the source's path.
    top: usize,
    device: u64,
    /// The source is stored as `/`, so a rule's two meanings are one.
    is_root: bool,
}

pub(super) struct Walker<'a, F> {
    pub options: &'a Options,
    pub skipped: &'a OwnDirectories,
    pub monitor: &'a dyn Monitor,
    pub parent: &'a Parent,
    pub reader: Option<Reader<'a>>,
    /// The numbers of the rules that have been warned of.
    pub doubted_rules: BTreeSet<usize>,
    pub emit: F,
}

/// Attributes for a file or directory that exists only in the snapshot.
pub(super) fn invented_attrs(mode: u32) -> Attrs {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    Attrs { mode, uid, gid, mtime: Time::now(), read_again: true, ..Attrs::default() }
}

impl<F: FnMut(Step) -> Result<()>> Walker<'_, F> {
    pub fn walk(&mut self, plan: &Plan) -> Result<()> {
        self.planned(Vec::new(), &plan.root, self.parent.root.clone(), None, 0)
    }

    /// Visits a source, or a directory on the way to one. No rule excludes these.
    fn planned(
        &mut self,
        name: Vec<u8>,
        node: &Node,
        previous: Option<Entry>,
        scope: Option<Scope>,
        depth: usize,
    ) -> Result<()> {
        let is_same_file = previous.is_some();
        let previous = previous.or_else(|| self.parent.lookalike.clone().filter(|_| node.is_source));
        let folder = Arc::new(Folder { dir: Dir::CURRENT, path: Arc::default() });
        let job = Job { folder, name, location: node.location.clone(), previous, is_same_file };
        if let Some(input) = &node.input {
            return (self.emit)(Step::Stream(job, input.clone()));
        }
        let status = node.location.as_ref().map(|location| Dir::CURRENT.status(location));
        match status {
            Some(Ok(Status { kind: Type::Dir, .. })) if node.is_source || scope.is_some() => {
                self.directory(job, Some(node), scope, depth)
            }
            Some(_) if node.is_source && depth > 0 => (self.emit)(Step::File(job)),
            _ => {
                // A parent may be closed to listing, and is not what the user asked to save.
                let attrs = status.and_then(Result::ok).map(|status| {
                    Attrs::new(
                        &status,
                        Holder::Named(&Dir::CURRENT, job.local_name()).readable_xattrs().xattrs,
                    )
                });
                let attrs = attrs.unwrap_or_else(|| invented_attrs(0o755));
                self.children(job, attrs, Vec::new(), Some(node), None, depth)
            }
        }
    }

    /// Visits a directory whose content is to be saved.
    fn directory(
        &mut self,
        mut job: Job,
        node: Option<&Node>,
        scope: Option<Scope>,
        depth: usize,
    ) -> Result<()> {
        if depth >= MAX_DEPTH {
            let why = io::Error::other(format!("it is more than {MAX_DEPTH} directories deep"));
            return (self.emit)(Step::Failed(job.live_path(), why));
        }
        let mut status = match job.folder.dir.status(job.local_name()) {
            Err(e) if e.kind() == ErrorKind::NotFound => return (self.emit)(Step::Vanished),
            Err(e) => return (self.emit)(Step::Failed(job.live_path(), e)),
            Ok(status) if status.kind != Type::Dir => return (self.emit)(Step::File(job)),
            Ok(status) => status,
        };
        let inherited = scope.filter(|_| !node.is_some_and(|node| node.is_source));
        let stays_on = inherited.filter(|_| self.options.one_file_system).map(|scope| scope.device);
        let is_foreign = |status: &Status| stays_on.is_some_and(|device| device != status.device);
        // Opening a directory sets off its automounter. So one that is to be left out stays
        // closed, and of any other only the open directory tells what it is.
        let mut opened = None;
        if !is_foreign(&status) {
            let dir = job.folder.dir.open_dir(job.local_name());
            if let Ok(dir) = &dir {
                status = Status::of(dir).unwrap_or(status);
            }
            opened = Some(dir).filter(|_| !is_foreign(&status));
        }
        if let Some((_, what)) = self.skipped.iter().find(|(id, _)| *id == (status.device, status.inode)) {
            let message = format!("leaving out {}: it is this backup's {what}", Escaped(&job.path()));
            // Only someone who asked for this very directory would miss it.
            if node.is_some() {
                self.monitor.warn(&message);
            } else {
                self.monitor.note(&message);
            }
            return Ok(());
        }
        let scope = inherited.unwrap_or_else(|| {
            let path = job.path();
            let top = path.strip_suffix(b"/").unwrap_or(&path).len();
            Scope { top, device: status.device, is_root: depth == 0 }
        });
        let mut attrs = Attrs::new(&status, Vec::new());
        let mut names = Vec::new();
        match opened.map(|dir| dir.and_then(|dir| Ok((dir.list()?, dir)))) {
            None => self.skip_mount(job.path(), status.device, scope)?,
            Some(Err(e)) if e.kind() == ErrorKind::NotFound => return (self.emit)(Step::Vanished),
            Some(Err(e)) => (self.emit)(Step::Failed(job.live_path(), e))?,
            Some(Ok((listed, dir))) => {
                let readable = Holder::Open(dir.as_fd()).readable_xattrs();
                if let Some(e) = readable.failure {
                    (self.emit)(Step::WithoutXattrs(job.live_path(), e))?;
                }
                attrs.xattrs = readable.xattrs;
                names = listed;
                job.folder = Arc::new(Folder { dir, path: Arc::new(job.live_path()) });
            }
        }
        if self.options.exclude_caches
            && names.iter().any(|(name, _)| name == CACHE_TAG)
            && is_cache(&job.folder.dir)
        {
            self.report_excluded(&job.folder.path.to_bytes(), "--exclude-caches");
            names = vec![(CACHE_TAG.to_vec(), false)];
        }
        self.children(job, attrs, names, node, Some(scope), depth)
    }

    fn skip_mount(&mut self, path: Vec<u8>, device: u64, scope: Scope) -> Result<()> {
        self.report_excluded(&path, "--one-file-system");
        // A rule that takes a name which no file can have, as `/mnt/disk/*` does, takes every name.
        let anything = path::join(&path, b"\0");
        let is_excluded = self.options.excludes.rule_for(&anything, scope.top, false).is_some();
        (self.emit)(Step::Skipped(SkippedMount { path, device, is_excluded }))
    }

    /// Visits the listed `names` of `job.folder` together with the planned children of `node`.
    fn children(
        &mut self,
        job: Job,
        attrs: Attrs,
        mut names: Vec<(Vec<u8>, bool)>,
        node: Option<&Node>,
        scope: Option<Scope>,
        depth: usize,
    ) -> Result<()> {
        let Job { folder, name, previous, is_same_file, .. } = job;
        (self.emit)(Step::Enter(name, attrs))?;
        // What cannot be read of the parent snapshot is simply read from the source again.
        let earlier =
            self.reader.as_mut().zip(previous).and_then(|(reader, entry)| reader.entries(&entry).ok());
        let mut earlier = earlier.unwrap_or_default();
        if let Some(node) = node.filter(|node| !node.children.is_empty()) {
            names.extend(node.children.keys().map(|name| (name.clone(), true)));
            names.sort();
            names.dedup_by(|a, b| a.0 == b.0);
        }
        for (name, is_dir) in names {
            interrupt::check()?;
            let previous = earlier.seek(&name).ok().flatten();
            if let Some(child) = node.and_then(|node| node.children.get(&name)) {
                // An excluded directory on the way to a source keeps only that source.
                let scope =
                    scope.filter(|_| child.is_source || !self.is_excluded(&folder, &name, is_dir, scope));
                self.planned(name, child, previous, scope, depth + 1)?;
            } else if !self.is_excluded(&folder, &name, is_dir, scope) {
                let job = Job { folder: folder.clone(), name, location: None, previous, is_same_file };
                if is_dir {
                    self.directory(job, None, scope, depth + 1)?
                } else {
                    (self.emit)(Step::File(job))?
                }
            }
        }
        (self.emit)(Step::Leave)
    }

    fn is_excluded(&mut self, folder: &Folder, name: &[u8], is_dir: bool, scope: Option<Scope>) -> bool {
        let excludes = &self.options.excludes;
        let Some(scope) = scope.filter(|_| !excludes.is_empty()) else { return false };
        let path = folder.path.child(name).to_bytes();
        let top = scope.top.min(path.len());
        let Some(exclusion) = excludes.rule_for(&path, top, is_dir) else { return false };
        self.report_excluded(&path, exclusion.pattern);
        if !scope.is_root
            && !self.doubted_rules.contains(&exclusion.number)
            && let Some(advice) = exclusion.doubt(&path[top..])
        {
            self.doubted_rules.insert(exclusion.number);
            let rule = exclusion.pattern;
            self.monitor.warn(&format!("the rule {rule} also leaves out {}; {advice}", Escaped(&path)));
        }
        true
    }

    fn report_excluded(&self, path: &[u8], rule: impl std::fmt::Display) {
        if self.options.dry_run {
            self.monitor.event(Event::Planned { action: "exclude", path, reason: Some(&rule.to_string()) });
        }
    }
}

const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";

/// The test of the Cache Directory Tagging Specification.
fn is_cache(dir: &Dir) -> bool {
    let mut start = [0; 43];
    dir.status(CACHE_TAG).is_ok_and(|status| status.kind == Type::File)
        && dir.open_file(CACHE_TAG).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *b"Signature: 8a477f597d28d172789f06886806bc55"
}

/// Adds up the sizes of the sources, for the progress bar. Gives up once `is_done`.
pub(super) fn measure(
    plan: &Plan,
    options: &Options,
    skipped: &OwnDirectories,
    is_done: &AtomicBool,
) -> Result<u64> {
    let mut total = 0;
    let emit = |step| match step {
        _ if is_done.load(Relaxed) => Err(Error::Interrupted),
        Step::Stream(job, _) => Err(ErrorKind::Unsupported).during("measure", Escaped(&job.name)),
        Step::File(job) => {
            let status = job.folder.dir.status(job.local_name()).ok();
            total += status.filter(|status| status.kind == Type::File).map_or(0, |status| status.size);
            Ok(())
        }
        _ => Ok(()),
    };
    let parent = &Parent::default();
    Walker { options, skipped, monitor: &Silent, parent, reader: None, doubted_rules: BTreeSet::new(), emit }
        .walk(plan)?;
    Ok(total)
}
