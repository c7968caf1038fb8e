//! Writes part of a snapshot as a POSIX (pax) tar archive.
//!
//! The first damage ends the archive without its closing blocks, since a stream cannot take back
//! a file that it has begun.

use super::acl;
use super::list::{List, ListVisitor};
use crate::base::{Error, Monitor, Result};
use crate::content::FileReader;
use crate::format::Item;
use crate::fs::{Special, Time};
use crate::store::Reader;
use crate::text::glob::PathFilter;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::LinkKey;
use std::collections::HashMap;
use tar::{EntryType, Header};

const BLOCK: usize = 512;
/// The first values that the octal fields of a header cannot hold.
const MAX_ID: u64 = 1 << 21;
const MAX_NUMBER: u64 = 1 << 33;

struct Archiver<'a, F> {
    sink: F,
    monitor: &'a dyn Monitor,
    /// How much of each path is left out of its name in the archive.
    prefix: usize,
    /// The first name of each file that has several.
    links: HashMap<LinkKey, SharedPath>,
}

/// Archives `top`, which is at `path`, under its own name.
pub fn write(
    reader: &mut Reader,
    path: &[u8],
    top: &Entry,
    filter: &PathFilter,
    monitor: &dyn Monitor,
    sink: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut visitor = Archiver { sink, monitor, prefix: path.len() - top.name.len(), links: HashMap::new() };
    if top.item.is_dir() && !top.name.is_empty() {
        visitor.visit(reader, &SharedPath::new(path), top)?;
    }
    List { reader, filter, is_recursive: true, visitor: &mut visitor }.run(path, top)?;
    (visitor.sink)(&[0; 2 * BLOCK])
}

/// The records of an extended header, for what a plain header cannot hold.
#[derive(Default)]
struct Records(Vec<u8>);

impl Records {
    fn add(&mut self, key: &[u8], value: &[u8]) {
        // The length counts its own digits.
        let rest = key.len() + value.len() + 3;
        let digits = |len: usize| len.ilog10() as usize + 1;
        let len = rest + digits(rest + digits(rest));
        self.0.extend([format!("{len} ").as_bytes(), key, b"=", value, b"\n"].concat());
    }

    /// What a header's field is to hold.
    fn number(&mut self, key: &str, value: u64, limit: u64) -> u64 {
        if value < limit {
            return value;
        }
        self.add(key.as_bytes(), value.to_string().as_bytes());
        0
    }

    fn mtime(&mut self, time: Time) -> u64 {
        let seconds = time.seconds.clamp(0, MAX_NUMBER as i64 - 1);
        if time != (Time { seconds, nanos: 0 }) {
            let (sign, nanos) = (if time.seconds < 0 { "-" } else { "" }, time.as_nanos().abs());
            let decimal = format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000);
            self.add(b"mtime", decimal.as_bytes());
        }
        seconds as u64
    }
}

