//! Writes, reads and merges segments. The only code that drives tantivy.

use super::directory::Directory;
use super::document::{
    self, Document, DocumentKey, DocumentRecord, Facts, INDEXED, KEYS, KeyTerm, LINKS, RECORD, TOKENIZER,
};
use super::inverter::Inverter;
use super::manifest::SegmentFiles;
use super::part_store::PartStore;
use crate::base::{Result, interrupt};
use std::sync::Arc;
use tantivy::directory::{OwnedBytes, error::OpenReadError};
use tantivy::fastfield::AliveBitSet;
use tantivy::postings::{InvertedIndexSerializer, TermInfo};
use tantivy::schema::{Field, IndexRecordOption, Value};
use tantivy::store::{Compressor, StoreReader};
use tantivy::tokenizer::{RawTokenizer, TokenizerManager};
use tantivy::{
    DocId, Index, IndexSettings, InvertedIndexReader, SegmentReader, SingleSegmentIndexWriter,
    TantivyDocument, TantivyError,
};

/// Looking up a term costs about as much as streaming past this many.
const LOOKUP_COST: usize = 150;
/// A dictionary is read this many terms at a time, as tantivy holds all that is asked for.
const TERMS_PER_READ: u64 = 1 << 14;

/// No larger segment is made, because rewriting one holds its dictionaries in memory.
pub(super) const MAX_SIZE: usize = 64 << 20;
/// How much an [`Inverter`] takes in at a time, at most.
const BATCH: usize = 4 << 20;

fn settings() -> IndexSettings {
    IndexSettings {
        // Records are mostly fingerprints, and are read one at a time.
        docstore_compression: Compressor::None,
        docstore_compress_dedicated_thread: false,
        docstore_blocksize: 4 << 10,
        ..IndexSettings::default()
    }
}

fn only_segment(part_store: &PartStore, index: &Index) -> Result<tantivy::Segment> {
    let mut segments = index.searchable_segments().map_err(|e| part_store.unreadable(e))?;
    segments.pop().ok_or_else(|| part_store.unreadable("it is empty"))
}

/// Fills one segment in memory, and writes it when it is finished.
pub struct SegmentWriter {
    /// Writes all files of the segment, with nothing in the indexed fields.
    records: SingleSegmentIndexWriter,
    /// In the order of [`INDEXED`].
    fields: [Inverter; 4],
    directory: Directory,
    documents: u32,
    budget: usize,
}

impl SegmentWriter {
    pub fn new(part_store: &Arc<PartStore>, is_map: bool, budget: usize) -> Result<Self> {
        let directory = Directory::new(part_store, SegmentFiles { is_map, ..SegmentFiles::default() });
        // tantivy looks up its default tokenizer even for a field that is only stored.
        let tokenizers = TokenizerManager::default();
        tokenizers.register(TOKENIZER, RawTokenizer::default());
        let builder = Index::builder().schema(document::schema()).settings(settings()).tokenizers(tokenizers);
        let records = builder
            .single_segment_index_writer(directory.clone(), 1 << 20)
            .map_err(|e| part_store.unwritable(e))?;
        let budget = budget.clamp(1 << 20, MAX_SIZE / 4 * 3);
        let fields = INDEXED.map(|_| Inverter::new(BATCH.min(budget / 8)));
        Ok(Self { records, fields, directory, documents: 0, budget })
    }

    pub fn add(&mut self, document: Document) -> Result<()> {
        for (inverter, terms) in self.fields.iter_mut().zip(&document.indexed) {
            inverter.add(self.documents, terms.iter());
        }
        self.documents += 1;
        let mut stored = TantivyDocument::with_capacity(64);
        stored.add_bytes(RECORD, &document.record);
        self.records.add_document(stored).map_err(|e| self.directory.part_store.unwritable(e))
    }

    pub fn is_full(&self) -> bool {
        self.fields.iter().map(Inverter::heap_size).sum::<usize>() >= self.budget
    }

