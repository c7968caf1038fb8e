//! The parts of the program that a build may leave out. Each is a cargo feature.
//!
//! Where a module is left out, a file named `left_out.rs` stands in for it and names the feature.

use super::Error;

#[derive(Clone, Copy)]
pub enum Feature {
    Documents,
    Mount,
    Remote,
}

impl Feature {
    /// Says that `what` cannot work in a build without this feature.
    pub fn missing_for(self, what: &str) -> Error {
        let name = match self {
            Self::Documents => "documents",
            Self::Mount => "mount",
            Self::Remote => "remote",
        };
        Error::Failed(format!("{what} needs the cargo feature `{name}`, and this dedup was built without it"))
    }
}
