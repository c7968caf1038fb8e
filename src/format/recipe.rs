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
const LIST_LENGTHS: std::ops::Range<usize> = 16..512;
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
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::List(links) => links.iter().try_fold(0u64, |sum, link| sum.checked_add(link.size)),
            Self::Patch(patch) => Some(patch.size()),
        }
    }
}

pub fn encode_list(links: &[Link]) -> Vec<u8> {
    let mut bytes = vec![LIST];
    links.iter().for_each(|link| link.encode(&mut bytes));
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
        let mut rising = Some(link).filter(|link| link.size > 0);
        let mut level = 0;
        while let Some(link) = rising.take() {
            if level == self.levels.len() {
                self.levels.push(Vec::new());
            }
            let list = &mut self.levels[level];
            list.push(link);
            let is_boundary = link.id().is_some_and(|id| id.0[Id::LEN - 1].is_multiple_of(64));
            if list.len() >= LIST_LENGTHS.end || (is_boundary && list.len() >= LIST_LENGTHS.start) {
                rising = Some(close(list, save)?);
                list.clear();
            }
            level += 1;
        }
        Ok(())
    }

    pub fn finish(self, save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<Link> {
        let mut below = None;
        for mut list in self.levels {
            list.extend(below);
            below = if list.len() > 1 { Some(close(&list, save)?) } else { list.pop() };
        }
        Ok(below.unwrap_or_default())
    }
}

fn close(links: &[Link], save: &mut impl FnMut(&[u8]) -> Result<Id>) -> Result<Link> {
    let id = save(&encode_list(links))?;
    Ok(Link { size: links.iter().map(|link| link.size).sum(), target: Target::Node(id) })
}
