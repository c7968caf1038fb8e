//! Turns a POSIX ACL, which Linux keeps as an extended attribute, into the text that tar programs read.

use crate::fs::acl::{self, ACCESS_ACL, DEFAULT_ACL, RULE_SIZE, VERSION};

/// A record of a pax header.
pub struct AclRecord {
    pub key: &'static str,
    pub text: String,
}

/// `None` unless the attribute is a well-formed ACL. Users and groups are given by number.
pub fn as_record(attribute: &[u8], value: &[u8]) -> Option<AclRecord> {
    let key = match attribute {
        ACCESS_ACL => "SCHILY.acl.access",
        DEFAULT_ACL => "SCHILY.acl.default",
        _ => return None,
    };
    let (rules, []) = value.strip_prefix(&VERSION)?.as_chunks::<RULE_SIZE>() else { return None };
    let mut lines = Vec::new();
    for &[tag, _, permissions, _, id @ ..] in rules {
        let id = u32::from_le_bytes(id);
        let whom = match u16::from(tag) {
            acl::OWNER => "user:".into(),
            acl::NAMED_USER => format!("user:{id}"),
            acl::OWNING_GROUP => "group:".into(),
            acl::NAMED_GROUP => format!("group:{id}"),
            acl::MASK => "mask:".into(),
            acl::OTHERS => "other:".into(),
            _ => return None,
        };
        let letter = |bit: u8, letter: char| if permissions & bit == 0 { '-' } else { letter };
        lines.push(format!("{whom}:{}{}{}", letter(4, 'r'), letter(2, 'w'), letter(1, 'x')));
    }
    (!lines.is_empty()).then(|| AclRecord { key, text: lines.join(",") })
}
