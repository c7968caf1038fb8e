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
    /// The identity of the bytes of `recipe` in the destination, and whether that holds all of them
    /// already, as a backup of its own would have stored them.
    pub fn identify(&mut self, recipe: Link) -> Result<(Link, bool)> {
        let repo = self.destination.store.repo;
        let mut name = |node: &[u8]| Ok(repo.fingerprint(Kind::Log, node));
        let mut identity = RecipeBuilder::default();
        let mut uncut = Vec::new();
        FileReader::new(&mut self.source, recipe).stretches(|stretch| {
            uncut.extend_from_slice(stretch.bytes);
            // A chunk ends where a hole starts, and where the file ends.
            let at_end = stretch.hole > 0 || stretch.offset + stretch.bytes.len() as u64 == recipe.size;
            let mut rest = &uncut[..];
            while !rest.is_empty()
                && let Some(len) = repo.chunker.cut(rest).or(at_end.then_some(rest.len()))
            {
                identity.push(Link::chunk(repo.fingerprint(Kind::Content, &rest[..len]), len), &mut name)?;
                rest = &rest[len..];
            }
            uncut.drain(..uncut.len() - rest.len());
            identity.push(Link::hole(stretch.hole), &mut name)
        })?;
        let identity = identity.finish(&mut name)?;
        Ok((identity, self.destination.is_present(identity)?))
    }
}
