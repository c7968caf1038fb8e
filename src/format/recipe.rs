//! Recipes: how a run of bytes is put together from stored chunks.
//!
//! A [`Link`] stands for some bytes: a hole, one whole chunk, or a node in the recipe log. A node
//! is a list of further links, or a [`Patch`] of partial pieces. Lists are cut at points that
//! depend on their content, so an edit to a huge file changes a few nodes on one path.

use super::patch::Patch;
use super::{Link, Target};
use crate::base::wire::Input;
use crate::base::{Error, Id, Result};

/// The first byte of a list node.
const LIST: u8 = 0;
const MIN_LIST_LEN: usize = 16;
const MAX_LIST_LEN: usize = 512;
/// Between those lengths, one link in so many ends its list.
const BOUNDARY_ODDS: u8 = 64;
/// Lists of at least 16 links reach any size in far fewer levels.
const MAX_DEPTH: usize = 32;

/// Refuses a list that has too many lists above it.
pub fn check_depth(depth: usize) -> Result<()> {
    if depth >= MAX_DEPTH { Err(Error::damaged("a recipe", "it is nested too deeply")) } else { Ok(()) }
}

pub enum Node {
    List(Vec<Link>),
    Patch(Patch),
}

impl Node {
    /// The bytes that it stands for. `None` if the sizes of a damaged list overflow.
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::List(links) => links.iter().try_fold(0u64, |sum, link| sum.checked_add(link.size)),
            Self::Patch(patch) => Some(patch.size()),
        }
    }
}

pub fn encode_list(links: &[Link]) -> Vec<u8> {
    let mut bytes = vec![LIST];
    for link in links {
        link.encode(&mut bytes);
    }
    bytes
}

pub fn decode_list(bytes: &[u8]) -> Option<Vec<Link>> {
    let mut input = Input(bytes.strip_prefix(&[LIST])?);
    let mut links = Vec::with_capacity(bytes.len() / (Id::LEN + 2));
    while !input.is_empty() {
        links.push(Link::decode(&mut input).filter(|link| link.size > 0)?);
    }
    Some(links)
}

/// Builds the lists above a sequence of links. `save` stores a node and gives its id.
#[derive(Default)]
pub struct RecipeBuilder {
    /// The unfinished list of each level, lowest first.
    levels: Vec<Vec<Link>>,
}

impl RecipeBuilder {
    pub fn push(&mut self, link: Link, save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<()> {
        // A list that closes becomes a link of the level above, which may close that one too.
        let mut rising = (link.size > 0).then_some(link);
        let mut level = 0;
        while let Some(link) = rising.take() {
            if level == self.levels.len() {
                self.levels.push(Vec::new());
            }
            let list = &mut self.levels[level];
            list.push(link);
            if list.len() >= MAX_LIST_LEN || (list.len() >= MIN_LIST_LEN && is_boundary(&link)) {
                rising = Some(close(list, save)?);
                list.clear();
            }
            level += 1;
        }
        Ok(())
    }

    /// Closes every level, and gives the one link that stands for all. No list has a single link.
    pub fn finish(self, save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<Link> {
        let mut below = None;
        for mut list in self.levels {
            list.extend(below);
            below = if list.len() > 1 { Some(close(&list, save)?) } else { list.pop() };
        }
        Ok(below.unwrap_or_default())
    }
}

/// It depends on the link alone, so an insertion further up moves no later boundary.
fn is_boundary(link: &Link) -> bool {
    match link.id() {
        Some(Id([.., last])) => last.is_multiple_of(BOUNDARY_ODDS),
        None => false,
    }
}

fn close(links: &[Link], save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<Link> {
    let id = save(&encode_list(links))?;
    Ok(Link { size: links.iter().map(|link| link.size).sum(), target: Target::Node(id) })
}
