//! Finds this machine's ids for the users and groups that a snapshot names.

use crate::format::attrs::Attrs;
use crate::format::snapshot::OwnerNames;
use nix::unistd::{Group, User};
use std::collections::HashMap;

/// From stored ids to local ones. An id with no name, or with one that is unknown here, stays as it is.
#[derive(Default)]
pub(super) struct LocalOwners {
    users: HashMap<u32, u32>,
    groups: HashMap<u32, u32>,
}

impl LocalOwners {
    pub fn look_up(names: &OwnerNames) -> Self {
        let mut owners = Self::default();
        for (&stored, name) in &names.users {
            if let Ok(Some(user)) = User::from_name(name) {
                owners.users.insert(stored, user.uid.as_raw());
            }
        }
        for (&stored, name) in &names.groups {
            if let Ok(Some(group)) = Group::from_name(name) {
                owners.groups.insert(stored, group.gid.as_raw());
            }
        }
        owners
    }

    pub fn translate(&self, attrs: &mut Attrs) {
        attrs.uid = *self.users.get(&attrs.uid).unwrap_or(&attrs.uid);
        attrs.gid = *self.groups.get(&attrs.gid).unwrap_or(&attrs.gid);
    }
}
