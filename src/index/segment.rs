//! Writes, reads and merges segments. The only code that drives tantivy.

use super::directory::Directory;
use super::document::{self, CATALOGUE, Document, Facts, INDEXED, Key, LINKS, RECORD, Record, TOKENIZER};
use super::inverter::Inverter;
use super::manifest::{SegmentFiles, broken};
use super::vault::Vault;
use crate::base::{Error, Result, interrupt};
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

/// No larger segment is made, because rewriting one holds its dictionaries in memory.
pub(super) const MAX_SIZE: usize = 64 << 20;
/// How much an [`Inverter`] takes in at a time, at most.
const BATCH: usize = 4 << 20;

fn unreadable(error: impl std::fmt::Display) -> Error {
    broken(Error::damaged("a segment", error))
}

fn unwritable(error: impl std::fmt::Display) -> Error {
    Error::Failed(format!("cannot write the index: {error}"))
}

fn settings() -> IndexSettings {
    IndexSettings {
        // Records are mostly fingerprints, and are read one at a time.
        docstore_compression: Compressor::None,
        docstore_compress_dedicated_thread: false,
        docstore_blocksize: 4 << 10,
        ..IndexSettings::default()
    }
}

fn only_segment(index: &Index) -> Result<tantivy::Segment> {
    index.searchable_segments().map_err(unreadable)?.pop().ok_or_else(|| unreadable("it is empty"))
}

pub struct SegmentWriter {
    /// Writes all files of the segment, with nothing in the indexed fields.
    records: SingleSegmentIndexWriter,
    /// For each indexed field, also how many terms it was given.
    fields: [(Inverter, u64); 4],
    directory: Directory,
    documents: u32,
    budget: usize,
}

impl SegmentWriter {
    pub fn new(vault: &Arc<Vault>, is_map: bool, budget: usize) -> Result<Self> {
        let directory = Directory::new(vault, SegmentFiles { is_map, ..SegmentFiles::default() });
        // tantivy looks up its default tokenizer even for a field that is only stored.
        let tokenizers = TokenizerManager::default();
        tokenizers.register(TOKENIZER, RawTokenizer::default());
        let builder = Index::builder().schema(document::schema()).settings(settings()).tokenizers(tokenizers);
        let records = builder.single_segment_index_writer(directory.clone(), 1 << 20).map_err(unwritable)?;
        let budget = budget.clamp(1 << 20, MAX_SIZE / 4 * 3);
        let fields = INDEXED.map(|_| (Inverter::new(BATCH.min(budget / 8)), 0));
        Ok(Self { records, fields, directory, documents: 0, budget })
    }

    pub fn add(&mut self, document: Document) -> Result<()> {
        for ((inverter, count), terms) in self.fields.iter_mut().zip(&document.indexed) {
            inverter.add(self.documents, terms.iter());
            *count += terms.iter().len() as u64;
        }
        self.documents += 1;
        let mut stored = TantivyDocument::with_capacity(64);
        stored.add_bytes(RECORD, &document.record);
        self.records.add_document(stored).map_err(unwritable)
    }

    pub fn is_full(&self) -> bool {
        self.fields.iter().map(|(inverter, _)| inverter.heap_size()).sum::<usize>() >= self.budget
    }

    pub fn finish(self) -> Result<SegmentFiles> {
        let index = self.records.finalize().map_err(unwritable)?;
        // These files take the place of the empty ones.
        let mut serializer = InvertedIndexSerializer::open(&only_segment(&index)?).map_err(unwritable)?;
        for (field, (inverter, count)) in INDEXED.into_iter().zip(self.fields) {
            let mut output = serializer.new_field(field, count, None).map_err(unwritable)?;
            let written = inverter.finish(|term, postings| {
                output.new_term(term, postings.len() as u32, true)?;
                postings.iter().for_each(|&(document, count)| output.write_doc(document, count, &[]));
                output.close_term()
            });
            written.and_then(|()| output.close()).map_err(unwritable)?;
        }
        serializer.close().map_err(unwritable)?;
        Ok(SegmentFiles { documents: self.documents, ..self.directory.segment.lock().clone() })
    }
}

pub struct Segment {
    pub is_map: bool,
    segment: tantivy::Segment,
    reader: SegmentReader,
    records: StoreReader,
}

impl Segment {
    pub fn open(vault: &Arc<Vault>, files: &SegmentFiles) -> Result<Self> {
        let index = Index::open(Directory::new(vault, files.clone())).map_err(unreadable)?;
        let segment = only_segment(&index)?;
        let reader = SegmentReader::open(&segment).map_err(|e| match e {
            // tantivy's own message would dump the cause's fields.
            TantivyError::OpenReadError(OpenReadError::IoError { io_error, .. }) => unreadable(io_error),
            other => unreadable(other),
        })?;
        Ok(Self {
            is_map: files.is_map,
            records: reader.get_store_reader(4).map_err(unreadable)?,
            segment,
            reader,
        })
    }

