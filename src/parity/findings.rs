//! What parity has to tell the user. It works below all commands, and so reports when they end.

use crate::base::Error;
use crate::text::units::show_count;
use parking_lot::Mutex;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct ParityFindings {
    /// The damaged files that were read through parity, each with what was wrong.
    bypassed: Mutex<BTreeMap<String, String>>,
    /// Why some parity could not be written.
    unwritten: Mutex<Option<String>>,
}

impl ParityFindings {
    pub fn note_bypassed(&self, name: &str, why: &impl ToString) {
        self.bypassed.lock().entry(name.into()).or_insert_with(|| why.to_string());
    }

    pub fn note_mended(&self, name: &str) {
        self.bypassed.lock().remove(name);
    }

    pub fn was_bypassed(&self, name: &str) -> bool {
        self.bypassed.lock().contains_key(name)
    }

    /// For a command that reports the damage itself: each file's name, and what was wrong.
    pub fn take_bypassed(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut self.bypassed.lock())
    }

    pub(super) fn note_unwritten(&self, error: &Error) {
        self.unwritten.lock().get_or_insert_with(|| error.to_string());
    }

    pub(super) fn is_all_written(&self) -> bool {
        self.unwritten.lock().is_none()
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let bypassed = self.bypassed.lock();
        if let Some(first) = bypassed.values().next() {
            let count = show_count(bypassed.len() as u64, "damaged repository file");
            warnings.push(format!("{first}; parity stood in for {count}; run `dedup repair` to mend that"));
        }
        if let Some(why) = &*self.unwritten.lock() {
            warnings
                .push(format!("some new files have no parity yet: {why}; the next backup or prune adds it"));
        }
        warnings
    }
}
