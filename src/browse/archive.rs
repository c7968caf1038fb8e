//! Writes part of a snapshot as a POSIX (pax) tar archive.
//!
//! The first damage ends the archive without its closing blocks, since a stream cannot take back
//! a file that it has begun.

use super::list::{List, ListVisitor};
use super::pax::{self, TarMember};
use crate::base::{Error, Monitor, Result};
use crate::content::FileReader;
use crate::format::Item;
use crate::fs::Special;
use crate::store::Reader;
use crate::text::glob::PathFilter;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::entry::LinkKey;
use std::collections::HashMap;
use tar::EntryType;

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
    (visitor.sink)(&pax::END_OF_ARCHIVE)
}

impl<F: FnMut(&[u8]) -> Result<()>> ListVisitor for Archiver<'_, F> {
    fn visit(&mut self, reader: &mut Reader, path: &SharedPath, entry: &Entry) -> Result<()> {
        let name = &path.to_vec()[self.prefix..];
        let (kind, link) = match &entry.item {
            Item::Dir(_) => {
                let name = &[name, b"/"].concat();
                let directory = TarMember { name, entry, kind: EntryType::Directory, link: b"", size: 0 };
                return (self.sink)(&directory.headers()?);
            }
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
                let further =
                    TarMember { name, entry, kind: EntryType::Link, link: &first[self.prefix..], size: 0 };
                return (self.sink)(&further.headers()?);
            }
            self.links.insert(key, path.clone());
        }
        (self.sink)(&TarMember { name, entry, kind, link, size: entry.item.size() }.headers()?)?;
        let Item::File(content) = entry.item else { return Ok(()) };
        match FileReader::new(reader, content.recipe).stream(&mut self.sink) {
            Ok(()) => (self.sink)(pax::padding(content.size())),
            Err(e) if e.affects_one_item() => self.fail(path, e),
            Err(e) => Err(e),
        }
    }

    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()> {
        let advice = "the archive is incomplete; `dedup restore` recovers all that can be read";
        Err(Error::Unreadable(format!("cannot read {path}: {error}; {advice}")))
    }
}
