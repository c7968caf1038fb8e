//! The live file system, reached through directory descriptors.
//!
//! Calls relative to an open [`Dir`] work at any depth, and cannot be redirected by a symbolic
//! link that appears in the path meanwhile.

pub mod acl;
mod dir;
pub mod mounts;
pub mod private;
pub mod sparse;
mod status;
pub mod xattr;

pub use dir::{Dir, ListedName};
pub use status::{Special, Status, Time, Type};

/// Lifts the soft limit on open files to the hard one: each level of a walk holds a descriptor.
/// Returns the limit in force.
pub fn raise_descriptor_limit() -> u64 {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    // Where that is refused, the old limit serves all but the deepest trees.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
