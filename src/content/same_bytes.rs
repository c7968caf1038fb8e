//! Tells whether two stored files hold the same bytes.
//!
//! Their [identities](Content::identity) settle that, unless one has a hole where the other has
//! zeros. Then the two recipes are walked side by side. This walk is not an
//! [`Extents`](crate::store::Extents), because it passes over a list that both share without opening it.

use super::read_intact;
use crate::base::{Id, Result, interrupt};
use crate::format::recipe::{Node, check_depth};
use crate::format::{Content, Link, Target};
use crate::store::{Extent, Reader};
use std::ops::Range;

/// Files that damage keeps from being compared count as different.
pub fn same_bytes(reader: &mut Reader, a: &Content, b: &Content) -> Result<bool> {
    if a.identity == b.identity || a.size() != b.size() {
        return Ok(a.identity == b.identity);
    }
    // The recipes alone tell nearly all files apart, so content is seldom read.
    let verdict = match RecipePair::new(a, b).may_differ_by_holes(reader) {
        Ok(true) => RecipePair::new(a, b).has_equal_bytes(reader),
        other => other,
    };
    match verdict {
        Err(e) if e.affects_one_item() => Ok(false),
        verdict => verdict,
    }
}

/// A link of a recipe that has not been passed yet.
struct PendingLink {
    link: Link,
    /// How many lists lie above it.
    depth: usize,
    /// Known once the link has been opened, and was no list.
    extent: Option<Extent>,
}

/// One file of a comparison.
struct ComparedFile {
    /// The rest of the file, with the current link last.
    pending: Vec<PendingLink>,
    /// Where the current link starts.
    start: u64,
    /// The bytes that were read last, and their hash. A run of zeros is one chunk many times.
    bytes: Vec<u8>,
    hash: Option<Id>,
    is_all_zeros: bool,
}

impl ComparedFile {
    fn new(recipe: Link) -> Self {
        let pending = vec![PendingLink { link: recipe, depth: 0, extent: None }];
        Self { pending, start: 0, bytes: Vec::new(), hash: None, is_all_zeros: false }
    }

    /// Where the current link ends.
    fn end(&self) -> u64 {
        match self.pending.last() {
            Some(current) => self.start + current.link.size,
            None => self.start,
        }
    }

    fn pass(&mut self) {
        self.start = self.end();
        self.pending.pop();
    }

    /// Puts the links of a list in its place, or learns the extent of any other link.
    fn open(&mut self, reader: &mut Reader) -> Result<()> {
        let Some(PendingLink { link, depth, .. }) = self.pending.pop() else { return Ok(()) };
        let extent = match link.target {
            Target::Hole => Extent::Hole(link.size),
            Target::Chunk(chunk) => Extent::whole_chunk(chunk, link.size),
            Target::Node(id) => match reader.node(&id, link.size)? {
                Node::Patch(patch) => Extent::Patch(patch.into()),
                Node::List(links) => {
                    check_depth(depth)?;
                    for link in links.into_iter().rev() {
                        self.pending.push(PendingLink { link, depth: depth + 1, extent: None });
                    }
                    return Ok(());
                }
            },
        };
        self.pending.push(PendingLink { link, depth, extent: Some(extent) });
        Ok(())
    }

    /// The hash of the current extent. `None` for a hole.
    fn current_hash(&self) -> Option<Id> {
        self.pending.last()?.extent.as_ref()?.hash().copied()
    }

    /// The bytes of `range`, which lies in the current extent. `None` if they are all zeros.
    fn read(&mut self, reader: &mut Reader, range: &Range<u64>) -> Result<Option<&[u8]>> {
        let Some(hash) = self.current_hash() else { return Ok(None) };
        if self.hash != Some(hash) || self.bytes.len() as u64 != self.end() - self.start {
            let current = &self.pending[self.pending.len() - 1];
            read_intact(reader, current.extent.as_slice(), &mut self.bytes)?;
            self.hash = Some(hash);
            self.is_all_zeros = are_zeros(&self.bytes);
        }
        let bytes = &self.bytes[(range.start - self.start) as usize..(range.end - self.start) as usize];
        if self.is_all_zeros || are_zeros(bytes) { Ok(None) } else { Ok(Some(bytes)) }
    }
}

fn are_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// Two files of one size, walked side by side.
struct RecipePair {
    a: ComparedFile,
    b: ComparedFile,
    /// All before this offset has been dealt with.
    offset: u64,
}

impl RecipePair {
    fn new(a: &Content, b: &Content) -> Self {
        Self { a: ComparedFile::new(a.recipe), b: ComparedFile::new(b.recipe), offset: 0 }
    }

    /// The next stretch that lies in one extent of each file, and that they do not share.
    fn next_unshared(&mut self, reader: &mut Reader) -> Result<Option<Range<u64>>> {
        loop {
            interrupt::check()?;
            for file in [&mut self.a, &mut self.b] {
                if file.end() == self.offset {
                    file.pass();
                }
            }
            let (Some(a), Some(b)) = (self.a.pending.last(), self.b.pending.last()) else { return Ok(None) };
            if self.a.start == self.b.start && a.link == b.link {
                self.offset = self.a.end();
            } else if a.extent.is_none() && (b.extent.is_some() || a.link.size >= b.link.size) {
                // The larger list is opened first, because the smaller one may be a part of it.
                self.a.open(reader)?;
            } else if b.extent.is_none() {
                self.b.open(reader)?;
            } else {
                let range = self.offset..self.a.end().min(self.b.end());
                self.offset = range.end;
                return Ok(Some(range));
            }
        }
    }

    /// Whether a hole is met before two extents in the same place prove to differ.
    fn may_differ_by_holes(mut self, reader: &mut Reader) -> Result<bool> {
        while self.next_unshared(reader)?.is_some() {
            let (Some(a), Some(b)) = (self.a.current_hash(), self.b.current_hash()) else { return Ok(true) };
            if a != b && self.a.start == self.b.start && self.a.end() == self.b.end() {
                return Ok(false);
            }
        }
        Ok(false)
    }

    fn has_equal_bytes(mut self, reader: &mut Reader) -> Result<bool> {
        while let Some(range) = self.next_unshared(reader)? {
            if self.a.read(reader, &range)? != self.b.read(reader, &range)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
