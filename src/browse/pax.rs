//! The headers of a POSIX (pax) tar archive.

use super::acl;
use crate::base::{Error, Result};
use crate::format::Item;
use crate::fs::{Special, Time};
use crate::walk::Entry;
use tar::{EntryType, Header};

const BLOCK: usize = 512;
/// The first values that the octal fields of a header cannot hold.
const MAX_ID: u64 = 1 << 21;
const MAX_NUMBER: u64 = 1 << 33;

/// What follows the last member.
pub const END_OF_ARCHIVE: [u8; 2 * BLOCK] = [0; 2 * BLOCK];

/// The zeros that fill up the last block of `size` bytes of content.
pub fn padding(size: u64) -> &'static [u8] {
    &[0; BLOCK][..size.wrapping_neg() as usize % BLOCK]
}

/// One member of an archive.
pub struct TarMember<'a> {
    pub name: &'a [u8],
    pub entry: &'a Entry,
    pub kind: EntryType,
    /// What a symbolic or hard link points at. Empty for other kinds.
    pub link: &'a [u8],
    /// How much content follows the headers.
    pub size: u64,
}

impl TarMember<'_> {
    /// All the blocks that come before the content.
    pub fn headers(&self) -> Result<Vec<u8>> {
        let attrs = &self.entry.attrs;
        let mut header = Header::new_ustar();
        let mut extra = Extensions::default();
        extra.name(self.name, &mut header.as_old_mut().name, "path", EntryType::GNULongName);
        extra.name(self.link, &mut header.as_old_mut().linkname, "linkpath", EntryType::GNULongLink);
        header.set_entry_type(self.kind);
        header.set_mode(attrs.mode);
        header.set_size(extra.number("size", self.size, MAX_NUMBER));
        header.set_uid(extra.number("uid", attrs.uid.into(), MAX_ID));
        header.set_gid(extra.number("gid", attrs.gid.into(), MAX_ID));
        header.set_mtime(extra.mtime(attrs.mtime));
        if let Item::Special(Special::CharDevice(major, minor) | Special::BlockDevice(major, minor)) =
            self.entry.item
        {
            header.set_device_major(major).map_err(Error::Output)?;
            header.set_device_minor(minor).map_err(Error::Output)?;
        }
        for (key, value) in &attrs.xattrs {
            extra.xattr(key, value);
        }
        header.set_cksum();
        let mut blocks = extra.finish();
        blocks.extend_from_slice(header.as_bytes());
        Ok(blocks)
    }
}

/// What a plain header cannot hold. It goes into members that only say more about the next one.
#[derive(Default)]
struct Extensions {
    /// The members that are complete.
    blocks: Vec<u8>,
    /// The content of the extended header.
    records: Vec<u8>,
}

impl Extensions {
    fn finish(mut self) -> Vec<u8> {
        let records = std::mem::take(&mut self.records);
        if !records.is_empty() {
            self.member(EntryType::XHeader, b"PaxHeader", &records);
        }
        self.blocks
    }

    fn member(&mut self, kind: EntryType, label: &[u8], content: &[u8]) {
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..label.len()].copy_from_slice(label);
        header.set_entry_type(kind);
        header.set_mode(0o600);
        header.set_size(content.len() as u64);
        header.set_cksum();
        self.blocks.extend_from_slice(header.as_bytes());
        self.blocks.extend_from_slice(content);
        self.blocks.extend_from_slice(padding(content.len() as u64));
    }

    fn record(&mut self, key: &[u8], value: &[u8]) {
        // The length counts its own digits.
        let rest = key.len() + value.len() + " =\n".len();
        let digits = |len: usize| len.ilog10() as usize + 1;
        let len = rest + digits(rest + digits(rest));
        self.records.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }

    /// Puts `name` in a header's `field`. If it is cut short there, it also goes in the record
    /// `key`, or in a member of the kind `long`.
    fn name(&mut self, name: &[u8], field: &mut [u8], key: &str, long: EntryType) {
        let len = name.len().min(field.len());
        field[..len].copy_from_slice(&name[..len]);
        if len == name.len() {
            return;
        }
        if name.is_ascii() {
            self.record(key.as_bytes(), name);
        } else {
            // bsdtar converts a record from UTF-8 to its locale, and fails where it cannot. GNU tar
            // warns of the record that forbids this. Both take GNU's long names as plain bytes.
            self.member(long, b"././@LongLink", &[name, b"\0"].concat());
        }
    }

    /// Gives what the header's field is to hold. From `limit` on, the value goes in a record.
    fn number(&mut self, key: &str, value: u64, limit: u64) -> u64 {
        if value < limit {
            return value;
        }
        self.record(key.as_bytes(), value.to_string().as_bytes());
        0
    }

    /// Gives the nearest time that the header's field can hold. If that is not exact, adds a record.
    fn mtime(&mut self, time: Time) -> u64 {
        let seconds = time.seconds.clamp(0, MAX_NUMBER as i64 - 1);
        if time != (Time { seconds, nanos: 0 }) {
            let sign = if time.seconds < 0 { "-" } else { "" };
            let nanos = time.as_nanos().abs();
            let decimal = format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000);
            self.record(b"mtime", decimal.as_bytes());
        }
        seconds as u64
    }

    fn xattr(&mut self, name: &[u8], value: &[u8]) {
        let mut key = b"SCHILY.xattr.".to_vec();
        for &byte in name {
            match byte {
                // GNU tar's escapes, since a key ends at its first equals sign.
                b'%' | b'=' => key.extend(format!("%{byte:02X}").bytes()),
                _ => key.push(byte),
            }
        }
        self.record(&key, value);
        if let Some(acl) = acl::as_record(name, value) {
            self.record(acl.key.as_bytes(), acl.text.as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_states_its_own_length_where_that_gains_a_digit() {
        for size in 0..1100 {
            let mut extra = Extensions::default();
            extra.record(b"k", &vec![b'v'; size]);
            assert!(extra.records.starts_with(format!("{} k=", extra.records.len()).as_bytes()), "{size}");
        }
    }
}
