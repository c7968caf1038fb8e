//! Saves a large file or a stream on all cores, with the cuts that one thread would have made.
//!
//! Each block is cut in the pool as if a chunk began at its start. The calling thread then carries
//! the true cuts over from the block before, until they meet the guessed ones, which takes a few
//! chunks. The pool stores the result.

use super::bases::BaseChooser;
use super::block::{BLOCK_SIZE, BlockReader, FileBlock};
use super::content::{ContentSaver, ContentStats, has_new, whole_links};
use super::context::BackupContext;
use crate::base::{Result, Tasks, memory, with_tasks};
use crate::chunker::Chunk;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Content, Link};
use crate::similarity::signature::Signature;
use crate::similarity::{BasePlace, Mode, Patched};
use crate::source::{ByteStream, ReadError};

/// Guessed cuts nearly always meet the true ones within this many chunks.
const OUT_OF_STEP: usize = 8;
/// Known blocks were signed in an older version, which prune may drop. So one in this many is
/// signed again, and a comparison goes on from there.
const SIGNED_ANYWAY: u64 = 8;

/// A block whose own bytes have been cut as if a chunk began with them.
struct GuessedBlock {
    block: FileBlock,
    chunks: Vec<Chunk>,
    signatures: Vec<Signature>,
    stats: ContentStats,
}

struct StoredBlock {
    block: FileBlock,
    /// The true chunks that end in this block.
    chunks: Vec<Chunk>,
    patched: Patched,
    was_compared: bool,
}

/// The calling thread's part: it joins the cuts of the blocks, and then their links.
struct BlockJoiner<'s, 'a> {
    saver: &'s mut ContentSaver<'a>,
    recipe: RecipeBuilder,
    identity: RecipeBuilder,
    /// `None` if the file is not to be compared.
    bases: Option<BaseChooser<'a>>,
    /// How many bytes of the last block are in no chunk yet.
    left_over: usize,
    spare_buffers: Vec<Vec<u8>>,
}

pub(super) fn save(
    saver: &mut ContentSaver,
    bytes: &mut dyn ByteStream,
    previous: Option<Content>,
) -> Result<Content, ReadError> {
    let context = saver.context;
    let mut blocks = BlockReader::new(bytes, context.repo.chunker.longest());
    let bases =
        if saver.may_compare(previous.as_ref())? { Some(BaseChooser::new(context, previous)) } else { None };
    let mut joiner = BlockJoiner {
        saver,
        recipe: RecipeBuilder::default(),
        identity: RecipeBuilder::default(),
        bases,
        left_over: 0,
        spare_buffers: Vec::new(),
    };
    // The block that fills a container also checks it, and the other threads need work meanwhile.
    with_tasks(queue_length(context, 4), |storing| {
        with_tasks(queue_length(context, 1), |cutting| {
            while let Some(block) = blocks.next(&mut joiner.spare_buffers)? {
                if let Some(guessed) = cutting.push(move || guess(block, context)) {
                    joiner.pass_on(guessed, storing)?;
                }
            }
            while let Some(guessed) = cutting.pop() {
                joiner.pass_on(guessed, storing)?;
            }
            Ok::<_, ReadError>(())
        })?;
        while let Some(stored) = storing.pop() {
            joiner.append(stored?)?;
        }
        Ok::<_, ReadError>(())
    })?;
    Ok(joiner.finish(previous)?)
}

/// A block for each thread and `extra` more, as far as the memory budget allows.
fn queue_length(context: &BackupContext, extra: usize) -> usize {
    let most_blocks = context.repo.resources.share(memory::LARGE_FILE_QUEUE) / BLOCK_SIZE;
    (rayon::current_num_threads() + extra).min(most_blocks).max(2)
}

/// Cuts the block as if a chunk began with it, and signs it.
fn guess(block: FileBlock, context: &BackupContext) -> GuessedBlock {
    let mut chunks = Vec::new();
    let mut stats = ContentStats::default();
    // Fixed-size cuts never fall into step again, so a guess would be wasted.
    if context.repo.chunker.is_content_defined() {
        let mut saver = ContentSaver::new(context);
        chunks = saver.cut(block.own_bytes(), block.ends_a_chunk());
        stats = saver.stats;
    }
    // The first few chunks are new only because the guess is not yet in step.
    let is_known = chunks.len() >= OUT_OF_STEP && !has_new(&chunks[OUT_OF_STEP..]);
    let is_due = !is_known || (block.offset / BLOCK_SIZE as u64).is_multiple_of(SIGNED_ANYWAY);
    let mut signatures = Vec::new();
    if context.options.similarity != Mode::Off && is_due {
        signatures = context.signatures.signer.sign(block.own_bytes(), block.offset);
    }
    GuessedBlock { block, chunks, signatures, stats }
}

