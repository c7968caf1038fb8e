//! Cuts a file as a backup into the destination would, to learn its [identity](crate::format::Content).
//!
//! Cuts depend on the key. Without this, a copied file and a later backup of the same bytes would
//! count as two versions.

use super::translate::Translator;
use crate::base::Result;
use crate::content::FileReader;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Kind, Link};

impl Translator<'_> {
    /// The identity of the bytes of `recipe` in the destination. If it `stores`, that is also a recipe there.
    pub fn identify(&mut self, recipe: Link, stores: bool) -> Result<Link> {
        let (repo, packer, checkpoints) = (self.destination.store.repo, self.packer, self.checkpoints);
        let mut name = |kind: Kind, bytes: &[u8], is_cut: bool| {
            let id = repo.fingerprint(kind, bytes);
            if stores {
                packer.put(&mut self.destination.finder, kind, &id, bytes, is_cut)?;
            }
            Ok(id)
        };
        let mut identity = RecipeBuilder::default();
        let mut uncut = Vec::new();
        FileReader::new(&mut self.source, recipe).stretches(|stretch| {
            uncut.extend_from_slice(stretch.bytes);
            // A chunk ends where a hole starts, and where the file ends.
            let at_end = stretch.hole > 0 || stretch.offset + stretch.bytes.len() as u64 == recipe.size;
            let mut rest = &uncut[..];
            while !rest.is_empty()
                && let cut = repo.chunker.cut(rest)
                && let Some(len) = cut.or(at_end.then_some(rest.len()))
            {
                let chunk = Link::chunk(name(Kind::Content, &rest[..len], cut.is_some())?, len);
                identity.push(chunk, &mut |node| name(Kind::Log, node, false))?;
                rest = &rest[len..];
            }
            uncut.drain(..uncut.len() - rest.len());
            if stores && checkpoints {
                packer.checkpoint()?;
            }
            identity.push(Link::hole(stretch.hole), &mut |node| name(Kind::Log, node, false))
        })?;
        identity.finish(&mut |node| name(Kind::Log, node, false))
    }
}
