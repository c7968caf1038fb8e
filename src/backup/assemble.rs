//! Builds the snapshot's trees and its summary from the steps of a source, in their order.

use super::Summary;
use super::batch;
use super::content::ContentStats;
use super::context::BackupContext;
use super::file::{FileOutcome, FileSaver, SavedBy, SavedFile};
use super::problems::ProblemLog;
use crate::base::{Event, Id, Result};
use crate::format::{Content, Link};
use crate::source::{
    ByteStream, EntryCounts, OwnerIds, ReadError, SavedEntry, SmallFile, Source, SourceFile, SourceStep,
};
use crate::walk::build::TreeBuilder;

pub(super) struct Assembled {
    /// Its snapshot has its trees, counts and problems, and nothing else yet.
    pub summary: Summary,
    /// The source named content that the backup could not have read again.
    pub has_unchecked_content: bool,
    pub owner_ids: OwnerIds,
}

/// The summary names no more files than this for one reason.
const MAX_NAMED: usize = 10;

/// It runs on the calling thread, and so also saves the streams.
pub(super) struct Assembler<'a> {
    context: &'a BackupContext<'a>,
    source: &'a dyn Source,
    saver: FileSaver<'a>,
    trees: TreeBuilder<'a>,
    /// One for each directory that has been entered and not yet left.
    open: Vec<DirectoryProgress>,
    total: EntryCounts,
    /// The devices that hold hard links, in the order met.
    volumes: Vec<u64>,
    problems: ProblemLog<'a>,
    has_unchecked_content: bool,
    owner_ids: OwnerIds,
    summary: Summary,
}

struct DirectoryProgress {
    counts: EntryCounts,
    /// The count of problems when the directory was entered.
    earlier_problems: u64,
}

impl<'a> Assembler<'a> {
    pub fn new(context: &'a BackupContext<'a>, source: &'a dyn Source) -> Self {
        let mut problems = ProblemLog::new(context.monitor);
        for missing in source.missing() {
            problems.failed(missing.path.clone(), &missing.error);
        }
        Self {
            context,
            source,
            saver: FileSaver::outside_pool(context),
            trees: TreeBuilder::new(context.packer),
            open: Vec::new(),
            total: EntryCounts::default(),
            volumes: Vec::new(),
            problems,
            has_unchecked_content: false,
            owner_ids: OwnerIds::default(),
            summary: Summary::default(),
        }
    }

    pub fn count(&mut self, stats: ContentStats) {
        self.summary.totals += stats;
    }

    pub fn note_recompressed(&mut self, path: Vec<u8>) {
        if self.summary.recompressed.len() < MAX_NAMED {
            self.summary.recompressed.push(path);
        }
    }

    /// For a file, `outcome` is what became of it.
    pub fn take(&mut self, step: SourceStep, outcome: Option<FileOutcome>) -> Result<()> {
        match step {
            SourceStep::Enter { name, attrs } => {
                self.owner_ids.note(&attrs);
                self.trees.enter(name, attrs)?;
                let counts = EntryCounts { directories: 1, ..EntryCounts::default() };
                self.open.push(DirectoryProgress { counts, earlier_problems: self.problems.count() });
            }
            SourceStep::Leave { id } => self.leave(id)?,
            SourceStep::File(file) => self.take_file(&*file, outcome)?,
            SourceStep::Saved(saved) => {
                self.has_unchecked_content = true;
                self.owner_ids.note(&saved.entry.attrs);
                self.trees.add(&saved.entry)?;
                self.add_counts(saved.counts);
            }
            SourceStep::Failed { path, error } => self.problems.unreadable(path.to_vec(), error),
            SourceStep::WithoutXattrs { path, error } => self.problems.lacks_xattrs(&path.to_vec(), error),
            SourceStep::MountLeftOut { path } => self.summary.mounts_left_out.push(path),
            SourceStep::Vanished => self.summary.files_vanished += 1,
        }
        Ok(())
    }

    /// Stores bytes that come only once.
    pub fn store_stream(
        &mut self,
        path: &[u8],
        bytes: &mut dyn ByteStream,
        previous: Option<Content>,
    ) -> Result<Content, ReadError> {
        let recompressed = self.saver.stats().recompressed_bytes;
        let content = if self.context.options.dry_run {
            Content::plain(Link::hole(bytes.dense_size().unwrap_or(0)))
        } else {
            self.saver.save_stream(path, bytes, previous)?
        };
        if self.saver.stats().recompressed_bytes > recompressed {
            self.note_recompressed(path.to_vec());
        }
        self.count_read(content.size());
        self.context.packer.checkpoint()?;
        Ok(content)
    }

