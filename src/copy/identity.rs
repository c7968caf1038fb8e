//! Cuts a file as a backup into the destination would, to learn its [identity](crate::format::Content).
//!
//! Cuts depend on the key. Without this, a copied file and a later backup of the same bytes would
//! count as two versions.

use super::translate::Hands;
use crate::base::Result;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Kind, Link};
use crate::store::{Extent, Extents};

impl Hands<'_> {
    /// The identity of the bytes of `recipe` in the destination, and whether that holds all of them
    /// already, as a backup of its own would have stored them.
    pub fn identify(&mut self, recipe: Link) -> Result<(Link, bool)> {
        let repo = self.destination.store.repo;
        let mut name = |node: &[u8]| Ok(repo.fingerprint(Kind::Log, node));
        let (mut extents, mut identity) = (Extents::new(recipe), RecipeBuilder::default());
        let (mut uncut, mut bytes) = (Vec::new(), Vec::new());
        loop {
            let window = self.source.next_window(&mut extents)?;
            self.read(&window, &mut bytes)?;
            uncut.extend_from_slice(&bytes);
            let hole = if let Some(&Extent::Hole(size)) = window.last() { Some(size) } else { None };
            let (mut rest, at_end) = (&uncut[..], window.is_empty() || hole.is_some());
            while !rest.is_empty()
                && let Some(len) = repo.chunker.cut(rest).or(at_end.then_some(rest.len()))
            {
                identity.push(Link::chunk(repo.fingerprint(Kind::Content, &rest[..len]), len), &mut name)?;
                rest = &rest[len..];
            }
            uncut.drain(..uncut.len() - rest.len());
            identity.push(Link::hole(hole.unwrap_or(0)), &mut name)?;
            if window.is_empty() {
                let identity = identity.finish(&mut name)?;
                return Ok((identity, self.destination.check_present(identity).is_ok()));
            }
        }
    }
}
