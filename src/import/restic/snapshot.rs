//! restic's record of one snapshot.

use super::node::{ResticId, parse_time};
use crate::fs::Time;
use crate::import::ForeignSnapshot;
use serde::{Deserialize, Deserializer};

#[derive(Deserialize)]
pub struct ResticSnapshot {
    #[serde(deserialize_with = "read_time")]
    pub time: Time,
    pub tree: ResticId,
    /// They are absolute, even where the tree has them as they were typed.
    pub paths: Option<Vec<String>>,
    #[serde(default)]
    pub hostname: String,
    tags: Option<Vec<String>>,
    /// The id that it had before it was tagged, copied or rewritten.
    original: Option<String>,
    summary: Option<ResticSummary>,
}

#[derive(Deserialize)]
struct ResticSummary {
    total_bytes_processed: Option<u64>,
}

fn read_time<'de, D: Deserializer<'de>>(input: D) -> Result<Time, D::Error> {
    parse_time(<&str>::deserialize(input)?).ok_or_else(|| serde::de::Error::custom("not a time"))
}

impl ResticSnapshot {
    pub fn parse(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok()
    }

    pub fn describe(&self, id: String) -> ForeignSnapshot {
        // New tags make no new snapshot of it, but other files do.
        let first_id = self.original.as_ref().unwrap_or(&id);
        let origin = ForeignSnapshot::origin_from("restic", &[first_id.as_bytes(), &self.tree.0]);
        let mut tags = self.tags.clone().unwrap_or_default();
        tags.retain(|tag| !tag.is_empty());
        ForeignSnapshot { name: id, origin: Some(origin), time: self.time, host: self.hostname.clone(), tags }
    }

    /// The size of its files, which restic records from release 0.17 on.
    pub fn bytes(&self) -> Option<u64> {
        self.summary.as_ref()?.total_bytes_processed
    }
}
