//! How Linux lays out a POSIX ACL in an extended attribute: a version, and then the rules.

/// The names of the two attributes.
pub const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

pub const VERSION: [u8; 4] = 2u32.to_le_bytes();
/// Each rule has a tag and permissions of 16 bits, and an id of 32, in little endian.
pub const RULE_SIZE: usize = 8;
/// The id in a rule that names nobody.
pub const NO_ID: u32 = u32::MAX;

// The tags, in the order in which the kernel wants the rules.
pub const OWNER: u16 = 0x01;
pub const NAMED_USER: u16 = 0x02;
pub const OWNING_GROUP: u16 = 0x04;
pub const NAMED_GROUP: u16 = 0x08;
pub const MASK: u16 = 0x10;
pub const OTHERS: u16 = 0x20;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct AclRule {
    pub tag: u16,
    pub id: u32,
    pub permissions: u16,
}

pub fn encode(rules: &[AclRule]) -> Vec<u8> {
    let mut bytes = VERSION.to_vec();
    for rule in rules {
        bytes.extend(rule.tag.to_le_bytes());
        bytes.extend(rule.permissions.to_le_bytes());
        bytes.extend(rule.id.to_le_bytes());
    }
    bytes
}
