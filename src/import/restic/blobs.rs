//! Reads blobs, and checks each against its seal and its id. Where one copy fails, it tries the others.

use super::index::{BlobPlace, ResticIndex};
use super::node::{ResticId, ResticNode, parse_tree};
use super::read_ahead::{self, BlobGroup, PackReadAhead, PackSpan};
use super::repository::{ResticRepo, damaged};
use crate::base::Spill;
use crate::base::{Error, Monitor, Result};
use crate::store::Resources;
use std::cell::RefCell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

thread_local! {
    static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

pub struct BlobReader {
    repo: Arc<ResticRepo>,
    index: ResticIndex,
    /// For the packs that no sound index file lists. The walk makes it once a blob is not found.
    other_packs: OnceLock<ResticIndex>,
    spill: Spill,
    ahead: Option<PackReadAhead>,
}

impl BlobReader {
    pub fn open(repo: Arc<ResticRepo>, resources: &Resources, monitor: &dyn Monitor) -> Result<Self> {
        let spill = resources.spill();
        Ok(Self {
            index: ResticIndex::load(&repo, &spill, monitor)?,
            other_packs: OnceLock::new(),
            spill,
            ahead: PackReadAhead::new(&repo.storage, resources),
            repo,
        })
    }

    /// The size of a blob's content. It must be called outside the pool.
    pub fn plain_len(&self, id: &ResticId) -> Result<u32> {
        if let Some(place) = self.index.copies(id).first() {
            return Ok(place.plain_len());
        }
        if self.other_packs.get().is_none() {
            let _ = self.other_packs.set(self.index.of_other_packs(&self.repo, &self.spill)?);
        }
        let place = self.other_packs.get().and_then(|index| index.copies(id).first());
        place.map(BlobPlace::plain_len).ok_or_else(|| missing(id))
    }

    pub fn read(&self, id: &ResticId, group: &BlobGroup) -> Result<Vec<u8>> {
        self.request(group.start());
        self.read_any_copy(id, |place| group.span_of(place))
    }

    /// It must be called outside the pool.
    pub fn tree(&self, id: &ResticId) -> Result<Vec<ResticNode>> {
        self.plain_len(id)?;
        let json = self.read_any_copy(id, |place| Some(self.span_of_tree(place)))?;
        parse_tree(&json).ok_or_else(|| damaged(&format!("tree {}", id.short()), "it does not decode"))
    }

    /// Starts to fetch a tree that is going to be read.
    pub fn expect_tree(&self, id: &ResticId) {
        if self.ahead.is_some() {
            self.request(self.index.copies(id).first().map(|place| self.span_of_tree(place)));
        }
    }

    fn span_of_tree(&self, place: &BlobPlace) -> PackSpan {
        PackSpan::around(place, self.index.pack(place.pack).end)
    }

    fn request(&self, spans: impl IntoIterator<Item = PackSpan>) {
        let Some(ahead) = &self.ahead else { return };
        for span in spans {
            ahead.request(self.index.pack(span.pack).name(), span);
        }
    }

    fn read_any_copy(
        &self,
        id: &ResticId,
        span_of: impl Fn(&BlobPlace) -> Option<PackSpan>,
    ) -> Result<Vec<u8>> {
        let listed = self.index.copies(id).iter().map(|place| (&self.index, place, span_of(place)));
        let unlisted = self.other_packs.get().into_iter();
        let unlisted =
            unlisted.flat_map(|index| index.copies(id).iter().map(move |place| (index, place, None)));
        let mut failure = None;
        for (index, place, span) in listed.chain(unlisted) {
            match self.read_copy(id, &index.pack(place.pack).name(), place, span) {
                Err(e) if e.affects_one_item() => failure = Some(e),
                outcome => return outcome,
            }
        }
        Err(failure.unwrap_or_else(|| missing(id)))
    }

    fn read_copy(
        &self,
        id: &ResticId,
        pack: &str,
        place: &BlobPlace,
        span: Option<PackSpan>,
    ) -> Result<Vec<u8>> {
        let fetched = self.ahead.as_ref().zip(span).and_then(|(ahead, span)| ahead.read(pack, span, place));
        let mut sealed = match fetched {
            Some(sealed) => sealed,
            None => {
                let mut sealed = vec![0; place.stored_len as usize];
                self.repo.storage.read_at(pack, place.offset.into(), &mut sealed)?;
                sealed
            }
        };
        let fails = |what: &str| damaged(pack, &format!("blob {} {what}", id.short()));
        let packed = self.repo.key.unseal(&mut sealed).ok_or_else(|| fails("fails its seal"))?;
        let plain = match place.unpacked_len as usize {
            0 => packed.to_vec(),
            len => DECOMPRESSOR
                .with_borrow_mut(|decompressor| decompressor.decompress(packed, len))
                .map_err(|_| fails("does not decompress"))?,
        };
        if ResticId::of(&plain) != *id {
            return Err(fails("does not match its id"));
        }
        Ok(plain)
    }
}

fn missing(id: &ResticId) -> Error {
    damaged("repository", &format!("no pack holds blob {}", id.short()))
}

/// Puts the blobs that a walk is going to need into groups.
pub struct GroupPlanner<'a> {
    blobs: &'a BlobReader,
    previous: Arc<BlobGroup>,
    current: Arc<BlobGroup>,
    places: Vec<BlobPlace>,
    stored_bytes: u64,
}

impl<'a> GroupPlanner<'a> {
    pub fn new(blobs: &'a BlobReader) -> Self {
        Self { blobs, previous: Arc::default(), current: Arc::default(), places: Vec::new(), stored_bytes: 0 }
    }

    pub fn add(&mut self, id: &ResticId) -> Arc<BlobGroup> {
        let group = self.current.clone();
        if let Some(ahead) = &self.blobs.ahead
            && let Some(place) = self.blobs.index.copies(id).first()
        {
            self.places.push(*place);
            self.stored_bytes += u64::from(place.stored_len);
            if self.stored_bytes >= ahead.group_size {
                self.close();
            }
        }
        group
    }

    /// How many blobs are in the group whose spans are not known yet.
    pub fn open_count(&self) -> usize {
        self.places.len()
    }

    pub fn close(&mut self) {
        let Some(ahead) = self.blobs.ahead.as_ref().filter(|_| !self.places.is_empty()) else { return };
        let spans = read_ahead::join(&mut self.places, ahead.group_size / 2);
        let _ = self.previous.next_spans.set(spans.clone());
        if self.previous.is_in_use.load(SeqCst) {
            self.blobs.request(spans.iter().copied());
        }
        let _ = self.current.spans.set(spans);
        self.previous = std::mem::take(&mut self.current);
        self.places.clear();
        self.stored_bytes = 0;
    }
}
