//! Remote storage, and copies between repositories.
