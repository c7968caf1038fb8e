//! A file of a restic snapshot, as the backup reads it.

use super::blobs::{BlobReader, GroupPlanner};
use super::node::{NodeKind, ResticId, ResticNode};
use super::read_ahead::BlobGroup;
use crate::base::{Error, Id, Result};
use crate::format::attrs::Attrs;
use crate::fs::Status;
use crate::fs::xattr::{ReadableXattrs, Xattrs};
use crate::source::{OpenFile, ReadError, SourceFile};
use crate::text::shared_path::SharedPath;
use rayon::prelude::*;
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

/// restic knows no holes, but cuts every long run of zeros into this one blob.
static ZEROS: LazyLock<ResticId> = LazyLock::new(|| ResticId::of(&vec![0; ZEROS_LEN]));
const ZEROS_LEN: usize = 512 << 10;

/// A large file's blobs are decoded side by side, up to about so many bytes at once.
const DECODED_AT_ONCE: u64 = 4 << 20;

struct FileBlob {
    id: ResticId,
    /// Its bytes within the file.
    range: Range<u64>,
    group: Arc<BlobGroup>,
}

pub struct ResticFile<'a> {
    reader: &'a BlobReader,
    directory: SharedPath,
    node: ResticNode,
    key: Option<Id>,
    /// Those of zeros are left out, and so become holes.
    blobs: Vec<FileBlob>,
}

impl<'a> ResticFile<'a> {
    pub fn new(
        reader: &'a BlobReader,
        planner: &mut GroupPlanner,
        directory: &SharedPath,
        mut node: ResticNode,
    ) -> Result<Self> {
        let key = node.content_key();
        let mut blobs = Vec::new();
        if let NodeKind::File(ids) = &mut node.kind {
            blobs.reserve_exact(ids.len());
            for id in std::mem::take(ids) {
                let start = node.status.size;
                if id == *ZEROS {
                    node.status.size += ZEROS_LEN as u64;
                    continue;
                }
                let len = u64::from(reader.plain_len(&id)?);
                node.status.size += len;
                node.status.allocated += len;
                if len > 0 {
                    blobs.push(FileBlob { id, range: start..start + len, group: planner.add(&id) });
                }
            }
        }
        Ok(Self { reader, directory: directory.clone(), node, key, blobs })
    }

    /// The number of the first blob that ends after `offset`.
    fn blob_at(&self, offset: u64) -> usize {
        self.blobs.partition_point(|blob| blob.range.end <= offset)
    }

    fn read_blob(&self, blob: &FileBlob) -> Result<Vec<u8>> {
        let bytes = self.reader.read(&blob.id, &blob.group)?;
        if bytes.len() as u64 != blob.range.end - blob.range.start {
            return Err(Error::damaged(
                "restic's index",
                format_args!("blob {} has another size", blob.id.short()),
            ));
        }
        Ok(bytes)
    }
}

impl SourceFile for ResticFile<'_> {
    fn name(&self) -> &[u8] {
        &self.node.name
    }

    fn path(&self) -> Vec<u8> {
        self.directory.join(&self.node.name).to_vec()
    }

    fn id(&self) -> Option<Id> {
        self.key
    }

    fn status(&self) -> Result<Status, ReadError> {
        Ok(self.node.status)
    }

    /// They come with [`Self::attrs`].
    fn xattrs(&self) -> ReadableXattrs {
        ReadableXattrs::default()
    }

    fn attrs(&self, _: &Status, _: Xattrs) -> Attrs {
        self.node.attrs()
    }

    fn link_target(&self) -> Result<Vec<u8>, ReadError> {
        match &self.node.kind {
            NodeKind::Symlink(target) => Ok(target.clone()),
            _ => Err(io::Error::other("it is not a link").into()),
        }
    }

    fn open(&self) -> Result<Box<dyn OpenFile + '_>, ReadError> {
        Ok(Box::new(OpenResticFile { file: self, first_decoded: 0, decoded: Vec::new() }))
    }
}

struct OpenResticFile<'a> {
    file: &'a ResticFile<'a>,
    /// The content of some blobs, from this one on.
    first_decoded: usize,
    decoded: Vec<Vec<u8>>,
}

impl OpenResticFile<'_> {
    fn decode_from(&mut self, first: usize) -> Result<()> {
        let file = self.file;
        self.first_decoded = first;
        self.decoded.clear();
        // A thread of the pool must not wait for the pool.
        if rayon::current_thread_index().is_some() {
            self.decoded.push(file.read_blob(&file.blobs[first])?);
        } else {
            let end = file.blob_at(file.blobs[first].range.start + DECODED_AT_ONCE).max(first + 1);
            self.decoded =
                file.blobs[first..end].par_iter().map(|blob| file.read_blob(blob)).collect::<Result<_>>()?;
        }
        Ok(())
    }
}

impl OpenFile for OpenResticFile<'_> {
    fn read_at(&mut self, buffer: &mut [u8], offset: u64) -> Result<usize, ReadError> {
        let number = self.file.blob_at(offset);
        let data_start =
            self.file.blobs.get(number).map_or(self.file.node.status.size, |blob| blob.range.start);
        if offset < data_start || number == self.file.blobs.len() {
            let len = data_start.saturating_sub(offset).min(buffer.len() as u64) as usize;
            buffer[..len].fill(0);
            return Ok(len);
        }
        if !(self.first_decoded..self.first_decoded + self.decoded.len()).contains(&number) {
            match self.decode_from(number) {
                Err(e) if e.affects_one_item() => return Err(io::Error::other(e.to_string()).into()),
                outcome => outcome?,
            }
        }
        let mut rest = &self.decoded[number - self.first_decoded][(offset - data_start) as usize..];
        Ok(io::Read::read(&mut rest, buffer)?)
    }

    fn status(&self) -> Result<Status, ReadError> {
        Ok(self.file.node.status)
    }

    fn xattrs(&self) -> ReadableXattrs {
        ReadableXattrs::default()
    }

    fn has_holes(&self, status: &Status) -> bool {
        status.allocated < status.size
    }

    fn next_data(&self, offset: u64, size: u64) -> Range<u64> {
        match self.file.blobs.get(self.file.blob_at(offset)) {
            Some(blob) => blob.range.start.max(offset)..blob.range.end,
            None => size..size,
        }
    }
}
