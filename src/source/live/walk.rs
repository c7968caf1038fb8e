//! Lists the sources, depth first and in the order of names, and applies the rules.

use super::file::{LiveDirectory, LiveEntry};
use super::mounts::SkippedMount;
use super::plan::{PlannedPath, SourcePlan};
use super::rules::{CACHE_TAG, LiveRules, has_valid_cache_tag};
use crate::base::{Event, Monitor, Result, interrupt};
use crate::format::attrs::Attrs;
use crate::format::tree::MAX_DEPTH;
use crate::fs::xattr::Holder;
use crate::fs::{Dir, ListedName, Status, Type};
use crate::source::{SnapshotSink, SourceFile, SourceStep, invented};
use crate::text::escape::Escaped;
use crate::text::path;
use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;

/// Gives `sink` all that is in `plan`, and returns the mounts that were left out.
pub(super) fn run(
    plan: &SourcePlan,
    rules: &LiveRules,
    monitor: &dyn Monitor,
    sink: &mut dyn SnapshotSink,
) -> Result<Vec<SkippedMount>> {
    let mut walker = LiveWalker { rules, monitor, sink, doubted_rules: BTreeSet::new(), mounts: Vec::new() };
    walker.visit_planned(Vec::new(), &plan.root, None, 0)?;
    Ok(walker.mounts)
}

/// What a directory inherits from the source that it lies in.
#[derive(Clone, Copy)]
struct SourceScope {
    /// The length of the source's path.
    top: usize,
    device: u64,
    /// The source is stored as `/`, so a rule's two meanings are one.
    is_root: bool,
}

/// A directory that is about to be entered.
struct ListedDirectory {
    name: Vec<u8>,
    attrs: Attrs,
    /// Where `names` are. If the directory was not opened there are none, and this is its parent.
    opened: Arc<LiveDirectory>,
    names: Vec<ListedName>,
}

impl ListedDirectory {
    fn empty(entry: &LiveEntry, attrs: Attrs) -> Self {
        Self { name: entry.name.clone(), attrs, opened: entry.parent.clone(), names: Vec::new() }
    }
}

struct LiveWalker<'a, 's> {
    rules: &'a LiveRules<'a>,
    monitor: &'a dyn Monitor,
    sink: &'a mut dyn SnapshotSink<'s>,
    /// The numbers of the rules that have been warned of.
    doubted_rules: BTreeSet<usize>,
    mounts: Vec<SkippedMount>,
}

impl LiveWalker<'_, '_> {
    /// Visits a source, or a directory on the way to one. No rule excludes these. There is a `scope`
    /// if it lies inside another source.
    fn visit_planned(
        &mut self,
        name: Vec<u8>,
        planned: &PlannedPath,
        scope: Option<SourceScope>,
        depth: usize,
    ) -> Result<()> {
        let parent = Arc::new(LiveDirectory::current());
        let entry = LiveEntry { parent, name, location: planned.location.clone() };
        let status = planned.location.as_ref().map(|location| Dir::CURRENT.status(location));
        let attrs = match status {
            Some(Ok(Status { kind: Type::Dir, .. })) if planned.is_source || scope.is_some() => {
                return self.visit_directory(entry, Some(planned), scope, depth);
            }
            Some(_) if planned.is_source && depth > 0 => return self.hand_over(entry),
            // A parent may be closed to listing, and is not what the user asked to save.
            Some(Ok(status)) => Attrs::new(&status, entry.xattrs().xattrs),
            Some(Err(_)) | None => invented::directory_attrs(),
        };
        self.visit_children(ListedDirectory::empty(&entry, attrs), Some(planned), None, depth)
    }

    /// Visits a directory whose content is to be saved.
    fn visit_directory(
        &mut self,
        entry: LiveEntry,
        planned: Option<&PlannedPath>,
        scope: Option<SourceScope>,
        depth: usize,
    ) -> Result<()> {
        if depth >= MAX_DEPTH {
            return self
                .fail(&entry, io::Error::other(format!("it is more than {MAX_DEPTH} directories deep")));
        }
        let mut status = match entry.parent.dir.status(entry.local_name()) {
            Err(e) if e.kind() == ErrorKind::NotFound => return self.sink.push(SourceStep::Vanished),
            Err(e) => return self.fail(&entry, e),
            Ok(status) if status.kind != Type::Dir => return self.hand_over(entry),
            Ok(status) => status,
        };
        // A source inside another one starts a scope of its own.
        let is_source = planned.is_some_and(|planned| planned.is_source);
        let inherited = if is_source { None } else { scope };
        let opened = self.open_unless_foreign(&entry, &mut status, inherited);
        if let Some(own) = self.rules.own_directory(&status) {
            let message = format!("leaving out {}: it is this backup's {}", entry.shared_path(), own.role);
            // Only someone who asked for this very directory would miss it.
            if planned.is_some() {
                self.monitor.warn(&message);
            } else {
                self.monitor.note(&message);
            }
            return Ok(());
        }
        let scope = inherited.unwrap_or_else(|| {
            let path = entry.path();
            let top = path.strip_suffix(b"/").unwrap_or(&path).len();
            SourceScope { top, device: status.device, is_root: depth == 0 }
        });
        let mut listed = ListedDirectory::empty(&entry, Attrs::new(&status, Vec::new()));
        match opened {
            None => self.skip_mount(entry.path(), status.device, scope)?,
            Some(dir) => match dir.and_then(|dir| Ok((dir.list()?, dir))) {
                Ok((names, dir)) => self.fill(&mut listed, &entry, dir, names)?,
                Err(e) if e.kind() == ErrorKind::NotFound => return self.sink.push(SourceStep::Vanished),
                Err(e) => self.fail(&entry, e)?,
            },
        }
        self.visit_children(listed, planned, Some(scope), depth)
    }

