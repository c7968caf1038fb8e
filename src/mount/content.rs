//! Reads any range of a stored file, and verifies it as restore does.

use crate::base::{Cache, Id, Result};
use crate::format::Link;
use crate::store::{Extent, Extents, Reader};
use std::ops::Range;
use std::sync::Arc;

pub struct Contents {
    /// A patch is verified whole, and is far larger than one request of the kernel.
    patches: Cache<Id, Vec<u8>>,
}

impl Contents {
    pub fn new(memory: usize) -> Self {
        Self { patches: Cache::new(memory) }
    }

    /// The part of `range` that lies inside the file.
    pub fn read(&self, reader: &mut Reader, recipe: Link, range: Range<u64>) -> Result<Vec<u8>> {
        let (mut at, end) = (range.start, range.end.min(recipe.size));
        let mut extents = Extents::from(recipe, at);
        let mut out = Vec::with_capacity(end.saturating_sub(at) as usize);
        while at < end
            && let Some((start, extent)) = extents.next(reader)?
        {
            let len = (end.min(start + extent.size()) - at) as usize;
            match &extent {
                Extent::Hole(_) => out.resize(out.len() + len, 0),
                _ => out.extend_from_slice(&self.bytes(reader, extent)?[(at - start) as usize..][..len]),
            }
            at += len as u64;
        }
        Ok(out)
    }

    fn bytes(&self, reader: &mut Reader, extent: Extent) -> Result<Arc<Vec<u8>>> {
        let key = if let Extent::Patch(patch) = &extent { Some(patch.hash) } else { None };
        let known = key.and_then(|key| self.patches.get(&key));
        if let Some(bytes) = known.filter(|bytes| bytes.len() as u64 == extent.size()) {
            return Ok(bytes);
        }
        let mut bytes = Vec::new();
        reader.read_extents(&[extent], &mut bytes).pop().map_or(Ok(()), |(_, e)| Err(e))?;
        let size = bytes.len();
        Ok(match key {
            Some(key) => self.patches.insert(key, bytes, size),
            None => bytes.into(),
        })
    }
}
