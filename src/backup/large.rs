//! Saves a large file or a stream on all cores, with the cuts that one thread would have made.
//!
//! Each block is cut in the pool as if a chunk began at its start. The calling thread then carries
//! the true cuts over from the block before, until they meet the guessed ones, which takes a few
//! chunks. The pool stores the result.
//!
//! Several files may be saved so at once. They share the pool and the [buffers](super::buffers).

use super::bases::{BaseChooser, NewLargeChunk};
use super::block::{BlockReader, FileBlock};
use super::buffers::{BLOCK_SIZE, BlockBuffer};
use super::content::{ContentSaver, ContentStats, SavedChunks, has_new, whole_links};
use super::context::BackupContext;
use crate::base::{Result, Tasks, with_tasks};
use crate::chunker::Chunk;
use crate::chunker::bundle::{random_share, size_of_all};
use crate::format::recipe::RecipeBuilder;
use crate::format::{Content, Link};
use crate::similarity::signature::Signature;
use crate::similarity::{BasePlace, Mode};
use crate::source::{ByteStream, ReadError};

/// Guessed cuts nearly always meet the true ones within this many chunks.
const OUT_OF_STEP: usize = 8;
/// Known blocks were signed in an older version, which prune may drop. So one in this many is
/// signed again, and a comparison goes on from there.
const SIGNED_ANYWAY: u64 = 8;

/// Files take turns at reading from this size on. Two that were read side by side would share all
/// their containers, and prune could free neither without copying the other.
const HUGE_FILE: u64 = 16 * BLOCK_SIZE as u64;

/// A block whose own bytes have been cut as if a chunk began with them.
struct GuessedBlock<'b> {
    block: FileBlock<'b>,
    chunks: Vec<Chunk>,
    signatures: Vec<Signature>,
    stats: ContentStats,
}

/// Its buffer has gone back already.
struct StoredBlock {
    /// The size of its own bytes, and of the hole after them.
    size: u64,
    hole: u64,
    /// The true chunks that were stored with this block.
    chunks: Vec<Chunk>,
    saved: SavedChunks,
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
    /// The chunks before those bytes that wait to be bundled with the next block's.
    waiting: Vec<Chunk>,
    /// Whether the file starts as a compressed stream or archive does.
    is_compressed: bool,
    /// The bytes that were in no stored chunk, and not found in similar data.
    new_bytes: u64,
}

pub(super) fn save(
    saver: &mut ContentSaver,
    bytes: &mut dyn ByteStream,
    previous: Option<Content>,
) -> Result<Content, ReadError> {
    let context = saver.context;
    let mut blocks = BlockReader::new(bytes, context.repo.chunker.longest_open_group());
    let bases = if saver.may_compare(previous.as_ref())? {
        Some(BaseChooser::new(context, previous, saver.clues))
    } else {
        None
    };
    let mut joiner = BlockJoiner {
        saver,
        recipe: RecipeBuilder::default(),
        identity: RecipeBuilder::default(),
        bases,
        left_over: 0,
        waiting: Vec::new(),
        is_compressed: false,
        new_bytes: 0,
    };
    // The buffers bound these queues too. Results are taken early to keep the pool supplied.
    with_tasks(2 * context.buffers.count, |storing| {
        with_tasks(rayon::current_num_threads() + 1, |cutting| {
            let mut turn = None;
            while !blocks.has_ended {
                context.check_running()?;
                let block = blocks.next(joiner.free_buffer(cutting, storing)?)?;
                if block.offset == 0 {
                    joiner.is_compressed = starts_as_compressed(block.own_bytes());
                }
                let is_first_of_new_file = block.offset == 0 && previous.is_none();
                let is_huge = block.offset >= HUGE_FILE;
                if let Some(guessed) = cutting.push(move || guess(block, context)) {
                    joiner.pass_on(guessed, storing)?;
                }
                // A new file may wait here for a near copy of it, and must leave the buffers to that.
                if is_first_of_new_file {
                    joiner.pass_on_all(cutting, storing)?;
                }
                if is_huge && turn.is_none() && !blocks.has_ended {
                    joiner.pass_on_all(cutting, storing)?;
                    turn = Some(context.huge_file_turn.lock());
                }
            }
            drop(turn);
            Ok::<_, ReadError>(joiner.pass_on_all(cutting, storing)?)
        })?;
        while let Some(stored) = storing.pop() {
            joiner.append(stored?)?;
        }
        Ok::<_, ReadError>(())
    })?;
    Ok(joiner.finish(previous)?)
}

/// The signs of gzip, xz, zstd, bzip2, lz4, zip, 7z and PostgreSQL's own form of dump.
fn starts_as_compressed(start: &[u8]) -> bool {
    const SIGNS: [&[u8]; 8] = [
        b"\x1f\x8b\x08",
        b"\xfd7zXZ",
        b"\x28\xb5\x2f\xfd",
        b"BZh",
        b"\x04\x22\x4d\x18",
        b"PK\x03\x04",
        b"7z\xbc\xaf",
        b"PGDMP",
    ];
    SIGNS.iter().any(|sign| start.starts_with(sign)) && random_share(start) > 0.5
}

