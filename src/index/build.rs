//! Brings the index up to date: first the chunks of new containers, in order and on all cores,
//! then the files and trees of new snapshots. Nothing counts until the manifest is written.

use super::binary::abridged;
use super::document::{DocumentKey, DocumentRecord, Facts, Role};
use super::manifest::{Manifest, SegmentFiles};
use super::part_store::PartStore;
use super::recipes::{DerivedTerms, TermDeriver, is_cut_short, may_hide_text};
use super::terms::{Splitting, Terms};
use super::upkeep;
use super::writer::DocumentWriter;
use crate::base::{Error, Id, Monitor, Result, interrupt, memory, unless_damaged, with_tasks};
use crate::content::WINDOW_SIZE;
use crate::extract::{self, Unpacker};
use crate::format::container::Table;
use crate::format::tree::MAX_DEPTH;
use crate::format::{Format, Item, Kind, Link, Snapshot};
use crate::store::{Reader, RegionId, Repo, Snapshots, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const FILES_PER_TASK: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct BuildOptions {
    /// Start afresh.
    pub rebuild: bool,
    /// A new index may be of a kind that the first release cannot read, even in that release's format.
    pub upgrade: bool,
    /// Look inside compressed files, archives, documents and mail. An index that does goes on doing so.
    pub look_inside: bool,
}

/// What a build has added.
#[derive(Debug, Default)]
pub struct Built {
    pub chunks: u64,
    pub bytes: u64,
    pub files: u64,
    /// Files and trees that could not be indexed, and that queries will scan.
    pub opaque: u64,
    /// Files that could not be opened in full.
    pub unopened: u64,
    /// The size of the whole index.
    pub index_bytes: u64,
}

/// The counts of [`Built`], while threads add to them.
#[derive(Default)]
struct BuildCounts {
    chunks: AtomicU64,
    bytes: AtomicU64,
    files: AtomicU64,
    opaque: AtomicU64,
    unopened: AtomicU64,
}

pub struct IndexBuilder<'r> {
    repo: &'r Repo,
    part_store: Arc<PartStore>,
    /// The index as it was.
    manifest: Manifest,
    /// Whether there is anything to commit even if no document is added.
    is_new: bool,
    writer: DocumentWriter,
    unpacker: Option<Arc<Unpacker>>,
    counts: BuildCounts,
    /// Why indexing beside a backup stopped.
    failure: Mutex<Option<Error>>,
}

impl<'r> IndexBuilder<'r> {
    /// `share` is how much of the memory budget the segments being filled may take.
    pub fn open(repo: &'r Repo, options: BuildOptions, share: memory::Share) -> Result<Self> {
        let loaded = Manifest::load(repo);
        let loaded = if options.rebuild { unless_damaged(loaded)?.flatten() } else { loaded? };
        let mut current = loaded.map(|(_, manifest)| manifest);
        let looks_inside = options.look_inside || current.as_ref().is_some_and(|old| old.extractor.is_some());
        if looks_inside {
            super::manifest::check_can_look_inside()?;
        }
        let extractor = looks_inside.then_some(extract::VERSION);
        let had_pairs = current.as_ref().is_some_and(|old| old.splitting == Splitting::Pairs);
        // Files that were read in another way would keep their old terms.
        current.take_if(|old| options.rebuild || old.extractor != extractor);
        // The first release cannot read an index of pairs, so in its format one has to be asked for.
        let is_for_first_release =
            repo.config.format == Format::One && !options.upgrade && !looks_inside && !had_pairs;
        let splitting = if is_for_first_release { Splitting::Runs } else { Splitting::Pairs };
        let is_new = current.is_none();
        let manifest = current.unwrap_or(Manifest { extractor, splitting, ..Manifest::default() });
        manifest.check_parts(repo)?;
        let part_store = PartStore::new(repo);
        let writer = DocumentWriter::new(repo, &part_store, &manifest, share)?;
        Ok(Self {
            repo,
            part_store,
            unpacker: manifest.unpacker(repo),
            manifest,
            is_new,
            writer,
            counts: BuildCounts::default(),
            failure: Mutex::default(),
        })
    }

    /// Indexes a chunk as a backup stores it. Trouble here must not stop the backup, so it is kept
    /// for [`Self::finish`].
    pub fn observe(&self, id: &Id, bytes: &[u8]) {
        if self.failure.lock().is_none()
            && let Err(error) = self.index_chunk(id, bytes)
        {
            *self.failure.lock() = Some(error);
        }
    }

