//! Turns the text of a POSIX ACL into the extended attribute in which Linux keeps it.

use super::member::MemberAttrs;
use crate::fs::acl::{self, ACCESS_ACL, AclRule, DEFAULT_ACL, NO_ID};
use crate::fs::acl::{MASK, NAMED_GROUP, NAMED_USER, OTHERS, OWNER, OWNING_GROUP};
use nix::unistd::{Group, User};

pub const UNUSABLE: &str = "an ACL is malformed, or names a user or group that this machine does not know";

/// Adds the ACLs that `attrs` does not have as attributes already, and puts the attributes in order.
/// Returns false if one is [`UNUSABLE`].
pub fn add(attrs: &mut MemberAttrs, access: Option<&[u8]>, default: Option<&[u8]>) -> bool {
    let mut is_complete = true;
    for (name, text) in [(ACCESS_ACL, access), (DEFAULT_ACL, default)] {
        let Some(text) = text else { continue };
        let is_present = attrs.xattrs.iter().any(|(known, _)| known == name);
        let Some(rules) = parse(text) else {
            is_complete &= is_present;
            continue;
        };
        if name == ACCESS_ACL {
            // Without a mask, the rules say no more than the mode does.
            let Some(mask) = rules.iter().find(|rule| rule.tag == MASK) else { continue };
            // Linux shows the mask as the group's bits, where bsdtar records the group's own rule.
            attrs.mode = attrs.mode & !0o070 | u32::from(mask.permissions) << 3;
        }
        if !is_present && !rules.is_empty() {
            attrs.xattrs.push((name.to_vec(), acl::encode(&rules)));
        }
    }
    attrs.xattrs.sort_unstable();
    is_complete
}

fn parse(text: &[u8]) -> Option<Vec<AclRule>> {
    let mut rules = Vec::new();
    for line in str::from_utf8(text).ok()?.lines() {
        let without_comment = line.split('#').next()?;
        for rule in without_comment.split(',').map(str::trim).filter(|rule| !rule.is_empty()) {
            rules.push(parse_rule(rule)?);
        }
    }
    rules.sort_unstable();
    Some(rules)
}

/// `user:NAME:rw-`, to which star, bsdtar and borg add the id.
fn parse_rule(text: &str) -> Option<AclRule> {
    let fields: Vec<&str> = text.split(':').collect();
    let (kind, name, letters, stated_id) = match fields[..] {
        [kind, letters] => (kind, "", letters, None),
        [kind, name, letters] => (kind, name, letters, name.parse().ok()),
        [kind, name, letters, id] => (kind, name, letters, id.parse().ok()),
        _ => return None,
    };
    let (tag, id) = match (kind, name) {
        ("user" | "u", "") => (OWNER, NO_ID),
        ("group" | "g", "") => (OWNING_GROUP, NO_ID),
        ("mask" | "m", "") => (MASK, NO_ID),
        ("other" | "o", "") => (OTHERS, NO_ID),
        ("user" | "u", _) => {
            (NAMED_USER, stated_id.or_else(|| Some(User::from_name(name).ok()??.uid.into()))?)
        }
        ("group" | "g", _) => {
            (NAMED_GROUP, stated_id.or_else(|| Some(Group::from_name(name).ok()??.gid.into()))?)
        }
        _ => return None,
    };
    let mut permissions = 0;
    for letter in letters.chars() {
        permissions |= match letter {
            'r' => 4,
            'w' => 2,
            'x' => 1,
            '-' => 0,
            _ => return None,
        };
    }
    Some(AclRule { tag, id, permissions })
}