    pub fn documents(&self) -> std::ops::Range<DocId> {
        0..self.reader.max_doc()
    }

    pub fn record(&self, document: DocId) -> Result<Record> {
        let stored: TantivyDocument = self.records.get(document).map_err(unreadable)?;
        let record = stored.get_first(RECORD).and_then(|value| Record::decode(value.as_bytes()?));
        record.ok_or_else(|| unreadable("a record does not decode"))
    }

    fn field(&self, field: Field) -> Result<Arc<InvertedIndexReader>> {
        self.reader.inverted_index(field).map_err(unreadable)
    }

    /// Visits the terms that start with `prefix`.
    fn terms(
        index: &InvertedIndexReader,
        prefix: &[u8],
        mut visit: impl FnMut(&[u8], &TermInfo) -> Result<()>,
    ) -> Result<()> {
        // No term holds the byte 0xff.
        let mut stream = index
            .terms()
            .range()
            .ge(prefix)
            .lt([prefix, &[0xff]].concat())
            .into_stream()
            .map_err(unreadable)?;
        while stream.advance() {
            visit(stream.key(), stream.value())?;
        }
        Ok(())
    }

    fn postings(
        index: &InvertedIndexReader,
        term: &TermInfo,
        mut visit: impl FnMut(DocId, u32),
    ) -> Result<()> {
        interrupt::check()?;
        let mut blocks = index
            .read_block_postings_from_terminfo(term, IndexRecordOption::WithFreqs)
            .map_err(unreadable)?;
        while !blocks.docs().is_empty() {
            blocks.docs().iter().zip(blocks.freqs()).for_each(|(&document, &count)| visit(document, count));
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
        mut visit: impl FnMut(DocId, u32),
    ) -> Result<()> {
        let index = self.field(field)?;
        if is_prefix {
            return Self::terms(&index, term, |_, info| Self::postings(&index, info, &mut visit));
        }
        index
            .terms()
            .get(term)
            .map_err(unreadable)?
            .map_or(Ok(()), |info| Self::postings(&index, &info, visit))
    }

    /// Visits the documents that link to any of `keys`, with that key's value, and how often.
    pub fn linking<V>(
        &self,
        keys: &std::collections::HashMap<Key, V>,
        mut visit: impl FnMut(DocId, &V, u32),
    ) -> Result<()> {
        let index = self.field(LINKS)?;
        if keys.len() * LOOKUP_COST < index.terms().num_terms() {
            return keys.iter().try_for_each(|(key, value)| {
                self.occurrences(LINKS, key.text().as_bytes(), false, |document, count| {
                    visit(document, value, count)
                })
            });
        }
        Self::terms(&index, b"", |term, info| match Key::parse(term).and_then(|key| keys.get(&key)) {
            Some(value) => Self::postings(&index, info, |document, count| visit(document, value, count)),
            None => Ok(()),
        })
    }

    /// Visits the catalogue's entry for one key, or else all of them.
    pub fn catalogue(&self, only: Option<&Key>, mut visit: impl FnMut(Key, Facts)) -> Result<()> {
        Self::terms(
            &*self.field(CATALOGUE)?,
            only.map(Key::text).unwrap_or_default().as_bytes(),
            |term, _| {
                let (key, facts) = Key::parse(term)
                    .zip(Facts::parse(term))
                    .ok_or_else(|| unreadable("a key does not decode"))?;
                visit(key, facts);
                Ok(())
            },
        )
    }
}

/// Makes one segment of several, each with a flag per document that says whether to keep it.
pub fn merge(vault: &Arc<Vault>, inputs: &[(&Segment, Vec<bool>)]) -> Result<SegmentFiles> {
    interrupt::check()?;
    let kept = inputs.iter().flat_map(|(_, keep)| keep).filter(|&&keep| keep).count();
    let output = Directory::new(
        vault,
        SegmentFiles { is_map: inputs[0].0.is_map, documents: kept as u32, ..SegmentFiles::default() },
    );
    // tantivy takes a bit set only in its stored form: the length, then 64-bit words.
    let bits = |keep: &[bool]| {
        let word = |flags: &[bool]| {
            flags.iter().rev().fold(0u64, |word, &flag| word << 1 | u64::from(flag)).to_le_bytes()
        };
        let bytes: Vec<u8> =
            (keep.len() as u32).to_le_bytes().into_iter().chain(keep.chunks(64).flat_map(word)).collect();
        AliveBitSet::open(OwnedBytes::new(bytes))
    };
    let (segments, filters): (Vec<_>, _) =
        inputs.iter().map(|(input, keep)| (input.segment.clone(), Some(bits(keep)))).unzip();
    tantivy::indexer::merge_filtered_segments(&segments, settings(), filters, output.clone())
        .map_err(unwritable)?;
    Ok(output.segment.lock().clone())
}