    /// Indexes whatever the repository has and the index lacks, and commits.
    pub fn finish(mut self, monitor: &dyn Monitor) -> Result<Built> {
        if let Some(error) = self.failure.lock().take() {
            return Err(error);
        }
        // The snapshots are listed first, so that the store has every container that they use.
        let snapshots = Snapshots::load(self.repo)?.readable;
        let store = Store::open_whole(self.repo, monitor)?;
        monitor.begin("indexing");
        let containers = self.containers(&store, monitor)?;
        self.writer.flush()?;
        if self.unpacker.is_some() {
            monitor.begin("looking inside files");
            self.unpacker = Some(Unpacker::following(&store, &snapshots)?.into());
        }
        self.index_snapshots(&store, &snapshots, monitor)?;
        let written = self.writer.finish()?;
        // Merging needs the memory.
        drop(store);

        let mut snapshots: Vec<_> = snapshots.iter().map(|snapshot| snapshot.id).collect();
        snapshots.sort_unstable();
        let old = self.manifest;
        let is_changed =
            self.is_new || !written.is_empty() || old.containers != containers || old.snapshots != snapshots;
        let files = self.counts.files.into_inner();
        let segments = [old.segments, written].concat();
        let mut manifest =
            Manifest { segments, containers, snapshots, contents: old.contents.saturating_add(files), ..old };
        if is_changed {
            upkeep::merge_small(&self.part_store, &mut manifest)?;
            manifest.commit(self.repo)?;
        }
        Ok(Built {
            chunks: self.counts.chunks.into_inner(),
            bytes: self.counts.bytes.into_inner(),
            files,
            opaque: self.counts.opaque.into_inner(),
            unopened: self.counts.unopened.into_inner(),
            index_bytes: manifest.segments.iter().map(SegmentFiles::size).sum(),
        })
    }

    /// Indexes the new containers, and gives the ids of all.
    fn containers(&self, store: &Store, monitor: &dyn Monitor) -> Result<Vec<Id>> {
        let all: Vec<_> = (0..).zip(store.containers()).filter(|(_, c)| c.kind == Kind::Content).collect();
        let new = all
            .iter()
            .filter(|(_, container)| self.manifest.containers.binary_search(&container.id).is_err());
        monitor.set_total(new.clone().map(|(_, container)| container.size).sum());
        let regions = new.flat_map(|&(slot, _)| match store.table(slot) {
            Ok(table) => (0..table.regions.len()).map(|number| Ok((slot, number, table.clone()))).collect(),
            // What is damaged is tried again for the files that need it.
            Err(e) if e.affects_one_item() => Vec::new(),
            Err(e) => vec![Err(e)],
        });
        regions.par_bridge().try_for_each_init(Vec::new, |raw, region| {
            let (slot, number, table) = region?;
            monitor.advance(table.regions[number].sealed_len.into());
            self.index_region(store, RegionId { slot, number: number as u16 }, &table, raw)
        })?;
        let mut ids: Vec<_> = all.iter().map(|(_, container)| container.id).collect();
        ids.sort_unstable();
        Ok(ids)
    }

    /// Indexes the new chunks of a region, and reads it into `raw` only if it has any.
    fn index_region(&self, store: &Store, region: RegionId, table: &Table, raw: &mut Vec<u8>) -> Result<()> {
        let rows = &table.rows[table.regions[usize::from(region.number)].rows.clone()];
        let Some(first_new) = rows.iter().position(|row| self.known_chunk(&row.id).is_none()) else {
            return Ok(());
        };
        match store.read_vetted(region, raw) {
            // What is damaged is tried again for the files that need it.
            Err(error) if error.affects_one_item() => return Ok(()),
            read => read?,
        }
        for row in &rows[first_new..] {
            self.index_chunk(&row.id, &raw[row.range()])?;
        }
        Ok(())
    }

    fn known_chunk(&self, id: &Id) -> Option<Facts> {
        self.writer.facts(&DocumentKey::new(Role::Chunk, id))
    }

    /// A chunk's facts. It is read only if it has not been indexed yet.
    fn chunk_facts(&self, reader: &mut Reader, id: &Id) -> Result<Facts> {
        match self.known_chunk(id) {
            Some(facts) => Ok(facts),
            None => self.index_chunk(id, &reader.blob(id)?),
        }
    }

    /// Gives a chunk a document, unless it has one.
    fn index_chunk(&self, id: &Id, bytes: &[u8]) -> Result<Facts> {
        if let Some(facts) = self.known_chunk(id) {
            return Ok(facts);
        }
        let key = DocumentKey::new(Role::Chunk, id);
        let terms = Terms::of(&abridged(bytes), self.manifest.splitting);
        let facts = Facts { words: terms.words, is_flagged: may_hide_text(bytes, self.unpacker.as_deref()) };
        // Two threads may get past this with one chunk. Queries count a chunk once, whatever they find.
        if self.writer.claim(key, facts) {
            self.counts.chunks.fetch_add(1, Relaxed);
            self.counts.bytes.fetch_add(bytes.len() as u64, Relaxed);
            let record = DocumentRecord { key, facts: Some(facts) };
            self.writer.add(record, record.document(terms, Terms::default(), []))?;
        }
        Ok(facts)
    }

