//! Saves a large file or a stream on all cores, with the cuts that one thread would have made.
//!
//! Each block is cut in the pool as if a chunk began at its start. The calling thread then carries
//! the true cuts over from the block before, until they meet the guessed ones, which takes a few
//! chunks. The pool stores the result.

use super::content::Saver;
use super::file::Fault;
use crate::base::{Result, Tasks, interrupt, with_tasks};
use crate::chunker::{Chunk, HintStats};
use crate::fs::{Status, sparse};
use crate::repo::recipe::RecipeBuilder;
use crate::repo::{Content, Link};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

pub(super) const BLOCK: usize = 4 << 20;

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
    then: Then,
    /// The chunks from `start` on.
    chunks: Vec<Chunk>,
    start: usize,
    hint_stats: HintStats,
}

type Stored = Result<(Block, Vec<Link>)>;

/// The calling thread's part.
struct Joiner<'s, 'a> {
    saver: &'s mut Saver<'a>,
    recipe: RecipeBuilder,
    /// How many bytes of the last block are in no chunk yet.
    left_over: usize,
    spare: Vec<Vec<u8>>,
}

pub(super) fn save(
    saver: &mut Saver,
    mut source: Source,
    _previous: Option<Content>,
) -> Result<Content, Fault> {
    let context = saver.context;
    let (chunker, memory) = (&context.repo.chunker, context.repo.resources.memory);
    let depth = (rayon::current_num_threads() + 1).min(memory / 8 / BLOCK).max(2);
    let mut joiner = Joiner { saver, recipe: RecipeBuilder::default(), left_over: 0, spare: Vec::new() };
    with_tasks(depth, |storing| {
        with_tasks(depth, |cutting| {
            let (mut carry, mut then) = (Vec::new(), Then::More);
            while then != Then::End {
                let mut buffer = joiner.spare.pop().unwrap_or_else(|| vec![0; chunker.longest() + BLOCK]);
                let carried = carry.len();
                buffer[..carried].copy_from_slice(&carry);
                let read;
                (read, then) = source.fill(&mut buffer[carried..carried + BLOCK])?;
                let len = carried + read;
                carry.clear();
                if then == Then::More {
                    carry.extend_from_slice(&buffer[len.saturating_sub(chunker.longest())..len]);
                }
                let (chunks, hint_stats) = Default::default();
                let mut block = Block { buffer, carried, len, then, chunks, start: carried, hint_stats };
                let guessed = cutting.push(move || {
                    // Fixed-size cuts never fall into step again, so a guess would be wasted.
                    if chunker.is_content_defined() {
                        let mut saver = Saver::new(context);
                        block.chunks =
                            saver.cut(&block.buffer[carried..len], block.then != Then::More, |_| false);
                        block.hint_stats = saver.hint_stats;
                    }
                    block
                });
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
    Ok(Content::plain(joiner.saver.finish(joiner.recipe)?))
}

impl<'a> Joiner<'_, 'a> {
    /// Puts the true cuts in place of the guessed ones, and has the block stored.
    fn pass_on<'scope>(&mut self, mut block: Block, storing: &mut Tasks<'_, 'scope, Stored>) -> Result<()>
    where
        'a: 'scope,
    {
        block.start = block.carried - self.left_over;
        let (mut skipped, mut guess_start, mut has_met) = (0, block.carried, false);
        let data = &block.buffer[block.start..block.len];
        let mut chunks = self.saver.cut(data, block.then != Then::More, |offset| {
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
        block.chunks = chunks;
        let context = self.saver.context;
        let stored = storing.push(move || {
            let links = Saver::new(context).store(&block.buffer[block.start..], &block.chunks)?;
            Ok((block, links))
        });
        stored.map_or(Ok(()), |stored| self.append(stored))
    }

    fn append(&mut self, stored: Stored) -> Result<()> {
        let (block, links) = stored?;
        let hole = if let Then::Hole(size) = block.then { size } else { 0 };
        self.saver.extend(&mut self.recipe, links.into_iter().chain([Link::hole(hole)]))?;
        self.saver.hint_stats += block.hint_stats;
        self.saver.context.monitor.advance((block.len - block.carried) as u64 + hole);
        self.spare.push(block.buffer);
        self.saver.context.packer.checkpoint()
    }
}
