//! Copies snapshots between repositories.
