//! Saves a large file or a stream on all cores, with the cuts that one thread would have made.
//!
//! Each block is cut in the pool as if a chunk began at its start. The calling thread then carries
//! the true cuts over from the block before, until they meet the guessed ones, which takes a few
//! chunks. The pool stores the result.

use super::Context;
use super::bases::Bases;
use super::content::{Saver, Totals, has_new, whole};
use super::file::Fault;
use crate::base::{Result, Tasks, interrupt, memory, with_tasks};
use crate::chunker::Chunk;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Content, Link};
use crate::fs::{Status, sparse};
use crate::similarity::signature::Signature;
use crate::similarity::{LARGE_CHUNK, Mode, Patched};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

pub(super) const BLOCK: usize = LARGE_CHUNK;

/// Guessed cuts nearly always meet the true ones within this many chunks.
const OUT_OF_STEP: usize = 8;
/// Known blocks were signed in an older version, which prune may drop. So one in this many is
/// signed again, and a comparison goes on from there.
const SIGNED_ANYWAY: u64 = 8;

pub(super) enum Source<'a> {
    File { file: &'a File, offset: u64, data_end: u64, size: u64, has_holes: bool },
    Stream(&'a mut dyn Read),
}

/// What follows the bytes of a block.
#[derive(Clone, Copy, PartialEq)]
enum Then {
    More,
    Hole(u64),
    End,
}

impl<'a> Source<'a> {
    /// Reads as far as the file reached at `status`, so that one that keeps growing has an end.
    pub fn file(file: &'a File, status: &Status) -> Self {
        // Files that the kernel makes up have content, and a size of 0.
        let size = if status.size == 0 { u64::MAX } else { status.size };
        let has_holes = sparse::has_holes(file, status);
        Self::File { file, offset: 0, data_end: if has_holes { 0 } else { size }, size, has_holes }
    }

    /// Fills `buffer`, unless a hole or the end comes first.
    fn fill(&mut self, buffer: &mut [u8]) -> Result<(usize, Then), Fault> {
        let mut len = 0;
        while len < buffer.len() {
            interrupt::check()?;
            let read = match self {
                Self::Stream(stream) => stream.read(&mut buffer[len..]),
                Self::File { file, offset, data_end, size, has_holes } => {
                    if offset == data_end && *has_holes && offset < size {
                        let data = sparse::next_data(file, *offset, *size);
                        let hole = data.start - std::mem::replace(offset, data.start);
                        *data_end = data.end;
                        if hole > 0 {
                            return Ok((len, Then::Hole(hole)));
                        }
                    }
                    let wanted = (*data_end - *offset).min((buffer.len() - len) as u64) as usize;
                    file.read_at(&mut buffer[len..len + wanted], *offset)
                        .inspect(|&read| *offset += read as u64)
                }
            };
            match read {
                Ok(0) => return Ok((len, Then::End)),
                Ok(read) => len += read,
                Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
                Err(e) => return Err(e.into()),
            }
        }
        Ok((len, Then::More))
    }
}

struct Block {
    /// The end of the block before, for a chunk that lies across both; then this block's bytes.
    buffer: Vec<u8>,
    carried: usize,
    len: usize,
    /// Where this block's own bytes start in the file.
    offset: u64,
    then: Then,
    /// The chunks from `start` on.
    chunks: Vec<Chunk>,
    start: usize,
    signatures: Vec<Signature>,
    totals: Totals,
}

/// A stored block, and whether it was compared with a base.
type Stored = Result<(Block, Patched, bool)>;

/// The calling thread's part.
struct Joiner<'s, 'a> {
    saver: &'s mut Saver<'a>,
    recipe: RecipeBuilder,
    identity: RecipeBuilder,
    /// `None` if the file is not to be compared.
    bases: Option<Bases<'a>>,
    /// How many bytes of the last block are in no chunk yet.
    left_over: usize,
    spare: Vec<Vec<u8>>,
}

pub(super) fn save(
    saver: &mut Saver,
    mut source: Source,
    previous: Option<Content>,
) -> Result<Content, Fault> {
    let context = saver.context;
    let longest = context.repo.chunker.longest();
    let most_blocks = context.repo.resources.share(memory::LARGE_FILE_QUEUE) / BLOCK;
    let depth = |spare: usize| (rayon::current_num_threads() + spare).min(most_blocks).max(2);
    let bases = saver.may_compare(previous.as_ref()).then(|| Bases::new(context, previous));
    let (recipe, identity, spare) = Default::default();
    let mut joiner = Joiner { saver, recipe, identity, bases, left_over: 0, spare };
    // The block that fills a container also checks it, and the other threads need work meanwhile.
    with_tasks(depth(4), |storing| {
        with_tasks(depth(1), |cutting| {
            let (mut carry, mut then, mut offset) = (Vec::new(), Then::More, 0);
            while then != Then::End {
                let mut buffer = joiner.spare.pop().unwrap_or_else(|| vec![0; longest + BLOCK]);
                let carried = carry.len();
                buffer[..carried].copy_from_slice(&carry);
                let read;
                (read, then) = source.fill(&mut buffer[carried..carried + BLOCK])?;
                let len = carried + read;
                carry.clear();
                if then == Then::More {
                    carry.extend_from_slice(&buffer[len.saturating_sub(longest)..len]);
                }
                let (chunks, signatures, totals) = Default::default();
                let block =
                    Block { buffer, carried, len, offset, then, chunks, start: carried, signatures, totals };
                offset += read as u64 + block.hole();
                let guessed = cutting.push(move || block.guess(context));
                guessed.map_or(Ok(()), |block| joiner.pass_on(block, storing))?;
            }
            while let Some(block) = cutting.pop() {
                joiner.pass_on(block, storing)?;
            }
            Ok::<_, Fault>(())
        })?;
        while let Some(stored) = storing.pop() {
            joiner.append(stored)?;
        }
        Ok::<_, Fault>(())
    })?;
    let Joiner { saver, recipe, identity, bases, .. } = joiner;
    let identity = identity.finish(&mut saver.name_only())?;
    // Unchanged content keeps its recipe, and so its tree and its signatures.
    if let Some(same) = previous.filter(|previous| previous.identity == identity && saver.is_intact(previous))
    {
        return Ok(same);
    }
    let recipe = saver.finish(recipe)?;
    bases.into_iter().for_each(|bases| bases.finish(recipe));
    Ok(Content { recipe, identity })
}

impl Block {
    fn hole(&self) -> u64 {
        if let Then::Hole(size) = self.then { size } else { 0 }
    }

    /// Cuts the block as if a chunk began with it, and signs it.
    fn guess(mut self, context: &Context) -> Self {
        let own = &self.buffer[self.carried..self.len];
        // Fixed-size cuts never fall into step again, so a guess would be wasted.
        if context.repo.chunker.is_content_defined() {
            let mut saver = Saver::new(context);
            self.chunks = saver.cut(own, self.then != Then::More);
            self.totals = saver.totals;
        }
        // The first few chunks are new only because the guess is not yet in step.
        let is_known = self.chunks.get(OUT_OF_STEP..).is_some_and(|chunks| !has_new(chunks));
        let is_due = !is_known || (self.offset / BLOCK as u64).is_multiple_of(SIGNED_ANYWAY);
        if context.options.similarity != Mode::Off && is_due {
            self.signatures = context.signatures.signer.sign(own, self.offset);
        }
        self
    }
}

impl<'a> Joiner<'_, 'a> {
    /// Puts the true cuts in place of the guessed ones, and has the block stored.
    fn pass_on<'scope>(&mut self, mut block: Block, storing: &mut Tasks<'_, 'scope, Stored>) -> Result<()>
    where
        'a: 'scope,
    {
        block.start = block.carried - self.left_over;
        let offset = block.offset as i64 - self.left_over as i64;
        let (mut skipped, mut guess_start, mut has_met) = (0, block.carried, false);
        let data = &block.buffer[block.start..block.len];
        let mut chunks = self.saver.cut_until(data, block.then != Then::More, |offset| {
            while skipped < block.chunks.len() && guess_start < block.start + offset {
                guess_start += block.chunks[skipped].len;
                skipped += 1;
            }
            has_met = skipped < block.chunks.len() && guess_start == block.start + offset;
            has_met
        });
        if has_met {
            chunks.extend_from_slice(&block.chunks[skipped..]);
        }
        self.left_over = data.len() - chunks.iter().map(|chunk| chunk.len).sum::<usize>();
        self.bases.iter_mut().for_each(|bases| bases.record(&block.signatures));
        let base = self
            .bases
            .as_mut()
            .filter(|_| has_new(&chunks))
            .and_then(|bases| bases.choose(&block.signatures));
        let base = base.map(|base| (base.recipe, offset.saturating_add(base.shift)));
        block.chunks = chunks;
        let context = self.saver.context;
        let stored = storing.push(move || {
            let patched = Saver::new(context).store(&block.buffer[block.start..], &block.chunks, base)?;
            Ok((block, patched, base.is_some()))
        });
        stored.map_or(Ok(()), |stored| self.append(stored))
    }

    fn append(&mut self, stored: Stored) -> Result<()> {
        let (block, mut patched, was_compared) = stored?;
        if let Some(bases) = self.bases.as_mut().filter(|_| was_compared) {
            bases.learn(patched.matched_bytes > 0);
        }
        let hole = Link::hole(block.hole());
        patched.links.push(hole);
        self.saver.extend(&mut self.recipe, patched)?;
        whole(&block.chunks)
            .chain([hole])
            .try_for_each(|link| self.identity.push(link, &mut self.saver.name_only()))?;
        self.saver.totals += block.totals;
        self.saver.context.monitor.advance((block.len - block.carried) as u64 + hole.size);
        self.spare.push(block.buffer);
        self.saver.context.packer.checkpoint()
    }
}