    pub fn finish(self) -> Result<SegmentFiles> {
        let part_store = &self.directory.part_store;
        let index = self.records.finalize().map_err(|e| part_store.unwritable(e))?;
        // These files take the place of the empty ones.
        let mut serializer = InvertedIndexSerializer::open(&only_segment(part_store, &index)?)
            .map_err(|e| part_store.unwritable(e))?;
        for (field, inverter) in INDEXED.into_iter().zip(self.fields) {
            let mut output = serializer
                .new_field(field, inverter.terms_added, None)
                .map_err(|e| part_store.unwritable(e))?;
            let written = inverter.finish(|term, postings| {
                output.new_term(term, postings.len() as u32, true)?;
                for posting in postings {
                    output.write_doc(posting.document, posting.count, &[]);
                }
                output.close_term()
            });
            written.and_then(|()| output.close()).map_err(|e| part_store.unwritable(e))?;
        }
        serializer.close().map_err(|e| part_store.unwritable(e))?;
        Ok(SegmentFiles { documents: self.documents, ..self.directory.segment.lock().clone() })
    }
}

/// A finished segment, open for reading.
pub struct Segment {
    /// Whether it holds files and trees, rather than chunks.
    pub is_map: bool,
    part_store: Arc<PartStore>,
    segment: tantivy::Segment,
    reader: SegmentReader,
    records: StoreReader,
}

impl Segment {
    pub fn open(part_store: &Arc<PartStore>, files: &SegmentFiles) -> Result<Self> {
        let index =
            Index::open(Directory::new(part_store, files.clone())).map_err(|e| part_store.unreadable(e))?;
        let segment = only_segment(part_store, &index)?;
        let reader = SegmentReader::open(&segment).map_err(|e| match e {
            // tantivy's own message would dump the cause's fields.
            TantivyError::OpenReadError(OpenReadError::IoError { io_error, .. }) => {
                part_store.unreadable(io_error)
            }
            other => part_store.unreadable(other),
        })?;
        Ok(Self {
            is_map: files.is_map,
            part_store: part_store.clone(),
            records: reader.get_store_reader(4).map_err(|e| part_store.unreadable(e))?,
            segment,
            reader,
        })
    }

    pub fn documents(&self) -> std::ops::Range<DocId> {
        0..self.reader.max_doc()
    }

    pub fn record(&self, document: DocId) -> Result<DocumentRecord> {
        let stored: TantivyDocument =
            self.records.get(document).map_err(|e| self.part_store.unreadable(e))?;
        let record = stored.get_first(RECORD).and_then(|value| DocumentRecord::decode(value.as_bytes()?));
        record.ok_or_else(|| self.part_store.unreadable("a record does not decode"))
    }

    fn field(&self, field: Field) -> Result<Arc<InvertedIndexReader>> {
        self.reader.inverted_index(field).map_err(|e| self.part_store.unreadable(e))
    }

    /// Visits the terms from `first` up to, not including, `end`.
    fn terms(
        &self,
        index: &InvertedIndexReader,
        first: &[u8],
        end: &[u8],
        mut visit: impl FnMut(&[u8], &TermInfo) -> Result<()>,
    ) -> Result<()> {
        let mut from = first.to_vec();
        loop {
            let range = index.terms().range().ge(&from).lt(end).limit(TERMS_PER_READ + 1);
            let mut stream = range.into_stream().map_err(|e| self.part_store.unreadable(e))?;
            for _ in 0..TERMS_PER_READ {
                if !stream.advance() {
                    return Ok(());
                }
                visit(stream.key(), stream.value())?;
            }
            if !stream.advance() {
                return Ok(());
            }
            from = stream.key().to_vec();
        }
    }

    fn postings(
        &self,
        index: &InvertedIndexReader,
        term: &TermInfo,
        mut visit: impl FnMut(DocId, u32) -> Result<()>,
    ) -> Result<()> {
        interrupt::check()?;
        let mut blocks = index
            .read_block_postings_from_terminfo(term, IndexRecordOption::WithFreqs)
            .map_err(|e| self.part_store.unreadable(e))?;
        while !blocks.docs().is_empty() {
            for (&document, &count) in blocks.docs().iter().zip(blocks.freqs()) {
                visit(document, count)?;
            }
            blocks.advance();
        }
        Ok(())
    }

    /// Visits the documents that hold a term, or any term that starts with it, and how often.
    pub fn occurrences(
        &self,
        field: Field,
        term: &[u8],
        is_prefix: bool,
        mut visit: impl FnMut(DocId, u32) -> Result<()>,
    ) -> Result<()> {
        let index = self.field(field)?;
        if is_prefix {
            return self
                .terms(&index, term, &beyond(term), |_, info| self.postings(&index, info, &mut visit));
        }
        match index.terms().get(term).map_err(|e| self.part_store.unreadable(e))? {
            Some(info) => self.postings(&index, &info, visit),
            None => Ok(()),
        }
    }

