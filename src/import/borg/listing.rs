//! The full listing of an archive, from `borg debug dump-archive`.
//!
//! Unlike `borg list` and the tar export, it has exact names, nanoseconds, extended attributes and ACLs.
//! It is one JSON object, whose list of items may be too long for the memory.

use super::program::{Borg, not_understood};
use crate::base::{Error, Result, interrupt, memory};
use crate::fs::Time;
use crate::fs::xattr::Xattrs;
use crate::import::members::roots::Roots;
use crate::import::members::{MemberAttrs, acl, stored_path};
use crate::store::Resources;
use crate::store::sorter::{Sortable, Sorted, Sorter};
use rustix::fs::FileType;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::io::BufReader;

pub struct ArchiveListing {
    /// In the order of the archive, which is that of its export.
    pub items: Sorted<ListedItem>,
    /// The paths that were backed up, as if they hung from `/`.
    pub roots: Vec<Vec<u8>>,
    pub bytes: u64,
    pub command: CreateCommand,
}

/// How the archive was made.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct CreateCommand {
    pub cmdline: Vec<DumpedBytes>,
    /// borg 1.2 does not record it.
    pub cwd: Option<DumpedBytes>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ListedItem {
    number: u64,
    pub path: Vec<u8>,
    /// With the type.
    pub mode: u32,
    /// The target of a symbolic link, or else the first name of a file that has several.
    pub source: Option<Vec<u8>>,
    pub device: u64,
    pub attrs: MemberAttrs,
    pub user: Vec<u8>,
    pub group: Vec<u8>,
    pub lacks_acl: bool,
    /// `borg check --repair` has put zeros in the place of lost chunks.
    pub is_patched_with_zeros: bool,
}

impl ListedItem {
    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.mode as _)
    }

    /// Whether the export has bytes for it.
    pub fn has_content(&self) -> bool {
        self.file_type() == FileType::RegularFile && self.source.is_none()
    }
}

impl Sortable for ListedItem {
    type Order = u64;

    fn order(&self) -> u64 {
        self.number
    }

    fn heap_size(&self) -> usize {
        let xattrs = self.attrs.xattrs.iter().map(|xattr| size_of_val(xattr) + xattr.0.len() + xattr.1.len());
        let names = self.path.len() + self.user.len() + self.group.len();
        names + self.source.as_ref().map_or(0, Vec::len) + xattrs.sum::<usize>()
    }
}

/// Text, or hex digits after the character DEL.
#[derive(Default, Deserialize)]
#[serde(from = "String")]
pub struct DumpedBytes(pub Vec<u8>);

impl From<String> for DumpedBytes {
    fn from(text: String) -> Self {
        let decoded = text.strip_prefix('\x7f').and_then(|digits| hex::decode(digits).ok());
        Self(decoded.unwrap_or_else(|| text.into_bytes()))
    }
}

#[derive(Deserialize)]
struct DumpedItem {
    path: DumpedBytes,
    mode: u32,
    uid: Option<i64>,
    gid: Option<i64>,
    user: Option<DumpedBytes>,
    group: Option<DumpedBytes>,
    mtime: DumpedTime,
    source: Option<DumpedBytes>,
    rdev: Option<u64>,
    size: Option<u64>,
    xattrs: Option<BTreeMap<String, Option<DumpedBytes>>>,
    acl_access: Option<DumpedBytes>,
    acl_default: Option<DumpedBytes>,
    acl_extended: Option<IgnoredAny>,
    acl_nfs4: Option<IgnoredAny>,
    chunks_healthy: Option<IgnoredAny>,
    /// Marks a piece of a file that a checkpoint left, which the whole file follows.
    part: Option<IgnoredAny>,
}

/// Nanoseconds, which are bytes in little endian if 64 bits do not hold them.
#[derive(Deserialize)]
#[serde(untagged)]
enum DumpedTime {
    Number(i64),
    Bytes(DumpedBytes),
}

