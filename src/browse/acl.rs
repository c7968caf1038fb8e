//! Turns a POSIX ACL, which Linux keeps as an extended attribute, into the text that tar programs read.

const VERSION: [u8; 4] = 2u32.to_le_bytes();
/// After the version, each rule has a tag and permissions of 16 bits, and an id of 32, in little endian.
const RULE_SIZE: usize = 8;

/// A record of a pax header.
pub struct AclRecord {
    pub key: &'static str,
    pub text: String,
}

/// `None` unless the attribute is a well-formed ACL. Users and groups are given by number.
pub fn as_record(attribute: &[u8], value: &[u8]) -> Option<AclRecord> {
    let key = match attribute {
        b"system.posix_acl_access" => "SCHILY.acl.access",
        b"system.posix_acl_default" => "SCHILY.acl.default",
        _ => return None,
    };
    let (rules, []) = value.strip_prefix(&VERSION)?.as_chunks::<RULE_SIZE>() else { return None };
    let mut lines = Vec::new();
    for &[tag, _, permissions, _, id @ ..] in rules {
        let id = u32::from_le_bytes(id);
        let whom = match tag {
            0x01 => "user:".into(),
            0x02 => format!("user:{id}"),
            0x04 => "group:".into(),
            0x08 => format!("group:{id}"),
            0x10 => "mask:".into(),
            0x20 => "other:".into(),
            _ => return None,
        };
        let letter = |bit: u8, letter: char| if permissions & bit == 0 { '-' } else { letter };
        lines.push(format!("{whom}:{}{}{}", letter(4, 'r'), letter(2, 'w'), letter(1, 'x')));
    }
    (!lines.is_empty()).then(|| AclRecord { key, text: lines.join(",") })
}
