//! Tells whether two stored files hold the same bytes.
//!
//! Their [identities](Content::identity) settle that, unless one has a hole where the other has
//! zeros. Only the parts that the two recipes do not share are looked at.

use crate::base::{Id, Result, interrupt};
use crate::format::recipe::{Node, check_depth};
use crate::format::{Content, Link, Piece, Target};
use crate::store::{Extent, Reader};
use std::ops::Range;

impl Reader<'_> {
    /// Files that damage keeps from being compared count as different.
    pub fn same_bytes(&mut self, a: &Content, b: &Content) -> Result<bool> {
        if a.identity == b.identity || a.size() != b.size() {
            return Ok(a.identity == b.identity);
        }
        // The recipes alone tell nearly all files apart, so content is seldom read.
        let verdict = match Pair::new(a, b).may_differ_by_holes(self) {
            Ok(true) => Pair::new(a, b).has_equal_bytes(self),
            other => other,
        };
        match verdict {
            Err(e) if e.is_local() => Ok(false),
            verdict => verdict,
        }
    }
}

/// A link of a recipe that has not been passed yet.
struct Part {
    link: Link,
    depth: usize,
    /// Known once the link has been opened, and was no list.
    extent: Option<Extent>,
}

/// One file of a comparison.
struct Cursor {
    /// The rest of the file, with the current part last.
    parts: Vec<Part>,
    /// Where the current part starts.
    start: u64,
    /// The bytes that were read last, and their hash. A run of zeros is one chunk many times.
    bytes: Vec<u8>,
    hash: Option<Id>,
    is_all_zeros: bool,
}

impl Cursor {
    fn new(recipe: Link) -> Self {
        let parts = vec![Part { link: recipe, depth: 0, extent: None }];
        Self { parts, start: 0, bytes: Vec::new(), hash: None, is_all_zeros: false }
    }

    fn end(&self) -> u64 {
        self.start + self.parts.last().map_or(0, |part| part.link.size)
    }

    fn pass(&mut self) {
        self.start = self.end();
        self.parts.pop();
    }

    /// Puts the links of a list in its place, or learns the extent of any other part.
    fn open(&mut self, reader: &mut Reader) -> Result<()> {
        let Some(Part { link, depth, .. }) = self.parts.pop() else { return Ok(()) };
        let extent = match link.target {
            Target::Hole => Extent::Hole(link.size),
            Target::Chunk(chunk) => Extent::Chunk(Piece { chunk, start: 0, len: link.size as u32 }),
            Target::Node(id) => match reader.node(&id, link.size)? {
                Node::Patch(patch) => Extent::Patch(patch.into()),
                Node::List(links) => {
                    check_depth(depth)?;
                    for link in links.into_iter().rev() {
                        self.parts.push(Part { link, depth: depth + 1, extent: None });
                    }
                    return Ok(());
                }
            },
        };
        self.parts.push(Part { link, depth, extent: Some(extent) });
        Ok(())
    }

    /// The hash of the current extent. `None` for a hole.
    fn current_hash(&self) -> Option<Id> {
        self.parts.last()?.extent.as_ref()?.hash().copied()
    }

    /// The bytes of `range`, which lies in the current extent. `None` if they are all zeros.
    fn read(&mut self, reader: &mut Reader, range: &Range<u64>) -> Result<Option<&[u8]>> {
        let Some(hash) = self.current_hash() else { return Ok(None) };
        if self.hash != Some(hash) || self.bytes.len() as u64 != self.end() - self.start {
            let extent = self.parts[self.parts.len() - 1].extent.as_slice();
            if let Some((_, e)) = reader.read_extents(extent, &mut self.bytes).pop() {
                return Err(e);
            }
            self.hash = Some(hash);
            self.is_all_zeros = are_zeros(&self.bytes);
        }
        let bytes = &self.bytes[(range.start - self.start) as usize..(range.end - self.start) as usize];
        Ok((!self.is_all_zeros && !are_zeros(bytes)).then_some(bytes))
    }
}

fn are_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// Two files of one size, walked side by side.
struct Pair {
    a: Cursor,
    b: Cursor,
    /// All before this offset has been dealt with.
    offset: u64,
}

impl Pair {
    fn new(a: &Content, b: &Content) -> Self {
        Self { a: Cursor::new(a.recipe), b: Cursor::new(b.recipe), offset: 0 }
    }

    /// The next stretch that lies in one extent of each file, and that they do not share.
    fn next_unshared(&mut self, reader: &mut Reader) -> Result<Option<Range<u64>>> {
        loop {
            interrupt::check()?;
            for cursor in [&mut self.a, &mut self.b] {
                if cursor.end() == self.offset {
                    cursor.pass();
                }
            }
            let (Some(a), Some(b)) = (self.a.parts.last(), self.b.parts.last()) else { return Ok(None) };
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
