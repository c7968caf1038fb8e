//! Cuts a file as a backup into the destination would, to learn its [identity](crate::format::Content).
//!
//! Cuts depend on the key. Without this, a copied file and a later backup of the same bytes would
//! count as two versions.

use super::translate::Translator;
use crate::base::{Id, Result};
use crate::chunker::Chunk;
use crate::chunker::bundle::size_of_all;
use crate::content::FileReader;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Content, Kind, Link};

impl Translator<'_> {
    /// The content that a backup would give the bytes of `recipe` in the destination, if it made no
    /// patches. Unless this `stores`, the recipe may name what the destination lacks.
    pub fn identify(&mut self, recipe: Link, stores: bool) -> Result<Content> {
        let Self { packer, checkpoints, .. } = *self;
        let repo = self.destination.store.repo;
        let finder = &mut self.destination.finder;
        let mut identity = RecipeBuilder::default();
        let mut bundled = RecipeBuilder::default();
        let mut name_only = |node: &[u8]| Ok(repo.fingerprint(Kind::Log, node));
        let name_or_store = |finder: &mut _, node: &[u8]| -> Result<Id> {
            if stores { packer.put_log(finder, node) } else { Ok(repo.fingerprint(Kind::Log, node)) }
        };
        // The bytes that have not been dealt with, and the chunks at their start.
        let mut waiting = Vec::new();
        let mut chunks = Vec::new();
        FileReader::new(&mut self.source, recipe).stretches(|stretch| {
            waiting.extend_from_slice(stretch.bytes);
            // A chunk ends where a hole starts, and where the file ends.
            let at_end = stretch.hole > 0 || stretch.offset + stretch.bytes.len() as u64 == recipe.size;
            let mut rest = &waiting[size_of_all(&chunks)..];
            while !rest.is_empty()
                && let cut = repo.chunker.cut(rest)
                && let Some(len) = cut.or(at_end.then_some(rest.len()))
            {
                let id = repo.fingerprint(Kind::Content, &rest[..len]);
                chunks.push(Chunk { id, len, is_cut: cut.is_some(), is_stored: false });
                identity.push(Link::chunk(id, len), &mut name_only)?;
                rest = &rest[len..];
            }
            let mut rest = &waiting[..size_of_all(&chunks)];
            let ready = chunks.len() - if at_end { 0 } else { repo.chunker.open_group(rest, &chunks) };
            let name_bundle = |bytes: &[u8]| {
                let id = repo.fingerprint(Kind::Content, bytes);
                Some(Chunk { id, len: bytes.len(), is_cut: false, is_stored: false })
            };
            for chunk in repo.chunker.bundle(rest, &chunks[..ready], name_bundle) {
                let bytes;
                (bytes, rest) = rest.split_at(chunk.len);
                if stores {
                    packer.put(finder, Kind::Content, &chunk.id, bytes, chunk.is_cut)?;
                }
                bundled.push(Link::chunk(chunk.id, chunk.len), &mut |node| name_or_store(finder, node))?;
            }
            waiting.drain(..size_of_all(&chunks[..ready]));
            chunks.drain(..ready);
            if stores && checkpoints {
                packer.checkpoint()?;
            }
            identity.push(Link::hole(stretch.hole), &mut name_only)?;
            bundled.push(Link::hole(stretch.hole), &mut |node| name_or_store(finder, node))
        })?;
        let recipe = bundled.finish(&mut |node| name_or_store(finder, node))?;
        Ok(Content { recipe, identity: identity.finish(&mut name_only)? })
    }
}
