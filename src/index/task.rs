//! The work on stored segments that builds, prunes and checks need, each piece as one task.
//!
//! tantivy trusts its input, and whoever has the key can seal any bytes as a segment. So a task is plain
//! data, and so is its outcome, which lets a [`worker`](super::worker) do it.

use super::document::{DocumentKey, DocumentRecord, Facts, LINKS, MINUS, TERMS};
use super::manifest::SegmentFiles;
use super::part_store::PartStore;
use super::segment::{self, MergeInput, Segment};
use crate::base::Result;
use crate::format::record;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Serialize, Deserialize)]
pub enum Task {
    /// Gives each key with its facts.
    Keys(SegmentFiles),
    /// Gives the record of each document.
    Records(SegmentFiles),
    /// Reads all that an audit reads, and gives nothing. What has passed is safe to read in the same way.
    Trial(SegmentFiles),
    /// Writes one segment for several, and gives its files.
    Merge(Vec<MergeSource>),
}

#[derive(Serialize, Deserialize)]
pub struct MergeSource {
    pub files: SegmentFiles,
    /// For each document, whether it stays. `None` keeps them all.
    pub keep: Option<Vec<bool>>,
}

impl Task {
    /// The size of its segments before compression, as they claim it.
    pub fn size(&self) -> u64 {
        match self {
            Self::Keys(files) | Self::Records(files) | Self::Trial(files) => files.plain_size(),
            Self::Merge(sources) => {
                sources.iter().map(|source| source.files.plain_size()).fold(0, u64::saturating_add)
            }
        }
    }

    /// Does the task in this process, and encodes the outcome.
    pub fn perform(self, part_store: &Arc<PartStore>) -> Result<Vec<u8>> {
        let open = |files| Segment::open(part_store, &files);
        Ok(match self {
            Self::Keys(files) => record::encode(&keys(&open(files)?)?),
            Self::Records(files) => record::encode(&records(&open(files)?)?),
            Self::Trial(files) => {
                read_all(&open(files)?)?;
                Vec::new()
            }
            Self::Merge(sources) => {
                let mut inputs = Vec::new();
                for MergeSource { files, keep } in sources {
                    let segment = open(files)?;
                    let keep = keep.unwrap_or_else(|| vec![true; segment.documents().len()]);
                    inputs.push(MergeInput { segment, keep });
                }
                record::encode(&segment::merge(part_store, &inputs)?)
            }
        })
    }
}

fn keys(segment: &Segment) -> Result<Vec<(DocumentKey, Facts)>> {
    let mut keys = Vec::new();
    segment.keys(None, |key, facts| keys.push((key, facts)))?;
    Ok(keys)
}

fn records(segment: &Segment) -> Result<Vec<DocumentRecord>> {
    segment.documents().map(|document| segment.record(document)).collect()
}

fn read_all(segment: &Segment) -> Result<()> {
    keys(segment)?;
    records(segment)?;
    for field in [TERMS, MINUS, LINKS] {
        segment.each_posting(field, |_, _, _| Ok(()))?;
    }
    Ok(())
}