/// Cuts the block as if a chunk began with it, and signs it.
fn guess<'b>(block: FileBlock<'b>, context: &BackupContext) -> GuessedBlock<'b> {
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
        let lengths = chunks.iter().map(|chunk| chunk.len);
        signatures = context.signatures.signer.sign_block(
            &context.repo.chunker,
            block.own_bytes(),
            lengths,
            block.offset,
        );
    }
    GuessedBlock { block, chunks, signatures, stats }
}

impl<'a> BlockJoiner<'_, 'a> {
    /// A buffer for the next block. This file first sends on the blocks that it holds, if none is free.
    fn free_buffer<'cut, 'scope>(
        &mut self,
        cutting: &mut Tasks<'_, 'cut, GuessedBlock<'a>>,
        storing: &mut Tasks<'_, 'scope, Result<StoredBlock>>,
    ) -> Result<BlockBuffer<'a>>
    where
        'a: 'cut + 'scope,
    {
        let buffers = &self.saver.context.buffers;
        loop {
            if let Some(buffer) = buffers.try_take() {
                return Ok(buffer);
            }
            match cutting.pop() {
                Some(guessed) => self.pass_on(guessed, storing)?,
                // The blocks that are being stored give their buffers back by themselves.
                None => return Ok(buffers.take()),
            }
        }
    }

    fn pass_on_all<'cut, 'scope>(
        &mut self,
        cutting: &mut Tasks<'_, 'cut, GuessedBlock<'a>>,
        storing: &mut Tasks<'_, 'scope, Result<StoredBlock>>,
    ) -> Result<()>
    where
        'a: 'cut + 'scope,
    {
        while let Some(guessed) = cutting.pop() {
            self.pass_on(guessed, storing)?;
        }
        Ok(())
    }

    /// Puts the true cuts in place of the guessed ones, and has the block stored.
    fn pass_on<'scope>(
        &mut self,
        guessed: GuessedBlock<'a>,
        storing: &mut Tasks<'_, 'scope, Result<StoredBlock>>,
    ) -> Result<()>
    where
        'a: 'scope,
    {
        while let Some(stored) = storing.pop_finished() {
            self.append(stored?)?;
        }
        // The first chunk starts in the bytes that were carried over.
        let uncut = guessed.block.carried - self.left_over;
        let mut chunks = std::mem::take(&mut self.waiting);
        let start = uncut - size_of_all(&chunks);
        chunks.extend(self.true_chunks(&guessed, uncut));
        let GuessedBlock { block, signatures, stats, .. } = guessed;
        let offset = block.offset as i64 - (block.carried - start) as i64;
        let end = start + size_of_all(&chunks);
        self.left_over = block.len - end;
        let context = self.saver.context;
        if !block.ends_a_chunk() {
            let open = context.repo.chunker.open_group(&block.buffer[start..end], &chunks);
            self.waiting = chunks.split_off(chunks.len() - open);
        }
        self.saver.stats += stats;
        let base = self.choose_base(&signatures, &block.buffer[start..end], &chunks, offset)?;
        let avoids_bundles = self.saver.avoids_bundles;
        let oldest = storing.push(move || {
            let mut saver = ContentSaver::new(context);
            saver.avoids_bundles = avoids_bundles;
            let saved = saver.store(&block.buffer[start..], &chunks, base)?;
            Ok(StoredBlock { size: block.own_bytes().len() as u64, hole: block.hole(), chunks, saved })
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
        data: &[u8],
        chunks: &[Chunk],
        offset: i64,
    ) -> Result<Option<BasePlace>> {
        let Some(bases) = &mut self.bases else { return Ok(None) };
        bases.record(signatures);
        if !has_new(chunks) {
            return Ok(None);
        }
        let new = NewLargeChunk { data, chunks, offset: offset as u64, signatures };
        let Some(candidate) = bases.choose(&new)? else { return Ok(None) };
        Ok(Some(BasePlace { recipe: candidate.recipe, start: offset.saturating_add(candidate.shift) }))
    }

    fn append(&mut self, stored: StoredBlock) -> Result<()> {
        let StoredBlock { size, hole, chunks, saved } = stored;
        let SavedChunks { mut patched, was_compared, unknown_bytes } = saved;
        self.new_bytes += unknown_bytes.saturating_sub(patched.matched_bytes);
        if was_compared && let Some(bases) = &mut self.bases {
            bases.learn(patched.matched_bytes > 0);
        }
        // A recipe passes over a hole of no size.
        let hole = Link::hole(hole);
        patched.links.push(hole);
        self.saver.extend(&mut self.recipe, patched)?;
        let mut name = self.saver.name_only();
        for link in whole_links(&chunks).chain([hole]) {
            self.identity.push(link, &mut name)?;
        }
        self.saver.context.monitor.advance(size + hole.size);
        self.saver.context.packer.checkpoint()
    }

    fn finish(self, previous: Option<Content>) -> Result<Content> {
        let identity = self.identity.finish(&mut self.saver.name_only())?;
        if let Some(same) = self.saver.if_unchanged(previous, identity)? {
            return Ok(same);
        }
        let recipe = self.saver.finish(self.recipe)?;
        if self.is_compressed && previous.is_some() && self.new_bytes > recipe.size / 4 * 3 {
            self.saver.stats.recompressed_bytes += self.new_bytes;
        }
        if let Some(bases) = self.bases {
            bases.finish(Content { recipe, identity });
        }
        Ok(Content { recipe, identity })
    }
}
