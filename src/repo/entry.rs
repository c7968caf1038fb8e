//! A snapshot's files with their attributes: joins the two hierarchies for reading and writing.

use super::attrs::{Attrs, AttrsReader, AttrsWriter};
use super::recipe::RecipeBuilder;
use super::{Finder, Item, Link, Packer, Reader, Snapshot, Tree, tree};
use crate::base::{Error, Result};
use crate::chunker::{Algorithm, Chunker};
use crate::text::path;

/// A tree or list of attributes above this size is cut into chunks of about half of it.
const SINGLE_BLOB: usize = 64 << 10;

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Vec<u8>,
    pub item: Item,
    pub attrs: Attrs,
}

/// The entries of a directory, in the order of their names.
#[derive(Default)]
pub struct Entries {
    tree: Tree,
    attrs: AttrsReader,
    next: usize,
}

impl Entries {
    /// Passes over the entries up to `name`, and returns that one if it is there.
    pub fn seek(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        while let Some((next, _)) = self.tree.get(self.next) {
            match next.cmp(name) {
                std::cmp::Ordering::Less => self.attrs.next().map(|_| self.next += 1).ok_or_else(too_few)?,
                std::cmp::Ordering::Equal => return self.next().transpose(),
                std::cmp::Ordering::Greater => break,
            }
        }
        Ok(None)
    }
}

fn too_few() -> Error {
    Error::damaged("a directory's list of attributes", "it does not match the tree")
}

impl Iterator for Entries {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        let (name, item) = self.tree.get(self.next)?;
        let entry = self.attrs.next().map(|attrs| Entry { name: name.to_vec(), item: item.clone(), attrs });
        self.next = if entry.is_some() { self.next + 1 } else { usize::MAX };
        Some(entry.ok_or_else(too_few))
    }
}

impl Reader<'_> {
    pub fn tree(&mut self, link: Link) -> Result<Tree> {
        Tree::decode(self.log_stream(link)?).map_err(|why| Error::damaged("a tree", why))
    }

    /// What is in `entry`: nothing, unless it is a directory.
    pub fn entries(&mut self, entry: &Entry) -> Result<Entries> {
        let Item::Dir(link) = entry.item else { return Ok(Entries::default()) };
        let attrs = AttrsReader::new(self.log_stream(entry.attrs.children)?);
        Ok(Entries { tree: self.tree(link)?, attrs, next: 0 })
    }

    /// The entry at a stored path; `/` has an empty name.
    pub fn resolve(&mut self, snapshot: &Snapshot, path: &[u8]) -> Result<Option<Entry>> {
        let attrs = AttrsReader::new(self.log_stream(snapshot.attrs)?).next().ok_or_else(too_few)?;
        let mut entry = Entry { name: Vec::new(), item: Item::Dir(snapshot.tree), attrs };
        for name in path::components(path) {
            match self.entries(&entry)?.seek(name)? {
                Some(child) => entry = child,
                None => return Ok(None),
            }
        }
        Ok(Some(entry))
    }

    /// As [`Self::resolve`], for a path that the user named.
    pub fn require(&mut self, snapshot: &Snapshot, path: &[u8]) -> Result<Entry> {
        use crate::text::escape::Escaped;
        self.resolve(snapshot, path)?.ok_or_else(|| {
            let held: Vec<_> = snapshot.paths.iter().take(3).map(|path| Escaped(path).to_string()).collect();
            let (id, path, held) = (snapshot.id.short(), Escaped(path), held.join(", "));
            Error::Failed(format!("snapshot {id} has no {path}; it is a backup of {held}"))
        })
    }
}

/// Encodes one directory.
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

/// Stores the attributes of `/`, and gives a snapshot's links to its tree and to them.
pub fn put_root(root: &Entry, packer: &Packer, finder: &mut Finder) -> Result<(Link, Link)> {
    let Item::Dir(tree) = root.item else { return Err(Error::Failed("/ is not a directory".into())) };
    let mut attrs = AttrsWriter::default();
    attrs.push(&root.attrs);
    Ok((tree, put_stream(&attrs.bytes, packer, finder)?))
}

/// Stores bytes in the recipe log.
pub fn put_stream(mut bytes: &[u8], packer: &Packer, finder: &mut Finder) -> Result<Link> {
    if bytes.len() as u64 > super::reader::MAX_LOG_STREAM {
        return Err(Error::Failed("a directory's listing is over 1 GiB; exclude that directory".into()));
    }
    let chunker = (bytes.len() > SINGLE_BLOB).then(|| {
        Chunker::new(Algorithm::Gear, SINGLE_BLOB / 2, &packer.store.repo.master.derive("chunker", b"log"))
    });
    let mut save = |blob: &[u8]| packer.put_log(finder, blob);
    let mut recipe = RecipeBuilder::default();
    while !bytes.is_empty() {
        let len = chunker.as_ref().and_then(|chunker| chunker.cut(bytes)).unwrap_or(bytes.len());
        recipe.push(Link::chunk(save(&bytes[..len])?, len), &mut save)?;
        bytes = &bytes[len..];
    }
    recipe.finish(&mut save)
}
