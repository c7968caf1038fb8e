//! Confirms that a file has the bytes that its identity stands for.
//!
//! A tree only states an identity. Without this, an added snapshot could pass any bytes off as a donor.

use crate::base::Result;
use crate::content::FileReader;
use crate::format::recipe::RecipeBuilder;
use crate::format::{Kind, Link, patch};
use crate::store::Reader;

/// Reads all of a file, and cuts it as a backup would.
pub(super) fn identity_of(reader: &mut Reader, recipe: Link) -> Result<Link> {
    let repo = reader.store.repo;
    let mut identity = RecipeBuilder::default();
    let mut name = |node: &[u8]| Ok(repo.fingerprint(Kind::Log, node));
    let mut uncut = Vec::new();
    FileReader::new(reader, recipe).stretches(|stretch| {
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
    identity.finish(&mut name)
}

/// Whether `donor` has the bytes whose hashes the recipe `damaged` gives. This serves files that were cut
/// by a looser rule for hints.
pub(super) fn fits_recipe(reader: &mut Reader, donor: Link, damaged: Link) -> Result<bool> {
    let repo = reader.store.repo;
    let mut recipes = Reader::new(reader.store);
    let mut extents = crate::store::Extents::new(damaged);
    let mut file = FileReader::new(reader, donor);
    while let Some((mut offset, extent)) = extents.next(&mut recipes)? {
        let end = offset + extent.size();
        if let Some(hash) = extent.hash() {
            if extent.size() > patch::MAX_SIZE
                || repo.fingerprint(Kind::Content, &file.read_range(offset..end)?) != *hash
            {
                return Ok(false);
            }
            continue;
        }
        while offset < end {
            let bytes = file.bytes_at(offset)?;
            let bytes = &bytes[..bytes.len().min((end - offset) as usize)];
            if bytes.is_empty() || bytes.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
            offset += bytes.len() as u64;
        }
    }
    Ok(donor.size == damaged.size)
}
