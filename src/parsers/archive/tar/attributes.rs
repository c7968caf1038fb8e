//! The pax records that give a member's owner, time, extended attributes and ACLs.

use crate::parsers::archive::span::{parse_number, until_zero};
use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use std::collections::BTreeMap;

const MAX_OWNER_NAME_LEN: usize = 256;
/// The memory that the extended attributes of one member may take, and what each takes beside its bytes.
const MAX_XATTRS_SIZE: usize = 16 << 20;
const XATTR_OVERHEAD: usize = 64;
pub(super) const NANOS_PER_SECOND: i128 = 1_000_000_000;

#[derive(Default)]
pub struct PaxAttributes {
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub user: Option<Vec<u8>>,
    pub group: Option<Vec<u8>>,
    /// In nanoseconds since 1970.
    pub mtime: Option<i128>,
    pub major: Option<u32>,
    pub minor: Option<u32>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// POSIX ACLs, as text.
    pub access_acl: Option<Vec<u8>>,
    pub default_acl: Option<Vec<u8>>,
    /// An extended attribute was malformed or over the limit, or an ACL was not of the POSIX kind.
    pub lacks_xattrs: bool,
    xattrs_size: usize,
    /// libarchive writes each attribute in two forms, and only its own is free of doubt about escapes.
    has_libarchive_form: bool,
}

impl PaxAttributes {
    pub(super) fn add(&mut self, key: &[u8], value: &[u8]) {
        let number = || u32::try_from(parse_number(value, 10)?).ok();
        let owner_name = || (value.len() <= MAX_OWNER_NAME_LEN).then(|| value.to_vec());
        match key {
            b"uid" => self.uid = number(),
            b"gid" => self.gid = number(),
            b"uname" => self.user = owner_name(),
            b"gname" => self.group = owner_name(),
            b"mtime" => self.mtime = parse_time(value),
            b"SCHILY.devmajor" => self.major = number(),
            b"SCHILY.devminor" => self.minor = number(),
            b"SCHILY.acl.access" => self.access_acl = Some(value.to_vec()),
            b"SCHILY.acl.default" => self.default_acl = Some(value.to_vec()),
            b"SCHILY.acl.ace" => self.lacks_xattrs = true,
            b"RHT.security.selinux" => {
                self.add_xattr(b"security.selinux".to_vec(), [until_zero(value), b"\0"].concat());
            }
            _ => self.add_if_xattr(key, value),
        }
    }

    /// Takes the owner and the time from `other` where this has none.
    pub(super) fn fall_back_on(&mut self, other: &Self) {
        self.uid = self.uid.or(other.uid);
        self.gid = self.gid.or(other.gid);
        self.mtime = self.mtime.or(other.mtime);
        self.user = self.user.take().or_else(|| other.user.clone());
        self.group = self.group.take().or_else(|| other.group.clone());
    }

    fn add_if_xattr(&mut self, key: &[u8], value: &[u8]) {
        if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") {
            self.has_libarchive_form = true;
            let unpadded = value.strip_suffix(b"==").or(value.strip_suffix(b"=")).unwrap_or(value);
            match STANDARD_NO_PAD.decode(unpadded) {
                Ok(value) => self.add_xattr(unescape(name, |_| true), value),
                Err(_) => self.lacks_xattrs = true,
            }
        } else if let Some(name) = key.strip_prefix(b"SCHILY.xattr.") {
            if self.has_libarchive_form && self.xattrs.contains_key(&unescape(name, |_| true)) {
                return;
            }
            // GNU tar escapes only these two.
            self.add_xattr(unescape(name, |byte| matches!(byte, b'%' | b'=')), value.to_vec());
        }
    }

    fn add_xattr(&mut self, name: Vec<u8>, value: Vec<u8>) {
        self.xattrs_size = self.xattrs_size.saturating_add(name.len() + value.len() + XATTR_OVERHEAD);
        if self.xattrs_size > MAX_XATTRS_SIZE || name.is_empty() || name.contains(&0) {
            self.lacks_xattrs = true;
        } else {
            self.xattrs.insert(name, value);
        }
    }
}

/// Replaces `%XX` by its byte, if that is one that the writer escapes.
fn unescape(mut text: &[u8], is_escaped: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(&byte) = text.split_off_first() {
        let mut decoded = [0];
        if byte == b'%'
            && let Some(digits) = text.get(..2)
            && hex::decode_to_slice(digits, &mut decoded).is_ok()
            && is_escaped(decoded[0])
        {
            plain.push(decoded[0]);
            text = &text[2..];
        } else {
            plain.push(byte);
        }
    }
    plain
}

/// Gives the nanoseconds of a decimal number of seconds, which may be negative and have a fraction.
fn parse_time(text: &[u8]) -> Option<i128> {
    let text = str::from_utf8(text).ok()?;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let fraction: i128 = format!("{fraction:0<9.9}").parse().ok()?;
    let whole_nanos = i128::from(whole.parse::<i64>().ok()?) * NANOS_PER_SECOND;
    Some(if whole.starts_with('-') { whole_nanos - fraction } else { whole_nanos + fraction })
}
