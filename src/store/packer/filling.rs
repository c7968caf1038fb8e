//! Fills regions with blobs, and containers with regions.
//!
//! Each thread fills, compresses and seals a region of its own. The thread that completes a container
//! decodes it again and checks every fingerprint, which catches a bit that flipped in memory since hashing.

use super::{Packer, memory_fault};
use crate::base::{Id, Result};
use crate::chunker::bundle::random_share;
use crate::format::codec::{self, Codec, DEFAULT_LEVEL};
use crate::format::container::{ContainerBuilder, Kind, Row};
use crate::store::writer::{Finished, container_size};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Keeps a table quick to load when chunks are tiny or compress very well.
const CONTAINER_ROWS: usize = 16 << 10;
const REGION_ROWS: usize = 4 << 10;

/// So many bytes of a backup's edits are compressed at this level of zstd.
pub(super) const EDIT_EFFORT: usize = 512 << 10;
const EDIT_LEVEL: i32 = 16;

fn region_size(kind: Kind) -> usize {
    match kind {
        Kind::Content => 512 << 10,
        Kind::Log => 128 << 10,
    }
}

#[derive(Default)]
struct OpenRegion {
    raw: Vec<u8>,
    rows: Vec<Row>,
    /// It holds a shared chunk.
    has_edits: bool,
}

/// Each thread that is sealing a region for the container holds it too. The last holder finishes it.
type SharedBuilder = Arc<Mutex<ContainerBuilder>>;

/// The unfinished regions and container of one kind.
pub(super) struct OpenContainer {
    kind: Kind,
    /// One for each pool thread, and a last one for all others and for shared chunks.
    regions: Vec<Mutex<OpenRegion>>,
    builder: Mutex<Option<SharedBuilder>>,
}

impl OpenContainer {
    pub fn new(kind: Kind) -> Self {
        let regions = (0..=rayon::current_num_threads()).map(|_| Mutex::default()).collect();
        Self { kind, regions, builder: Mutex::default() }
    }
}

impl Packer<'_> {
    pub(super) fn add(
        &self,
        kind: Kind,
        id: &Id,
        bytes: &[u8],
        is_cut: bool,
        thread: Option<usize>,
    ) -> Result<()> {
        let (Some(&marker), Some(_)) = (bytes.last(), &self.writer) else { return Ok(()) };
        let open = if kind == Kind::Content { &self.content } else { &self.log };
        let last = open.regions.len() - 1;
        let mut region = open.regions[thread.map_or(last, |index| index.min(last))].lock();
        if !self.exchange.pending.lock().insert(*id) {
            return Ok(());
        }
        if region.raw.len() + bytes.len() > region_size(kind) || region.rows.len() >= REGION_ROWS {
            self.close_region(open, &mut region)?;
        }
        if region.raw.capacity() == 0 {
            region.raw.reserve_exact(region_size(kind));
        }
        let (start, len) = (region.raw.len() as u32, bytes.len() as u32);
        region.rows.push(Row { id: *id, start, len, region: 0, marker, is_cut });
        region.raw.extend_from_slice(bytes);
        if kind == Kind::Content {
            drop(region);
            self.content_bytes.fetch_add(len.into(), Relaxed);
            if let Some(observer) = self.observer {
                observer(id, bytes);
            }
        }
        Ok(())
    }

    pub(super) fn add_edits(&self, id: &Id, bytes: &[u8]) -> Result<()> {
        self.add(Kind::Content, id, bytes, false, None)?;
        if let Some(region) = self.content.regions.last() {
            let mut region = region.lock();
            region.has_edits = !region.rows.is_empty();
        }
        Ok(())
    }

    /// Keeps this thread's next chunks out of the region that holds its last ones.
    pub fn end_region(&self) -> Result<()> {
        let own = rayon::current_thread_index().and_then(|index| self.content.regions.get(index));
        let Some(region) = own else { return Ok(()) };
        self.close_region(&self.content, &mut region.lock())
    }

    pub(super) fn flush(&self, open: &OpenContainer) -> Result<()> {
        let (last, others) = open.regions.split_last().expect("there is always a last region");
        for region in others {
            self.close_region(open, &mut region.lock())?;
        }
        // All of the log passes through the last region. While that is held, no later container overtakes this one.
        let mut last = last.lock();
        self.close_region(open, &mut last)?;
        let Some(builder) = open.builder.lock().take() else { return Ok(()) };
        self.close_container(builder)
    }

    fn close_region(&self, open: &OpenContainer, region: &mut OpenRegion) -> Result<()> {
        if region.rows.is_empty() {
            return Ok(());
        }
        let repo = self.store.repo;
        // Only bundles are longer than a chunk can be and also look random throughout.
        let is_incompressible = region.rows.iter().all(|row| !row.is_cut)
            && region.rows.iter().any(|row| row.len as usize > repo.chunker.longest())
            && open.kind == Kind::Content
            && random_share(&region.raw) == 1.0;
        let compressed;
        let packed: [&[u8]; 2] = if is_incompressible {
            [&[codec::STORED], &region.raw]
        } else {
            compressed = self.compress(region);
            [&[], &compressed]
        };
        let _in_transit = self.in_transit.read();
        let mut filling = open.builder.lock();
        let new_builder =
            || ContainerBuilder::with_buffer(&repo.master, open.kind, self.exchange.buffer(open.kind));
        let shared = filling.get_or_insert_with(|| Mutex::new(new_builder()).into()).clone();
        let mut builder = shared.lock();
        let packed_len = packed.iter().map(|part| part.len()).sum();
        let mut slot = builder.reserve(packed_len, &region.rows);
        let stored_bytes = self.stored_bytes.fetch_add(packed_len as u64, Relaxed);
        if builder.size() >= container_size(repo, stored_bytes)
            || builder.table().rows.len() >= CONTAINER_ROWS
        {
            *filling = None;
        }
        drop((builder, filling));

        slot.fill(&packed);
        shared.lock().place(slot);
        region.raw.clear();
        region.rows.clear();
        region.has_edits = false;
        self.close_container(shared)
    }

    /// The new bytes of edits lack the words around them that would help to compress them. In a small
    /// backup they are most of the growth, and working harder on them takes no time to speak of.
    fn compress(&self, region: &OpenRegion) -> Vec<u8> {
        let codec = self.store.repo.config.compression;
        if codec != Codec::Zstd(DEFAULT_LEVEL) || !region.has_edits || !self.effort.take(region.raw.len()) {
            return codec.compress(&region.raw);
        }
        let packed = Codec::Zstd(EDIT_LEVEL).compress(&region.raw);
        codec::free_compressor();
        packed
    }

    /// Does nothing while the container is open, or another thread still holds it.
    fn close_container(&self, builder: SharedBuilder) -> Result<()> {
        let Some(builder) = Arc::into_inner(builder) else { return Ok(()) };
        let (container, bytes, table) = builder.into_inner().finish();
        let finished = Finished { container, bytes, table };
        if let Err(e) = finished.verify(self.store) {
            self.has_lost_container.store(true, Relaxed);
            return Err(memory_fault(e));
        }
        match container.kind {
            Kind::Content => self.send(finished)?,
            Kind::Log => self.held_log.lock().push(finished),
        }
        Ok(())
    }
}
