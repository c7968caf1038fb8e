//! Stores directories.

use super::Entry;
use crate::base::{Error, Result};
use crate::chunker::{Algorithm, Chunker};
use crate::format::attrs::{Attrs, AttrsWriter};
use crate::format::recipe::RecipeBuilder;
use crate::format::{Item, Link, tree};
use crate::store::{Finder, Packer};

/// A tree or list of attributes above this size is cut into chunks of about half of it.
const SINGLE_BLOB: usize = 64 << 10;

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
    if bytes.len() as u64 > crate::store::reader::MAX_LOG_STREAM {
        return Err(Error::Refused("a directory's listing is over 1 GiB; exclude that directory".into()));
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
