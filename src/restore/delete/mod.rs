//! `restore --delete`: removes from the target what the snapshot lacks.
//!
//! A path may be missing from a snapshot only because the backup never took it, and is then the only
//! copy. So the [guards](guard) say what such paths may be, and the [plan] is complete before anything
//! changes. The [removals](remove) come after the restore, and only if that had no failure. The exception
//! is a directory in the place of a stored file, which has to go first.

mod guard;
mod plan;
mod remove;

pub use guard::{DeleteRequest, GivenRules};
pub(super) use plan::DeletePlan;
pub(super) use remove::Stage;
