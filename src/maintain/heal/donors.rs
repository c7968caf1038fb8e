//! Finds intact files that have the same bytes as damaged ones.

use crate::base::{Result, interrupt};
use crate::content::FileReader;
use crate::format::{Content, Item, Link};
use crate::store::Reader;
use std::collections::{HashMap, HashSet};

/// For an identity, a recipe that has been read and verified to its end.
pub(super) type Donors = HashMap<Link, Link>;

/// Looks through the stored `trees` and all below them, each once.
pub(super) fn find(reader: &mut Reader, mut trees: Vec<Link>, damaged: &HashSet<Content>) -> Result<Donors> {
    let mut wanted: HashSet<Link> = damaged.iter().map(|content| content.identity).collect();
    let mut tried: HashSet<Link> = damaged.iter().map(|content| content.recipe).collect();
    let (mut donors, mut seen) = (Donors::new(), HashSet::new());
    while !wanted.is_empty()
        && let Some(link) = trees.pop()
    {
        interrupt::check()?;
        if !seen.insert(link) {
            continue;
        }
        let tree = match reader.tree(link) {
            Err(e) if e.is_local() => continue,
            tree => tree?,
        };
        for (_, item) in tree.iter() {
            match item {
                Item::Dir(child) => trees.push(*child),
                Item::File(Content { recipe, identity }) => {
                    if wanted.contains(identity) && tried.insert(*recipe) && is_intact(reader, *recipe)? {
                        wanted.remove(identity);
                        donors.insert(*identity, *recipe);
                    }
                }
                Item::Symlink(_) | Item::Special(_) => {}
            }
        }
    }
    // A file of a forgotten snapshot, or of a backup that was killed, is in no tree.
    for identity in wanted {
        if tried.insert(identity) && is_intact(reader, identity)? {
            donors.insert(identity, identity);
        }
    }
    Ok(donors)
}

fn is_intact(reader: &mut Reader, recipe: Link) -> Result<bool> {
    match reader.check_present(recipe).and_then(|()| FileReader::new(reader, recipe).verify()) {
        Ok(()) => Ok(true),
        Err(e) if e.is_local() => Ok(false),
        Err(e) => Err(e),
    }
}