    /// `None` for a directory on a file system that is to be left out. Opening a directory sets off
    /// its automounter. So one that is known to be foreign stays closed, and of any other only the
    /// open directory tells what it is, which updates `status`.
    fn open_unless_foreign(
        &self,
        entry: &LiveEntry,
        status: &mut Status,
        scope: Option<SourceScope>,
    ) -> Option<io::Result<Dir>> {
        let is_foreign = |status: &Status| match scope {
            Some(scope) => self.rules.one_file_system && scope.device != status.device,
            None => false,
        };
        if is_foreign(status) {
            return None;
        }
        let opened = entry.parent.dir.open_dir(entry.local_name());
        if let Ok(dir) = &opened {
            *status = Status::of(dir).unwrap_or(*status);
        }
        if is_foreign(status) { None } else { Some(opened) }
    }

    /// Gives `listed` the extended attributes of `dir`, and its `names`, of which a cache keeps only its tag.
    fn fill(
        &mut self,
        listed: &mut ListedDirectory,
        entry: &LiveEntry,
        dir: Dir,
        mut names: Vec<ListedName>,
    ) -> Result<()> {
        let path = entry.shared_path();
        let readable = Holder::Open(dir.as_fd()).readable_xattrs();
        if let Some(error) = readable.failure {
            self.sink.push(SourceStep::WithoutXattrs { path: path.clone(), error })?;
        }
        if self.rules.exclude_caches
            && names.iter().any(|listed| listed.name == CACHE_TAG)
            && has_valid_cache_tag(&dir)
        {
            self.report_excluded(&path.to_vec(), "--exclude-caches");
            names = vec![ListedName { name: CACHE_TAG.to_vec(), is_dir: false }];
        }
        listed.attrs.xattrs = readable.xattrs;
        listed.names = names;
        listed.opened = Arc::new(LiveDirectory { dir, path });
        Ok(())
    }

    /// Visits the names of `listed` together with the children of `planned`.
    fn visit_children(
        &mut self,
        listed: ListedDirectory,
        planned: Option<&PlannedPath>,
        scope: Option<SourceScope>,
        depth: usize,
    ) -> Result<()> {
        let ListedDirectory { name, attrs, opened, mut names } = listed;
        self.sink.push(SourceStep::Enter { name, attrs })?;
        if let Some(planned) = planned
            && !planned.children.is_empty()
        {
            for name in planned.children.keys() {
                names.push(ListedName { name: name.clone(), is_dir: true });
            }
            names.sort();
            names.dedup_by(|a, b| a.name == b.name);
        }
        for ListedName { name, is_dir } in names {
            interrupt::check()?;
            if let Some(child) = planned.and_then(|planned| planned.children.get(&name)) {
                // An excluded directory on the way to a source keeps only that source.
                let is_excluded = !child.is_source && self.is_excluded(&opened, &name, is_dir, scope);
                self.visit_planned(name, child, if is_excluded { None } else { scope }, depth + 1)?;
            } else if !self.is_excluded(&opened, &name, is_dir, scope) {
                let entry = LiveEntry { parent: opened.clone(), name, location: None };
                if is_dir {
                    self.visit_directory(entry, None, scope, depth + 1)?;
                } else {
                    self.hand_over(entry)?;
                }
            }
        }
        self.sink.push(SourceStep::Leave { id: None })
    }

    fn hand_over(&mut self, entry: LiveEntry) -> Result<()> {
        self.sink.push(SourceStep::File(Box::new(entry)))
    }

    fn fail(&mut self, entry: &LiveEntry, error: io::Error) -> Result<()> {
        self.sink.push(SourceStep::Failed { path: entry.shared_path(), error })
    }

    fn skip_mount(&mut self, path: Vec<u8>, device: u64, scope: SourceScope) -> Result<()> {
        self.report_excluded(&path, "--one-file-system");
        // A rule that takes a name which no file can have, as `/mnt/disk/*` does, takes every name.
        let anything = path::join(&path, b"\0");
        let is_excluded = self.rules.excludes.rule_for(&anything, scope.top, false).is_some();
        self.mounts.push(SkippedMount { path: path.clone(), device, is_excluded });
        self.sink.push(SourceStep::MountLeftOut { path })
    }

    /// Also warns, once for each rule, if the rule may have been meant for another path.
    fn is_excluded(
        &mut self,
        parent: &LiveDirectory,
        name: &[u8],
        is_dir: bool,
        scope: Option<SourceScope>,
    ) -> bool {
        let excludes = self.rules.excludes;
        let Some(scope) = scope else { return false };
        if excludes.is_empty() {
            return false;
        }
        let mut path = parent.path.to_vec();
        path::push(&mut path, name);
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
        if self.rules.dry_run {
            self.monitor.event(Event::Planned { action: "exclude", path, reason: Some(&rule.to_string()) });
        }
    }
}
