//! Restores and readers on their worst night.
