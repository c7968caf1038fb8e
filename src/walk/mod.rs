//! The ways through stored trees. Before writing a walk of your own, pick one of these.
//!
//! | To | Use | As do |
//! |---|---|---|
//! | go through one snapshot in the order of its paths, with attributes | [`snapshot`] | restore, `ls`, `du`, `cat --tar` |
//! | see each version of each path once, across many snapshots | [`versions`] | `find`, `history`, search, index queries |
//! | see where two directories differ, of which one may be live | [`pair`] | `diff`, and `copy` to list what `rewrite` removed |
//! | do something once for each distinct file, on all cores and without paths | [`distinct`] | search, `stats`, a purge, signing files anew |
//! | get one answer from all that a tree holds, stopping once it is known | [`fold`] | path filters, [`health`], healing |
//! | store trees | [`build`] | backup, `copy`, `rewrite` |
//!
//! The first three give paths, and so must go wherever a tree turns up. The next two give none, and
//! read a tree once however many snapshots and paths share it. No walk copies the path for each level,
//! which would take memory by the square of the depth.
//!
//! Two walks live elsewhere, because their own records tell them where they have been:
//! `maintain::mark` marks the rows of containers, and the index adds a document for each tree. `copy`
//! and `maintain::edit` also descend by themselves, because each reads a tree in order to [`build`] it anew.
//!
//! To read a single directory, or to look up one path, see [`entry`].

pub mod build;
pub mod distinct;
pub mod entry;
pub mod fold;
pub mod health;
pub mod pair;
pub mod snapshot;
pub mod versions;

pub use entry::Entry;
