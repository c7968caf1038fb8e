//! Lists the sources, depth first and in the order of names, and applies the rules.

use super::file::{LiveDirectory, LiveEntry};
use super::mounts::SkippedMount;
use super::plan::{PlannedPath, SourcePlan};
use super::rules::{CACHE_TAG, LiveRules, has_valid_cache_tag};
use super::special;
use crate::base::{Event, Monitor, Result, interrupt};
use crate::format::attrs::Attrs;
use crate::format::snapshot::LeftOutPaths;
use crate::format::tree::MAX_DEPTH;
use crate::format::{Content, Item};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, ListedName, Status, Type};
use crate::source::{PlainBytes, ReadError, SavedEntry, SnapshotSink, SourceFile, SourceStep, invented};
use crate::text::escape::Escaped;
use crate::text::path;
use crate::walk::Entry;
use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;

/// What a walk left out for reasons that may not show later.
#[derive(Default)]
pub(super) struct WalkOmissions {
    pub mounts: Vec<SkippedMount>,
    pub paths: LeftOutPaths,
}

/// Gives `sink` all that is in `plan`.
pub(super) fn run(
    plan: &SourcePlan,
    rules: &LiveRules,
    monitor: &dyn Monitor,
    sink: &mut dyn SnapshotSink,
) -> Result<WalkOmissions> {
    let mut walker = LiveWalker {
        plan,
        rules,
        monitor,
        sink,
        doubted_rules: BTreeSet::new(),
        omissions: WalkOmissions::default(),
    };
    walker.visit_planned(Vec::new(), &plan.root, None, 0)?;
    Ok(walker.omissions)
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
    plan: &'a SourcePlan,
    rules: &'a LiveRules<'a>,
    monitor: &'a dyn Monitor,
    sink: &'a mut dyn SnapshotSink<'s>,
    /// The numbers of the rules that have been warned of.
    doubted_rules: BTreeSet<usize>,
    omissions: WalkOmissions,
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

    /// Gives `listed` the extended attributes of `dir`, and its `names`, of which a marked one keeps only the marker.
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
        let is_cache = self.rules.exclude_caches
            && names.iter().any(|listed| listed.name == CACHE_TAG)
            && has_valid_cache_tag(&dir);
        let is_marker =
            |listed: &ListedName| self.rules.markers.iter().any(|name| name.as_bytes() == listed.name);
        if is_cache || names.iter().any(is_marker) {
            let flag = if is_cache { "--exclude-caches" } else { "--exclude-if-present" };
            self.report_excluded(&path.to_vec(), flag);
            names.retain(|listed| is_marker(listed) || (is_cache && listed.name == CACHE_TAG));
            // A rule may take the marker too, and then the snapshot's tree does not show it.
            if !self.rules.excludes.is_empty() || self.rules.max_size.is_some() {
                self.omissions.paths.add(self.plan.stored_path(path.to_vec()));
            }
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
                } else if !self.is_too_large(&entry) {
                    self.hand_over(entry)?;
                }
            }
        }
        self.sink.push(SourceStep::Leave { id: None })
    }

    fn hand_over(&mut self, entry: LiveEntry) -> Result<()> {
        if self.rules.read_special
            && let Some(status) = special::status(&entry)
        {
            return self.save_special(&entry, &status);
        }
        self.sink.push(SourceStep::File(Box::new(entry)))
    }

    fn save_special(&mut self, entry: &LiveEntry, status: &Status) -> Result<()> {
        let content = match self.read_special(entry, status) {
            Ok(content) => content,
            Err(ReadError::Unreadable(e)) => return self.fail(entry, e),
            Err(ReadError::Fatal(e)) => return Err(e),
        };
        // Its times say nothing about its bytes.
        let attrs = Attrs { read_again: true, ..Attrs::new(status, Vec::new()) };
        let saved = SavedEntry::file(Entry { name: entry.name.clone(), item: Item::File(content), attrs });
        self.sink.push(SourceStep::Saved(Box::new(saved)))
    }

    fn read_special(&mut self, entry: &LiveEntry, status: &Status) -> Result<Content, ReadError> {
        if self.rules.dry_run {
            self.monitor.event(Event::Planned { action: "save", path: &entry.path(), reason: None });
            return Ok(Content::default());
        }
        let reader = special::open(entry, status)?;
        self.sink.store(&self.plan.stored_path(entry.path()), &mut PlainBytes { reader, size: None })
    }

    fn is_too_large(&mut self, entry: &LiveEntry) -> bool {
        let Some(limit) = self.rules.max_size else { return false };
        if !entry.status().is_ok_and(|status| status.kind == Type::File && status.size > limit) {
            return false;
        }
        self.report_excluded(&entry.path(), "--exclude-larger-than");
        self.omissions.paths.add(self.plan.stored_path(entry.path()));
        true
    }

    fn fail(&mut self, entry: &LiveEntry, error: io::Error) -> Result<()> {
        self.sink.push(SourceStep::Failed { path: entry.shared_path(), error })
    }

    fn skip_mount(&mut self, path: Vec<u8>, device: u64, scope: SourceScope) -> Result<()> {
        self.report_excluded(&path, "--one-file-system");
        // A rule that takes a name which no file can have, as `/mnt/disk/*` does, takes every name.
        let anything = path::join(&path, b"\0");
        let is_excluded = self.rules.excludes.rule_for(&anything, scope.top, false).is_some();
        self.omissions.paths.add(self.plan.stored_path(path.clone()));
        self.omissions.mounts.push(SkippedMount { path: path.clone(), device, is_excluded });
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