    /// Walks the new trees on this thread, and has the pool index each new file content.
    fn index_snapshots(&self, store: &Store, snapshots: &[Snapshot], monitor: &dyn Monitor) -> Result<()> {
        // Opening a file takes far longer than following its recipe.
        let files_per_task = if self.unpacker.is_some() { FILES_PER_TASK / 8 } else { FILES_PER_TASK };
        with_tasks(rayon::current_num_threads() * 16, |tasks| {
            let mut batch = Vec::new();
            let mut on_file = |recipe: Link| {
                batch.push(recipe);
                if batch.len() < files_per_task && recipe.size <= WINDOW_SIZE {
                    return Ok(());
                }
                let files = std::mem::take(&mut batch);
                tasks.push(move || self.index_files(store, &files, monitor)).unwrap_or(Ok(()))
            };
            for snapshot in snapshots {
                self.index_tree(&mut Reader::new(store), snapshot.tree, 0, &mut on_file)?;
            }
            tasks.push(move || self.index_files(store, &batch, monitor)).transpose()?;
            while let Some(outcome) = tasks.pop() {
                outcome?;
            }
            Ok(())
        })
    }

    /// Whether a file or tree is met for the first time. Only one thread walks the trees.
    fn is_first_visit(&self, key: DocumentKey) -> bool {
        self.writer.facts(&key).is_none() && self.writer.claim(key, Facts::default())
    }

    /// This is not one of the shared walks, because the index itself says where it has been, in
    /// this build or an earlier one, and because each tree gets a document of its children.
    fn index_tree(
        &self,
        reader: &mut Reader,
        link: Link,
        depth: usize,
        on_file: &mut dyn FnMut(Link) -> Result<()>,
    ) -> Result<()> {
        interrupt::check()?;
        let Some(key) = DocumentKey::of(Role::Tree, &link) else { return Ok(()) };
        if !self.is_first_visit(key) {
            return Ok(());
        }
        let tree = match reader.tree(link) {
            Ok(tree) if depth <= MAX_DEPTH => tree,
            Err(error) if !error.affects_one_item() => return Err(error),
            _ => return self.add_opaque(key),
        };
        let mut children = Vec::new();
        for (_, item) in tree.iter() {
            match item {
                Item::Dir(child) => {
                    self.index_tree(reader, *child, depth + 1, on_file)?;
                    children.extend(DocumentKey::of(Role::Tree, child));
                }
                Item::File(content) => {
                    let Some(key) = DocumentKey::of(Role::File, &content.recipe) else { continue };
                    children.push(key);
                    if self.writer.facts(&key).is_none()
                        && !is_cut_short(reader, content.recipe)?
                        && self.is_first_visit(key)
                    {
                        on_file(content.recipe)?;
                    }
                }
                _ => {}
            }
        }
        let record = DocumentRecord { key, facts: Some(Facts::default()) };
        self.writer.add(record, record.document(Terms::default(), Terms::default(), children))
    }

    fn index_files(&self, store: &Store, recipes: &[Link], monitor: &dyn Monitor) -> Result<()> {
        let mut reader = Reader::new(store);
        for &recipe in recipes {
            let Some(key) = DocumentKey::of(Role::File, &recipe) else { continue };
            self.counts.files.fetch_add(1, Relaxed);
            match self.index_file(&mut reader, key, recipe) {
                Err(error) if error.affects_one_item() => self.add_opaque(key)?,
                indexed => indexed?,
            }
            if self.unpacker.is_some() {
                monitor.advance(recipe.size);
            }
        }
        Ok(())
    }

    /// Gives a file content a document or, if it is huge, several.
    fn index_file(&self, reader: &mut Reader, key: DocumentKey, recipe: Link) -> Result<()> {
        let mut chunk_words = 0;
        let mut add_document = |reader: &mut Reader, derived: &mut DerivedTerms, is_last: bool| {
            let mut chunks = Vec::with_capacity(derived.chunks.len());
            for id in derived.chunks.drain(..) {
                chunk_words += self.chunk_facts(reader, &id)?.words;
                chunks.push(DocumentKey::new(Role::Chunk, &id));
            }
            let mut record = DocumentRecord { key, facts: None };
            if is_last {
                let words = chunk_words + derived.plus.words - derived.minus.words;
                record.facts = Some(Facts { words, is_flagged: false });
            }
            derived.plus.cancel(&mut derived.minus);
            let mut document = record.document(derived.plus.take(), derived.minus.take(), chunks);
            if is_last && derived.is_unopened {
                self.counts.unopened.fetch_add(1, Relaxed);
                document.mark_unopened();
            }
            self.writer.add(record, document)
        };
        let mut last = TermDeriver::new(
            reader,
            self.unpacker.as_deref(),
            self.manifest.splitting,
            &mut |reader, derived| add_document(reader, derived, false),
        )
        .run(recipe, |reader, id| Ok(self.chunk_facts(reader, id)?.is_flagged))?;
        add_document(reader, &mut last, true)
    }

    /// Marks a file or tree that could not be indexed, so that each query reads it.
    fn add_opaque(&self, key: DocumentKey) -> Result<()> {
        self.counts.opaque.fetch_add(1, Relaxed);
        let record = DocumentRecord { key, facts: Some(Facts { words: 0, is_flagged: true }) };
        self.writer.add(record, record.document(Terms::default(), Terms::default(), []))
    }
}