    /// Whether there is a term from `first` up to, not including, `end`.
    pub fn has_term_between(&self, field: Field, first: &[u8], end: &[u8]) -> Result<bool> {
        let index = self.field(field)?;
        let range = index.terms().range().ge(first).lt(end).limit(1);
        Ok(range.into_stream().map_err(|e| self.part_store.unreadable(e))?.advance())
    }

    /// Visits each term of a field with each document that holds it, and how often.
    pub fn each_posting(
        &self,
        field: Field,
        mut visit: impl FnMut(&[u8], DocId, u32) -> Result<()>,
    ) -> Result<()> {
        let index = self.field(field)?;
        self.terms(&index, b"", &beyond(b""), |term, info| {
            self.postings(&index, info, |document, count| visit(term, document, count))
        })
    }

    /// Visits the documents that link to any of `keys`, with that key's index, and how often. The keys
    /// are neighbours in a sorted list of `total`.
    pub fn linking(
        &self,
        keys: &[KeyTerm],
        total: usize,
        mut visit: impl FnMut(DocId, usize, u32) -> Result<()>,
    ) -> Result<()> {
        let index = self.field(LINKS)?;
        let (Some(first), Some(last)) = (keys.first(), keys.last()) else { return Ok(()) };
        // A few keys are looked up one by one. For many, it is quicker to stream past all terms between them.
        if total * LOOKUP_COST < index.terms().num_terms() {
            for (at, key) in keys.iter().enumerate() {
                self.occurrences(LINKS, key, false, |document, count| visit(document, at, count))?;
            }
            return Ok(());
        }
        let mut at = 0;
        self.terms(&index, first, &beyond(last), |term, info| {
            // Doubling the stride is quick both when the next key is near and when it is far.
            let mut stride = 1;
            while keys.get(at + stride).is_some_and(|key| key[..] < *term) {
                stride *= 2;
            }
            at += keys[at..keys.len().min(at + stride)].partition_point(|key| key[..] < *term);
            if keys.get(at).is_some_and(|key| key == term) {
                self.postings(&index, info, |document, count| visit(document, at, count))?;
            }
            Ok(())
        })
    }

    /// Visits one key with its facts, if the segment has it, or else all of its keys.
    pub fn keys(&self, only: Option<&DocumentKey>, mut visit: impl FnMut(DocumentKey, Facts)) -> Result<()> {
        let prefix = only.map(DocumentKey::text).unwrap_or_default().into_bytes();
        self.terms(&*self.field(KEYS)?, &prefix, &beyond(&prefix), |term, _| {
            let (Some(key), Some(facts)) = (DocumentKey::parse(term), Facts::parse(term)) else {
                return Err(self.part_store.unreadable("a key does not decode"));
            };
            visit(key, facts);
            Ok(())
        })
    }
}

/// What sorts after all terms that start with `prefix`. No term holds the byte 0xff.
fn beyond(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[0xff]].concat()
}

/// A segment to merge, with a flag for each document that says whether to keep it.
pub struct MergeInput {
    pub segment: Segment,
    pub keep: Vec<bool>,
}

/// Makes one segment of several, which are all of one kind.
pub fn merge(part_store: &Arc<PartStore>, inputs: &[MergeInput]) -> Result<SegmentFiles> {
    interrupt::check()?;
    let mut files = SegmentFiles { is_map: inputs[0].segment.is_map, ..SegmentFiles::default() };
    let mut segments = Vec::new();
    let mut filters = Vec::new();
    for input in inputs {
        files.documents += input.keep.iter().filter(|&&keep| keep).count() as u32;
        segments.push(input.segment.segment.clone());
        filters.push(Some(bit_set(&input.keep)));
    }
    let output = Directory::new(part_store, files);
    tantivy::indexer::merge_filtered_segments(&segments, settings(), filters, output.clone())
        .map_err(|e| part_store.unwritable(e))?;
    Ok(output.segment.lock().clone())
}

/// tantivy takes a bit set only in its stored form: the length, then 64-bit words.
fn bit_set(flags: &[bool]) -> AliveBitSet {
    let mut bytes = (flags.len() as u32).to_le_bytes().to_vec();
    for group in flags.chunks(64) {
        let mut word = 0u64;
        for (bit, &flag) in group.iter().enumerate() {
            word |= u64::from(flag) << bit;
        }
        bytes.extend_from_slice(&word.to_le_bytes());
    }
    AliveBitSet::open(OwnedBytes::new(bytes))
}