impl DumpedTime {
    fn time(&self) -> Time {
        let nanos = match self {
            Self::Number(nanos) => i128::from(*nanos),
            Self::Bytes(DumpedBytes(bytes)) => {
                let sign = if bytes.last().is_some_and(|&byte| byte >= 0x80) { -1 } else { 0 };
                bytes.iter().rev().fold(sign, |high: i128, &byte| high << 8 | i128::from(byte))
            }
        };
        Time::from_nanos(nanos)
    }
}

impl DumpedItem {
    fn into_listed(self, number: u64) -> ListedItem {
        let mut xattrs = Xattrs::new();
        for (name, value) in self.xattrs.unwrap_or_default() {
            xattrs.push((name.into_bytes(), value.unwrap_or_default().0));
        }
        let mut attrs = MemberAttrs {
            mode: self.mode & 0o7777,
            uid: self.uid.unwrap_or(0) as u32,
            gid: self.gid.unwrap_or(0) as u32,
            mtime: self.mtime.time(),
            xattrs,
        };
        let access = self.acl_access.map(|text| text.0);
        let default = self.acl_default.map(|text| text.0);
        let has_acls = acl::add(&mut attrs, access.as_deref(), default.as_deref());
        ListedItem {
            number,
            path: self.path.0,
            mode: self.mode,
            source: self.source.map(|source| source.0),
            device: self.rdev.unwrap_or(0),
            attrs,
            user: self.user.unwrap_or_default().0,
            group: self.group.unwrap_or_default().0,
            lacks_acl: !has_acls || self.acl_extended.is_some() || self.acl_nfs4.is_some(),
            is_patched_with_zeros: self.chunks_healthy.is_some(),
        }
    }
}

pub fn read(borg: &Borg, archive: &str, resources: &Resources) -> Result<ArchiveListing> {
    let mut process = borg.start(&["debug", "dump-archive"], Some(archive))?;
    drop(process.input());
    let mut reader = DumpReader {
        items: Sorter::with_share(resources, memory::ARCHIVE_MEMBERS),
        count: 0,
        roots: Roots::default(),
        bytes: 0,
        command: CreateCommand::default(),
        failure: None,
    };
    let mut json = serde_json::Deserializer::from_reader(BufReader::new(process.output()));
    let parsed = json.deserialize_map(&mut reader).and_then(|()| json.end());
    drop(json);
    if let Some(failure) = reader.failure {
        return Err(failure);
    }
    // Where the output ends early, borg knows the reason.
    if parsed.as_ref().err().is_none_or(serde_json::Error::is_eof) {
        process.finish()?;
    }
    parsed.map_err(not_understood)?;
    let DumpReader { items, roots, bytes, command, .. } = reader;
    Ok(ArchiveListing { items: items.finish()?, roots: roots.finish(), bytes, command })
}

/// Visits the outer object, and within it the list of items.
struct DumpReader {
    items: Sorter<ListedItem>,
    count: u64,
    roots: Roots,
    bytes: u64,
    command: CreateCommand,
    /// An error of ours, which the parser cannot carry.
    failure: Option<Error>,
}

impl DumpReader {
    fn add(&mut self, item: DumpedItem) -> Result<()> {
        interrupt::check()?;
        if item.part.is_some() {
            return Ok(());
        }
        if let Ok(path) = stored_path(b"/", &item.path.0) {
            self.roots.note(&path);
        }
        self.bytes = self.bytes.saturating_add(item.size.unwrap_or(0));
        self.count += 1;
        self.items.push(item.into_listed(self.count))
    }
}

impl<'de> Visitor<'de> for &mut DumpReader {
    type Value = ();

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("the dump of an archive")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let mut has_items = false;
        while let Some(key) = map.next_key::<String>()? {
            match key.as_str() {
                "_meta" => self.command = map.next_value()?,
                "_items" => {
                    has_items = true;
                    map.next_value_seed(&mut *self)?;
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        if has_items { Ok(()) } else { Err(de::Error::missing_field("_items")) }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element()? {
            if let Err(failure) = self.add(item) {
                self.failure = Some(failure);
                return Err(de::Error::custom("stopped"));
            }
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for &mut DumpReader {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_seq(self)
    }
}
