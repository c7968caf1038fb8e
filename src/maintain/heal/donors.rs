//! Finds intact files that have the same bytes as damaged ones.

use super::identity::{fits_recipe, identity_of};
use crate::base::{Result, memory, unless_damaged};
use crate::content::FileReader;
use crate::format::{Content, Item, Link};
use crate::store::Reader;
use crate::text::glob::PathFilter;
use crate::walk::fold::{Question, TreeFold};
use std::collections::{HashMap, HashSet};

/// For an identity, a recipe that has been read and verified to its end.
pub(super) type Donors = HashMap<Link, Link>;

/// Looks through the stored `trees` and all below them, starting with the last.
pub(super) fn find(reader: &mut Reader, mut trees: Vec<Link>, damaged: &HashSet<Content>) -> Result<Donors> {
    let mut wanted = HashMap::<Link, Vec<Link>>::new();
    for content in damaged {
        wanted.entry(content.identity).or_default().push(content.recipe);
    }
    let search = DonorSearch { wanted, tried: damaged.clone(), donors: Donors::new() };
    let everything = PathFilter::default();
    let mut fold =
        TreeFold::new(search, &everything, reader.store.repo.resources.share(memory::VISITED_TREES));
    while !fold.question.wanted.is_empty()
        && let Some(tree) = trees.pop()
    {
        fold.answer(reader, tree)?;
    }
    let mut search = fold.question;
    // A file of a forgotten snapshot, or of a backup that was killed, is in no tree.
    for identity in Vec::from_iter(search.wanted.keys().copied()) {
        search.consider(reader, Content::plain(identity))?;
    }
    Ok(search.donors)
}

struct DonorSearch {
    /// The identities that have no donor yet, each with its damaged recipes.
    wanted: HashMap<Link, Vec<Link>>,
    /// The files that are known to be damaged, or have been read.
    tried: HashSet<Content>,
    donors: Donors,
}

impl DonorSearch {
    fn consider(&mut self, reader: &mut Reader, content: Content) -> Result<()> {
        if let Some(damaged) = self.wanted.get(&content.identity)
            && self.tried.insert(content)
            && unless_damaged(is_donor(reader, content, damaged))? == Some(true)
        {
            self.wanted.remove(&content.identity);
            self.donors.insert(content.identity, content.recipe);
        }
        Ok(())
    }
}

impl Question for DonorSearch {
    /// The donors are kept here, so a tree only has to be remembered as seen.
    type Answer = ();

    fn ask(&mut self, reader: &mut Reader, item: &Item) -> Result<()> {
        match item {
            Item::File(content) => self.consider(reader, *content),
            _ => Ok(()),
        }
    }

    fn combine((): (), (): ()) {}

    fn is_settled(&self, (): ()) -> bool {
        self.wanted.is_empty()
    }

    fn skips_lost(&self) -> bool {
        true
    }
}

/// Whether a file has the bytes of the `damaged` recipes. Fails unless it is intact.
fn is_donor(reader: &mut Reader, Content { recipe, identity }: Content, damaged: &[Link]) -> Result<bool> {
    // The tables rule out most damaged files before any content is read.
    reader.check_present(recipe)?;
    if recipe == identity {
        return FileReader::new(reader, recipe).verify().map(|()| true);
    }
    if identity_of(reader, recipe)? == identity {
        return Ok(true);
    }
    for &other in damaged {
        if !fits_recipe(reader, recipe, other)? {
            return Ok(false);
        }
    }
    Ok(true)
}
