//! Stores only the changed bytes of data that resembles something stored, after ProtecTIER.
//!
//! A large chunk's [`signature`]s lead through the [`index`] to a similar place. The chunks that
//! identity did not find are [`compare`]d with that [`base`], and what is left over is sought in
//! [`distant`] parts of the file. The [`partition`] decides which matches are worth a pointer, and
//! the [`plan`]ned [`part`]s are stored as [`patches`]. Bytes
//! that the generations have fragmented are renewed by the rules of [`wear`].

pub mod base;
pub mod compare;
mod distant;
pub mod index;
pub mod part;
pub mod partition;
mod patches;
pub mod plan;
mod roll;
pub mod signature;
#[cfg(test)]
mod tests;
mod wear;
mod windows;

pub use index::{Candidate, SignatureIndex, Signed};
pub use partition::Partitioner;
pub use wear::Allowance;

use crate::base::{Result, unless_damaged};
use crate::chunker::Chunk;
use crate::format::Link;
use crate::store::{Packer, Reader};
use base::Base;
use patches::PatchWriter;
use plan::ChunkRun;
use std::cell::Cell;

/// The size of a large chunk. The paper's is 16 MiB; a quarter of that lets each thread hold a few
/// within the memory budget.
pub const LARGE_CHUNK: usize = 4 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// Compare where that has been paying
    #[default]
    Auto,
    /// Compare whenever there is anything to compare with
    Always,
    /// Store whole chunks only
    Off,
}

thread_local! {
    /// The memory of the last base, for the next one.
    static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A stored file, and the offset in it at which some new data is expected. The offset is negative if
/// the data is expected to begin before the file does.
#[derive(Clone, Copy)]
pub struct BasePlace {
    pub recipe: Link,
    pub start: i64,
}

/// Part of a file, cut into chunks, and the place that it may resemble.
pub struct SimilarData<'a> {
    pub data: &'a [u8],
    pub chunks: &'a [Chunk],
    pub base: BasePlace,
}

/// The links that stand for the data, and how many of its bytes were saved by pointers.
pub struct Patched {
    pub links: Vec<Link>,
    pub matched_bytes: u64,
}

impl SimilarData<'_> {
    /// Stores the data. `None`, with nothing stored, if the base is unlike it or cannot be read.
    pub fn store(
        &self,
        packer: &Packer,
        reader: &mut Reader,
        partitioner: Partitioner,
        allowance: &Allowance,
    ) -> Result<Option<Patched>> {
        let read = Base::read(reader, self.base.recipe, self.base.start, self.chunks, BUFFER.take());
        let Some(mut base) = unless_damaged(read)? else { return Ok(None) };
        let Some(runs) = unless_damaged(self.compare(reader, &mut base))? else { return Ok(None) };
        let plan = plan::plan(runs, self.chunks, partitioner, allowance, &mut reader.finder);
        let mut matched_bytes = 0;
        for part in &plan.parts {
            if part.is_pointer() {
                matched_bytes += part.partial_len() as u64;
            }
        }
        let mut links = None;
        if matched_bytes > 0 {
            let mut writer =
                PatchWriter { packer, reader, base: &base, data: self.data, chunks: self.chunks };
            links = unless_damaged(writer.store(&plan.parts))?;
        }
        // The next span that this thread renews lies far away, and a restore would read both twice.
        if plan.renewed_bytes >= wear::SPAN / 2 {
            packer.end_region()?;
        }
        BUFFER.set(base.bytes);
        Ok(links.map(|links| Patched { links, matched_bytes }))
    }

    /// Compares the data with `base`, and once more if distant pieces are worth adding to that.
    fn compare(&self, reader: &mut Reader, base: &mut Base) -> Result<Vec<ChunkRun>> {
        let runs = plan::compare_runs(self.data, self.chunks, base);
        // Data that has nothing in common with its place in the file is not an edit of that file.
        if runs.iter().all(ChunkRun::is_all_new) {
            return Ok(runs);
        }
        let pieces =
            distant::find(reader, self.base.recipe, base, self.data, plan::gaps(&runs, self.chunks))?;
        if pieces.is_empty() {
            return Ok(runs);
        }
        drop(runs);
        base.extend(reader, &pieces)?;
        Ok(plan::compare_runs(self.data, self.chunks, base))
    }
}
