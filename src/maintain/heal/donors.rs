//! Finds intact files that have the same bytes as damaged ones.

use crate::base::{Result, memory};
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
    let search = DonorSearch {
        wanted: damaged.iter().map(|content| content.identity).collect(),
        tried: damaged.iter().map(|content| content.recipe).collect(),
        donors: Donors::new(),
    };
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
    for identity in search.wanted.clone() {
        search.consider(reader, Content::plain(identity))?;
    }
    Ok(search.donors)
}

struct DonorSearch {
    /// The identities that have no donor yet.
    wanted: HashSet<Link>,
    /// The recipes that are known to be damaged, or have been read.
    tried: HashSet<Link>,
    donors: Donors,
}

impl DonorSearch {
    fn consider(&mut self, reader: &mut Reader, Content { recipe, identity }: Content) -> Result<()> {
        if self.wanted.contains(&identity) && self.tried.insert(recipe) && is_intact(reader, recipe)? {
            self.wanted.remove(&identity);
            self.donors.insert(identity, recipe);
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

fn is_intact(reader: &mut Reader, recipe: Link) -> Result<bool> {
    // The tables rule out most damaged files before any content is read.
    match reader.check_present(recipe).and_then(|()| FileReader::new(reader, recipe).verify()) {
        Ok(()) => Ok(true),
        Err(e) if e.affects_one_item() => Ok(false),
        Err(e) => Err(e),
    }
}
