//! Finds the names of the users and groups that own what a backup saved.

use crate::format::attrs::Attrs;
use crate::format::snapshot::OwnerNames;
use nix::unistd::{Group, User};
use std::collections::BTreeSet;

/// The ids met so far. Each is looked up once, at the end, since that may ask a directory server.
#[derive(Debug, Default)]
pub struct OwnerIds {
    pub users: BTreeSet<u32>,
    pub groups: BTreeSet<u32>,
}

impl OwnerIds {
    pub fn note(&mut self, attrs: &Attrs) {
        self.users.insert(attrs.uid);
        self.groups.insert(attrs.gid);
    }

    /// An id that this machine has no name for is left out.
    pub fn local_names(&self) -> OwnerNames {
        let mut names = OwnerNames::default();
        for &uid in &self.users {
            if let Ok(Some(user)) = User::from_uid(uid.into()) {
                names.users.insert(uid, user.name);
            }
        }
        for &gid in &self.groups {
            if let Ok(Some(group)) = Group::from_gid(gid.into()) {
                names.groups.insert(gid, group.name);
            }
        }
        names
    }
}