impl<'a> BlockJoiner<'_, 'a> {
    /// Puts the true cuts in place of the guessed ones, and has the block stored.
    fn pass_on<'scope>(
        &mut self,
        guessed: GuessedBlock,
        storing: &mut Tasks<'_, 'scope, Result<StoredBlock>>,
    ) -> Result<()>
    where
        'a: 'scope,
    {
        // The first chunk starts in the bytes that were carried over.
        let start = guessed.block.carried - self.left_over;
        let offset = guessed.block.offset as i64 - self.left_over as i64;
        let chunks = self.true_chunks(&guessed, start);
        let GuessedBlock { block, signatures, stats, .. } = guessed;
        self.left_over = block.len - start - chunks.iter().map(|chunk| chunk.len).sum::<usize>();
        self.saver.stats += stats;
        let base = self.choose_base(&signatures, &chunks, offset)?;
        let context = self.saver.context;
        let oldest = storing.push(move || {
            let patched = ContentSaver::new(context).store(&block.buffer[start..], &chunks, base)?;
            Ok(StoredBlock { block, chunks, patched, was_compared: base.is_some() })
        });
        if let Some(stored) = oldest {
            self.append(stored?)?;
        }
        Ok(())
    }

    /// Cuts the buffer from `start` until a cut is one of the guessed ones. A cut depends on its own
    /// chunk alone, so from there on all the guesses are right.
    fn true_chunks(&mut self, guessed: &GuessedBlock, start: usize) -> Vec<Chunk> {
        let block = &guessed.block;
        // The guesses that no true cut has passed, and where in the buffer the first of them starts.
        let mut guesses = &guessed.chunks[..];
        let mut guess_start = block.carried;
        let mut has_met = false;
        let mut chunks =
            self.saver.cut_until(&block.buffer[start..block.len], block.ends_a_chunk(), |offset| {
                while guess_start < start + offset
                    && let Some(passed) = guesses.split_off_first()
                {
                    guess_start += passed.len;
                }
                has_met = !guesses.is_empty() && guess_start == start + offset;
                has_met
            });
        if has_met {
            chunks.extend_from_slice(guesses);
        }
        chunks
    }

    /// What to compare `chunks` with, which start at `offset` in the file.
    fn choose_base(
        &mut self,
        signatures: &[Signature],
        chunks: &[Chunk],
        offset: i64,
    ) -> Result<Option<BasePlace>> {
        let Some(bases) = &mut self.bases else { return Ok(None) };
        bases.record(signatures);
        if !has_new(chunks) {
            return Ok(None);
        }
        let Some(candidate) = bases.choose(signatures)? else { return Ok(None) };
        Ok(Some(BasePlace { recipe: candidate.recipe, start: offset.saturating_add(candidate.shift) }))
    }

    fn append(&mut self, stored: StoredBlock) -> Result<()> {
        let StoredBlock { block, chunks, mut patched, was_compared } = stored;
        if was_compared && let Some(bases) = &mut self.bases {
            bases.learn(patched.matched_bytes > 0);
        }
        // A recipe passes over a hole of no size.
        let hole = Link::hole(block.hole());
        patched.links.push(hole);
        self.saver.extend(&mut self.recipe, patched)?;
        let mut name = self.saver.name_only();
        for link in whole_links(&chunks).chain([hole]) {
            self.identity.push(link, &mut name)?;
        }
        self.saver.context.monitor.advance(block.own_bytes().len() as u64 + hole.size);
        self.spare_buffers.push(block.buffer);
        self.saver.context.packer.checkpoint()
    }

    fn finish(self, previous: Option<Content>) -> Result<Content> {
        let identity = self.identity.finish(&mut self.saver.name_only())?;
        if let Some(same) = self.saver.if_unchanged(previous, identity)? {
            return Ok(same);
        }
        let recipe = self.saver.finish(self.recipe)?;
        if let Some(bases) = self.bases {
            bases.finish(recipe);
        }
        Ok(Content { recipe, identity })
    }
}
