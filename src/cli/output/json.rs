//! The `--json` form: one flat object per line, each with a `type`.

use crate::format::Item;
use crate::fs::Time;
use base64::Engine;
use serde::Serialize;

/// Its fields are written as they are added, and so keep their order.
pub struct Object {
    line: Vec<u8>,
}

impl Object {
    pub fn new(kind: &str) -> Self {
        let mut line = Vec::with_capacity(256);
        line.extend_from_slice(b"{\"type\":");
        Self { line }.value(kind)
    }

    fn value(mut self, value: impl Serialize) -> Self {
        serde_json::to_writer(&mut self.line, &value).expect("plain data serialises");
        self
    }

    pub fn with(mut self, key: &str, value: impl Serialize) -> Self {
        // Keys are our own words, and need no escapes.
        self.line.extend_from_slice(b",\"");
        self.line.extend_from_slice(key.as_bytes());
        self.line.extend_from_slice(b"\":");
        self.value(value)
    }

    /// Bytes that are not UTF-8 are given lossily, and exactly in a second field.
    pub fn bytes(self, key: &str, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => self.with(key, text),
            Err(_) => {
                self.with(key, String::from_utf8_lossy(bytes)).with(&format!("{key}_b64"), base64(bytes))
            }
        }
    }

    /// As [`Self::bytes`], for a list.
    pub fn paths(self, key: &str, paths: &[Vec<u8>]) -> Self {
        let object =
            self.with(key, paths.iter().map(|path| String::from_utf8_lossy(path)).collect::<Vec<_>>());
        if paths.iter().all(|path| str::from_utf8(path).is_ok()) {
            return object;
        }
        object.with(&format!("{key}_b64"), paths.iter().map(|path| base64(path)).collect::<Vec<_>>())
    }

    pub fn time(self, key: &str, time: Time) -> Self {
        self.with(key, crate::text::calendar::show_rfc3339(time.timestamp()))
    }

    /// The `kind`, with a file's `size` or a link's `target`.
    pub fn item(self, item: &Item) -> Self {
        let object = self.with("kind", item.kind());
        match item {
            Item::File(content) => object.with("size", content.size()),
            Item::Symlink(target) => object.bytes("target", target),
            _ => object,
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.line.extend_from_slice(b"}\n");
        self.line
    }
}

fn base64(bytes: &[u8]) -> String {
    base64::engine::general_purpose::STANDARD.encode(bytes)
}