impl<F: FnMut(&[u8]) -> Result<()>> Archiver<'_, F> {
    fn pad(&mut self, size: u64) -> Result<()> {
        (self.sink)(&[0; BLOCK][..size.wrapping_neg() as usize % BLOCK])
    }

    /// Writes an entry that only says more about the next one.
    fn extension(&mut self, kind: EntryType, label: &[u8], content: &[u8]) -> Result<()> {
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..label.len()].copy_from_slice(label);
        header.set_entry_type(kind);
        header.set_mode(0o600);
        header.set_size(content.len() as u64);
        header.set_cksum();
        (self.sink)(header.as_bytes())?;
        (self.sink)(content)?;
        self.pad(content.len() as u64)
    }

    /// Puts `name` in a header's `field`. If it is cut short there, it also goes in the record
    /// `key`, or in an extension of the kind `long`.
    fn name(
        &mut self,
        name: &[u8],
        field: &mut [u8],
        records: &mut Records,
        key: &str,
        long: EntryType,
    ) -> Result<()> {
        let len = name.len().min(field.len());
        field[..len].copy_from_slice(&name[..len]);
        if len == name.len() {
            return Ok(());
        }
        if name.is_ascii() {
            records.add(key.as_bytes(), name);
            return Ok(());
        }
        // bsdtar converts a record from UTF-8 to its locale, and fails where it cannot. GNU tar
        // warns of the record that forbids this. Both take GNU's long names as plain bytes.
        self.extension(long, b"././@LongLink", &[name, b"\0"].concat())
    }

    fn header(&mut self, name: &[u8], entry: &Entry, kind: EntryType, link: &[u8], size: u64) -> Result<()> {
        let (mut header, mut records, attrs) = (Header::new_ustar(), Records::default(), &entry.attrs);
        self.name(name, &mut header.as_old_mut().name, &mut records, "path", EntryType::GNULongName)?;
        self.name(link, &mut header.as_old_mut().linkname, &mut records, "linkpath", EntryType::GNULongLink)?;
        header.set_entry_type(kind);
        header.set_mode(attrs.mode);
        header.set_size(records.number("size", size, MAX_NUMBER));
        header.set_uid(records.number("uid", attrs.uid.into(), MAX_ID));
        header.set_gid(records.number("gid", attrs.gid.into(), MAX_ID));
        header.set_mtime(records.mtime(attrs.mtime));
        if let Item::Special(Special::CharDevice(major, minor) | Special::BlockDevice(major, minor)) =
            entry.item
        {
            header.set_device_major(major).and(header.set_device_minor(minor)).map_err(Error::Output)?;
        }
        for (key, value) in &attrs.xattrs {
            // GNU tar's escapes, since a key ends at its first equals sign.
            let escape = |&byte: &u8| match byte {
                b'%' | b'=' => format!("%{byte:02X}").into_bytes(),
                _ => vec![byte],
            };
            records.add(&b"SCHILY.xattr.".iter().chain(key).flat_map(escape).collect::<Vec<_>>(), value);
            if let Some(acl) = acl::as_record(key, value) {
                records.add(acl.key.as_bytes(), acl.text.as_bytes());
            }
        }
        if !records.0.is_empty() {
            self.extension(EntryType::XHeader, b"PaxHeader", &records.0)?;
        }
        header.set_cksum();
        (self.sink)(header.as_bytes())
    }
}

impl<F: FnMut(&[u8]) -> Result<()>> ListVisitor for Archiver<'_, F> {
    fn visit(&mut self, reader: &mut Reader, path: &SharedPath, entry: &Entry) -> Result<()> {
        let name = &path.to_vec()[self.prefix..];
        let (kind, link) = match &entry.item {
            Item::Dir(_) => return self.header(&[name, b"/"].concat(), entry, EntryType::Directory, b"", 0),
            Item::File(_) => (EntryType::Regular, &[][..]),
            Item::Symlink(target) => (EntryType::Symlink, &target[..]),
            Item::Special(Special::Fifo) => (EntryType::Fifo, &[][..]),
            Item::Special(Special::CharDevice(..)) => (EntryType::Char, &[][..]),
            Item::Special(Special::BlockDevice(..)) => (EntryType::Block, &[][..]),
            Item::Special(Special::Socket) => {
                self.monitor.note(&format!("leaving out {path}: tar cannot hold a socket"));
                return Ok(());
            }
        };
        if let Some(key) = entry.link_key() {
            if let Some(first) = self.links.get(&key).map(SharedPath::to_vec) {
                return self.header(name, entry, EntryType::Link, &first[self.prefix..], 0);
            }
            self.links.insert(key, path.clone());
        }
        self.header(name, entry, kind, link, entry.item.size())?;
        let Item::File(content) = entry.item else { return Ok(()) };
        match FileReader::new(reader, content.recipe).stream(&mut self.sink) {
            Err(e) if e.is_local() => self.fail(path, e),
            read => read.and_then(|()| self.pad(content.size())),
        }
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        let advice = "the archive is incomplete; `dedup restore` recovers all that can be read";
        Err(Error::Failed(format!("cannot read {path}: {error}; {advice}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_states_its_own_length_where_that_gains_a_digit() {
        for size in 0..1100 {
            let mut records = Records::default();
            records.add(b"k", &vec![b'v'; size]);
            assert!(records.0.starts_with(format!("{} k=", records.0.len()).as_bytes()), "{size}");
        }
    }
}
