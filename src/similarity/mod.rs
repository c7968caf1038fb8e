//! Stores only the changed bytes of data that resembles something stored, after ProtecTIER.
//!
//! A large chunk's [`signature`]s lead through the [`index`] to a similar place. The chunks that
//! identity did not find are [`compare`]d with that [`base`]; the [`partition`] decides which
//! matches are worth a pointer; and the resulting [`parts`] are stored as [`patches`]. Bytes
//! that the generations have fragmented are renewed by the rules of [`wear`].

pub mod base;
pub mod compare;
pub mod index;
pub mod partition;
pub mod parts;
mod patches;
pub mod signature;
#[cfg(test)]
mod tests;
mod wear;

pub use index::{Candidate, SignatureIndex, Signed};
pub use partition::Partitioner;
pub use wear::Allowance;

use crate::base::Result;
use crate::chunker::Chunk;
use crate::format::Link;
use crate::store::{Packer, Reader};
use base::Base;
use parts::Part;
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
        let base = match Base::read(reader, self.base.recipe, self.base.start, self.chunks, BUFFER.take()) {
            Ok(base) => base,
            Err(e) if e.is_local() => return Ok(None),
            Err(e) => return Err(e),
        };
        let (parts, renewed) =
            parts::plan(self.data, self.chunks, &base, partitioner, allowance, &mut reader.finder);
        let pointed = parts.iter().filter(|part| matches!(part, Part::Pointer(_)));
        let matched_bytes = pointed.map(|part| part.len(&[]) as u64).sum();
        let mut writer =
            patches::Writer { packer, reader, base: &base, data: self.data, chunks: self.chunks };
        let links = match (matched_bytes > 0).then(|| writer.store(&parts)).transpose() {
            Err(e) if e.is_local() => None,
            stored => stored?,
        };
        // The next span that this thread renews lies far away, and a restore would read both twice.
        if renewed >= wear::SPAN / 2 {
            packer.end_region()?;
        }
        BUFFER.set(base.bytes);
        Ok(links.map(|links| Patched { links, matched_bytes }))
    }
}
