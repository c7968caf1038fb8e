//! Lists the sources, depth first and in the order of names, beside the parent snapshot.

use super::Options;
use super::parent::Parent;
use super::sources::{Input, Node, Plan};
use crate::base::{Error, Event, IoContext, Monitor, Result, Silent, interrupt};
use crate::fs::{Dir, Status, Time, Type, xattr::Holder};
use crate::repo::attrs::Attrs;
use crate::repo::{Content, Entry, Item, Reader, Repo, tree::MAX_DEPTH};
use crate::text::{escape::Escaped, path};
use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Enough for the recursion to reach [`MAX_DEPTH`].
pub(super) const STACK_SIZE: usize = 64 << 20;

pub(super) struct Folder {
    pub dir: Dir,
    /// Its path on this machine; empty for the current directory.
    path: Vec<u8>,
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
        self.location.clone().unwrap_or_else(|| path::join(&self.folder.path, &self.name))
    }
}

pub(super) enum Step {
    Enter(Vec<u8>, Attrs),
    Leave,
    File(Job),
    Stream(Job, Input),
    Failed(Vec<u8>, Error),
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
}

pub(super) struct Walker<'a, F> {
    pub options: &'a Options,
    pub skipped: &'a OwnDirectories,
    pub monitor: &'a dyn Monitor,
    pub parent: &'a Parent,
    pub reader: Option<Reader<'a>>,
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
        let folder = Arc::new(Folder { dir: Dir::CURRENT, path: Vec::new() });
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
                        Holder::Named(&Dir::CURRENT, job.local_name()).xattrs().unwrap_or_default(),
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
        let path = job.path();
        let failure = |e| Error::Io { action: "read", path: Escaped(&path).to_string(), source: e };
        if depth >= MAX_DEPTH {
            let why = std::io::Error::other(format!("it is more than {MAX_DEPTH} directories deep"));
            return (self.emit)(Step::Failed(path.clone(), failure(why)));
        }
        let status = match job.folder.dir.status(job.local_name()) {
            Err(e) if e.kind() == std::io::ErrorKind::NotFound => return (self.emit)(Step::Vanished),
            Err(e) => return (self.emit)(Step::Failed(path.clone(), failure(e))),
            Ok(status) if status.kind != Type::Dir => return (self.emit)(Step::File(job)),
            Ok(status) => status,
        };
        if let Some((_, what)) = self.skipped.iter().find(|(id, _)| *id == (status.device, status.inode)) {
            self.monitor.note(&format!("leaving out {}: it is this backup's {what}", Escaped(&path)));
            return Ok(());
        }
        let own = Scope { top: path.strip_suffix(b"/").unwrap_or(&path).len(), device: status.device };
        let scope = scope.filter(|_| !node.is_some_and(|node| node.is_source)).unwrap_or(own);
        let mut attrs = Attrs::new(&status, Vec::new());
        let mut names = Vec::new();
        if self.options.one_file_system && status.device != scope.device {
            self.report_excluded(&path, "--one-file-system");
        } else {
            let opened = job.folder.dir.open_dir(job.local_name()).and_then(|dir| {
                (names, attrs.xattrs) = (dir.list()?, Holder::Open(dir.as_fd()).xattrs()?);
                Ok(dir)
            });
            match opened {
                Ok(dir) => job.folder = Arc::new(Folder { dir, path }),
                Err(e) if e.kind() == std::io::ErrorKind::NotFound => return (self.emit)(Step::Vanished),
                Err(e) => (self.emit)(Step::Failed(path.clone(), failure(e)))?,
            }
        }
        if self.options.exclude_caches
            && names.iter().any(|(name, _)| name == CACHE_TAG)
            && is_cache(&job.folder.dir)
        {
            self.report_excluded(&job.folder.path, "--exclude-caches");
            names = vec![(CACHE_TAG.to_vec(), false)];
        }
        self.children(job, attrs, names, node, Some(scope), depth)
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
            let is_excluded = |walker: &Self| {
                let Some(scope) = scope.filter(|_| !walker.options.excludes.is_empty()) else { return false };
                let path = path::join(&folder.path, &name);
                let rule = walker.options.excludes.rule_for(&path, scope.top.min(path.len()), is_dir);
                rule.inspect(|rule| walker.report_excluded(&path, rule)).is_some()
            };
            if let Some(child) = node.and_then(|node| node.children.get(&name)) {
                // An excluded directory on the way to a source keeps only that source.
                let scope = scope.filter(|_| child.is_source || !is_excluded(self));
                self.planned(name, child, previous, scope, depth + 1)?;
            } else if !is_excluded(self) {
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

    fn report_excluded(&self, path: &[u8], rule: &str) {
        if self.options.dry_run {
            self.monitor.event(Event::Planned { action: "exclude", path, reason: Some(rule) });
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
        Step::Stream(job, _) => Err(std::io::ErrorKind::Unsupported).during("measure", Escaped(&job.name)),
        Step::File(job) => {
            let status = job.folder.dir.status(job.local_name()).ok();
            total += status.filter(|status| status.kind == Type::File).map_or(0, |status| status.size);
            Ok(())
        }
        _ => Ok(()),
    };
    Walker { options, skipped, monitor: &Silent, parent: &Parent::default(), reader: None, emit }
        .walk(plan)?;
    Ok(total)
}
