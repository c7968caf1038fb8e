//! Paths that share the names above them, for walks that hold a path at every level.
//!
//! Whole copies would take memory by the square of the depth: half a gigabyte for the deepest tree.

use super::escape::Escaped;
use std::fmt;
use std::sync::Arc;

/// It is displayed with escapes, and so is safe in a message.
#[derive(Clone)]
pub struct SharedPath {
    tail: Arc<PathTail>,
}

struct PathTail {
    parent: Option<SharedPath>,
    /// One name or, with no parent, the whole path that the walk started from.
    name: Box<[u8]>,
    /// The length of the path up to here.
    size: usize,
}

impl SharedPath {
    pub fn new(start: &[u8]) -> Self {
        Self { tail: Arc::new(PathTail { parent: None, name: start.into(), size: start.len() }) }
    }

    pub fn join(&self, name: &[u8]) -> Self {
        let size = self.size() + usize::from(!self.tail.name.ends_with(b"/")) + name.len();
        Self { tail: Arc::new(PathTail { parent: Some(self.clone()), name: name.into(), size }) }
    }

    /// The length in bytes.
    pub fn size(&self) -> usize {
        self.tail.size
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![b'/'; self.size()];
        let mut next = Some(self);
        while let Some(Self { tail }) = next {
            bytes[tail.size - tail.name.len()..tail.size].copy_from_slice(&tail.name);
            next = tail.parent.as_ref();
        }
        bytes
    }

    /// The names that were joined to the start, in order.
    pub fn joined_names(&self) -> Vec<&[u8]> {
        let mut names = Vec::new();
        let mut path = self;
        while let Some(parent) = &path.tail.parent {
            names.push(&*path.tail.name);
            path = parent;
        }
        names.reverse();
        names
    }
}

impl fmt::Display for SharedPath {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Escaped(&self.to_vec()).fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slash_lies_between_names() {
        for (start, whole) in [("/", "/a/bc"), ("out", "out/a/bc"), ("/out/", "/out/a/bc")] {
            let path = SharedPath::new(start.as_bytes()).join(b"a").join(b"bc");
            assert_eq!(path.to_string(), whole);
            assert_eq!(path.joined_names(), [&b"a"[..], b"bc"]);
        }
    }
}
