//! Answers one question about all that a tree holds, such as its size or whether it has a match.
//!
//! The answer for each tree is remembered, so a tree that snapshots share is read once. Unlike
//! [`distinct`](super::distinct), this walk runs on one thread, and stops as soon as it has its answer.

use crate::base::{Cache, Result, interrupt};
use crate::format::tree::check_depth;
use crate::format::{Item, Link};
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};

/// About what it takes to remember the answer for one tree.
const BYTES_PER_TREE: usize = 200;

pub trait Question {
    /// The default is the answer for an empty directory.
    type Answer: Copy + Default;

    /// The answer for one selected entry. For a directory, it leaves out what is inside.
    fn ask(&mut self, reader: &mut Reader, item: &Item) -> Result<Self::Answer>;

    fn combine(a: Self::Answer, b: Self::Answer) -> Self::Answer;

    /// Whether no further entry could change `answer`.
    fn is_settled(&self, _answer: Self::Answer) -> bool {
        false
    }

    /// Whether a directory that is lost counts as empty. If not, it is an error.
    fn skips_lost(&self) -> bool {
        false
    }
}

pub struct TreeFold<'f, Q: Question> {
    pub question: Q,
    filter: &'f PathFilter,
    /// The filter may select other entries of the same tree at another position.
    known: Cache<(Link, Position), Q::Answer>,
}

impl<'f, Q: Question> TreeFold<'f, Q> {
    /// Remembers as many answers as fit in `memory` bytes.
    pub fn new(question: Q, filter: &'f PathFilter, memory: usize) -> Self {
        Self { question, filter, known: Cache::new(memory) }
    }

    /// The answer for all that is in `tree`, which the filter takes for `/`.
    pub fn answer(&mut self, reader: &mut Reader, tree: Link) -> Result<Q::Answer> {
        match self.filter.root() {
            Some(position) => self.directory(reader, tree, position, 0),
            None => Ok(Q::Answer::default()),
        }
    }

    fn directory(
        &mut self,
        reader: &mut Reader,
        link: Link,
        position: Position,
        depth: usize,
    ) -> Result<Q::Answer> {
        if let Some(answer) = self.known.get(&(link, position.clone())) {
            return Ok(*answer);
        }
        interrupt::check()?;
        let mut answer = Q::Answer::default();
        let tree = match check_depth(depth).and_then(|()| reader.tree(link)) {
            Err(e) if e.affects_one_item() && self.question.skips_lost() => return Ok(answer),
            tree => tree?,
        };
        for (name, item) in tree.iter() {
            let Some(inner) = self.filter.step(&position, name, item.is_dir()) else { continue };
            if inner.is_selected {
                answer = Q::combine(answer, self.question.ask(reader, item)?);
            }
            if let Item::Dir(child) = item
                && !self.question.is_settled(answer)
            {
                answer = Q::combine(answer, self.directory(reader, *child, inner, depth + 1)?);
            }
            if self.question.is_settled(answer) {
                break;
            }
        }
        self.known.insert((link, position), answer, BYTES_PER_TREE);
        Ok(answer)
    }
}
