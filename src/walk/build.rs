//! Stores a snapshot's directories. Backup, copy and rewrite all go through [`TreeBuilder`].

use super::Entry;
use crate::base::{Error, Result};
use crate::chunker::{Algorithm, Chunker};
use crate::format::attrs::{Attrs, AttrsWriter};
use crate::format::recipe::RecipeBuilder;
use crate::format::{Item, Link, tree};
use crate::store::{Finder, Packer};
use crate::text::escape::Escaped;

/// A tree or list of attributes above this size is cut into chunks of about half of it.
const SINGLE_BLOB: usize = 64 << 10;

/// What a snapshot's record needs to reach its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RootLinks {
    pub tree: Link,
    pub attrs: Link,
}

/// Takes entries depth first and in the order of their names, and stores each directory when it is
/// left. It holds only the directories above the current entry. It refuses what no reader would
/// accept, so that a faulty source cannot cause a snapshot that does not restore.
pub struct TreeBuilder<'a> {
    packer: &'a Packer<'a>,
    finder: Finder<'a>,
    /// The directories that have been entered and not yet left, with `/` first.
    open: Vec<UnfinishedDirectory>,
    root: Option<Entry>,
}

struct UnfinishedDirectory {
    name: Vec<u8>,
    attrs: Attrs,
    writer: DirWriter,
    /// The name of the last entry so far.
    last_name: Vec<u8>,
}

impl<'a> TreeBuilder<'a> {
    pub fn new(packer: &'a Packer<'a>) -> Self {
        Self { packer, finder: packer.store.finder(), open: Vec::new(), root: None }
    }

    /// Starts a directory inside the current one. The first is `/`, whose name is empty.
    pub fn enter(&mut self, name: Vec<u8>, attrs: Attrs) -> Result<()> {
        if self.open.len() > tree::MAX_DEPTH {
            return Err(malformed(&name, "it is nested too deeply"));
        }
        self.open.push(UnfinishedDirectory {
            name,
            attrs,
            writer: DirWriter::default(),
            last_name: Vec::new(),
        });
        Ok(())
    }

    /// Adds a file, or a directory that is stored, to the current directory. Outside any
    /// directory, the entry is `/`.
    pub fn add(&mut self, entry: &Entry) -> Result<()> {
        let Some(parent) = self.open.last_mut() else {
            if self.root.replace(entry.clone()).is_some() {
                return Err(malformed(&entry.name, "it lies outside /"));
            }
            return Ok(());
        };
        if !tree::is_safe(&entry.name) {
            return Err(malformed(&entry.name, "its name would lead out of its directory"));
        }
        if entry.name <= parent.last_name {
            return Err(malformed(&entry.name, "its name comes twice or out of order"));
        }
        parent.last_name.clone_from(&entry.name);
        parent.writer.push(entry);
        Ok(())
    }

    /// Stores the current directory, adds it to the one above, and gives its entry.
    pub fn leave(&mut self) -> Result<Entry> {
        let entry = self.leave_detached()?;
        self.add(&entry)?;
        Ok(entry)
    }

    /// As [`Self::leave`], for a caller that decides afterwards whether to [add](Self::add) it.
    pub fn leave_detached(&mut self) -> Result<Entry> {
        let Some(UnfinishedDirectory { name, attrs, writer, .. }) = self.open.pop() else {
            return Err(malformed(b"/", "it is left more often than entered"));
        };
        writer.finish(name, attrs, self.packer, &mut self.finder)
    }

    /// Ends the snapshot, and leaves the builder ready for another.
    pub fn finish(&mut self) -> Result<RootLinks> {
        if let Some(unfinished) = self.open.last() {
            return Err(malformed(&unfinished.name, "it is entered and never left"));
        }
        let Some(root) = self.root.take() else {
            return Err(Error::Refused("/ cannot be read, so no snapshot was saved".into()));
        };
        put_root(&root, self.packer, &mut self.finder)
    }
}

fn malformed(name: &[u8], why: &str) -> Error {
    Error::Refused(format!("'{}' cannot be stored: {why}", Escaped(name)))
}

/// Encodes one directory, with no checks.
#[derive(Default)]
pub struct DirWriter {
    tree: Vec<u8>,
    attrs: AttrsWriter,
}

impl DirWriter {
    /// Names must come in ascending order.
    pub fn push(&mut self, entry: &Entry) {
        tree::encode_entry(&mut self.tree, &entry.name, &entry.item);
        self.attrs.push(&entry.attrs);
    }

    /// Stores the directory, and gives its entry.
    pub fn finish(self, name: Vec<u8>, attrs: Attrs, packer: &Packer, finder: &mut Finder) -> Result<Entry> {
        let item = Item::Dir(put_stream(&self.tree, packer, finder)?);
        let children = put_stream(&self.attrs.bytes, packer, finder)?;
        Ok(Entry { name, item, attrs: Attrs { children, ..attrs } })
    }
}

/// Stores the attributes of `/`, which has no directory to hold them.
pub fn put_root(root: &Entry, packer: &Packer, finder: &mut Finder) -> Result<RootLinks> {
    let Item::Dir(tree) = root.item else { return Err(malformed(b"/", "it is not a directory")) };
    let mut attrs = AttrsWriter::default();
    attrs.push(&root.attrs);
    Ok(RootLinks { tree, attrs: put_stream(&attrs.bytes, packer, finder)? })
}

/// Stores bytes in the recipe log.
pub fn put_stream(mut bytes: &[u8], packer: &Packer, finder: &mut Finder) -> Result<Link> {
    if bytes.len() as u64 > crate::store::reader::MAX_LOG_STREAM {
        return Err(Error::Refused("a directory's listing is over 1 GiB; exclude that directory".into()));
    }
    let mut chunker = None;
    if bytes.len() > SINGLE_BLOB {
        let seed = packer.store.repo.master.derive("chunker", b"log");
        chunker = Some(Chunker::new(Algorithm::Gear, SINGLE_BLOB / 2, &seed));
    }
    let mut save = |blob: &[u8]| packer.put_log(finder, blob);
    let mut recipe = RecipeBuilder::default();
    while !bytes.is_empty() {
        let len = chunker.as_ref().and_then(|chunker| chunker.cut(bytes)).unwrap_or(bytes.len());
        recipe.push(Link::chunk(save(&bytes[..len])?, len), &mut save)?;
        bytes = &bytes[len..];
    }
    recipe.finish(&mut save)
}