    /// `previous` has the earlier version of each file.
    pub fn store_small(&mut self, files: &[SmallFile], previous: &[Option<Content>]) -> Result<Vec<Content>> {
        self.count_read(files.iter().map(|file| file.bytes.len() as u64).sum());
        if self.context.options.dry_run {
            return Ok(files
                .iter()
                .map(|file| Content::plain(Link::hole(file.bytes.len() as u64)))
                .collect());
        }
        let (contents, stats) = batch::save_small(self.context, files, previous)?;
        self.count(stats);
        self.context.packer.checkpoint()?;
        Ok(contents)
    }

    pub fn finish(mut self) -> Result<Assembled> {
        let mut summary = self.summary;
        summary.totals += self.saver.stats();
        self.problems.finish(&mut summary);
        let root = self.trees.finish()?;
        summary.snapshot.tree = root.tree;
        summary.snapshot.attrs = root.attrs;
        summary.snapshot.files = self.total.files;
        summary.snapshot.bytes = self.total.bytes;
        summary.directories = self.total.directories;
        Ok(Assembled {
            summary,
            has_unchecked_content: self.has_unchecked_content,
            owner_ids: self.owner_ids,
        })
    }

    fn leave(&mut self, id: Option<Id>) -> Result<()> {
        let entry = self.trees.leave()?;
        let DirectoryProgress { counts, earlier_problems } =
            self.open.pop().expect("the builder had it open");
        self.add_counts(counts);
        // A snapshot that reused a directory with problems would not record them.
        if let Some(id) = id
            && self.problems.count() == earlier_problems
        {
            self.source.remember(id, &SavedEntry { entry, counts });
        }
        Ok(())
    }

    fn take_file(&mut self, file: &dyn SourceFile, outcome: Option<FileOutcome>) -> Result<()> {
        match outcome {
            Some(FileOutcome::Saved(saved)) => self.add_file(file, saved)?,
            Some(FileOutcome::Vanished) => self.summary.files_vanished += 1,
            Some(FileOutcome::Failed(error)) => self.problems.unreadable(file.path(), error),
            Some(FileOutcome::Deferred) | None => unreachable!("the reading threads defer nothing"),
        }
        Ok(())
    }

    fn add_file(&mut self, file: &dyn SourceFile, saved: SavedFile) -> Result<()> {
        let SavedFile { mut entry, by, status, xattr_failure } = saved;
        let earlier_problems = self.problems.count();
        if let Some(error) = xattr_failure {
            self.problems.lacks_xattrs(&file.path(), error);
        }
        if status.links > 1 && entry.attrs.volume.is_none() {
            entry.attrs.volume = Some(self.volume_number(status.device));
        }
        match by {
            SavedBy::Parent => self.summary.files_unchanged += 1,
            SavedBy::OtherName => {}
            SavedBy::Reading => self.count_read(entry.item.size()),
            SavedBy::UnstableReading => {
                self.problems.unstable(file.path());
                self.count_read(entry.item.size());
            }
        }
        if self.context.options.dry_run && by != SavedBy::Parent {
            self.context.monitor.event(Event::Planned { action: "save", path: &file.path(), reason: None });
        }
        self.owner_ids.note(&entry.attrs);
        self.trees.add(&entry)?;
        self.add_counts(EntryCounts::of_file(&entry));
        if let Some(id) = file.id()
            && self.problems.count() == earlier_problems
        {
            self.source.remember(id, &SavedEntry::file(entry));
        }
        Ok(())
    }

    fn volume_number(&mut self, device: u64) -> u32 {
        if let Some(number) = self.volumes.iter().position(|&known| known == device) {
            return number as u32;
        }
        self.volumes.push(device);
        self.volumes.len() as u32 - 1
    }

    /// Counts an entry towards the directory that holds it, or `/` towards the snapshot.
    fn add_counts(&mut self, counts: EntryCounts) {
        match self.open.last_mut() {
            Some(directory) => directory.counts += counts,
            None => self.total += counts,
        }
    }

    fn count_read(&mut self, bytes: u64) {
        self.summary.read_bytes = self.summary.read_bytes.saturating_add(bytes);
    }
}
