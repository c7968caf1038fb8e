//! The path of a directory that is being walked, kept as a chain of names.
//!
//! Every level of a walk needs its path only now and then. A whole copy at each level would take
//! memory by the square of the depth.

use std::sync::Arc;

#[derive(Default)]
pub(super) struct LivePath {
    parent: Option<Arc<LivePath>>,
    /// Without a parent, a whole path.
    name: Vec<u8>,
}

impl LivePath {
    pub fn whole(path: Vec<u8>) -> Self {
        Self { parent: None, name: path }
    }

    pub fn child(self: &Arc<Self>, name: &[u8]) -> Self {
        Self { parent: Some(self.clone()), name: name.to_vec() }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let links: Vec<_> = std::iter::successors(Some(self), |path| path.parent.as_deref()).collect();
        let mut bytes = Vec::with_capacity(links.iter().map(|link| link.name.len() + 1).sum());
        for link in links.into_iter().rev() {
            if link.parent.is_some() && !bytes.ends_with(b"/") {
                bytes.push(b'/');
            }
            bytes.extend_from_slice(&link.name);
        }
        bytes
    }
}
