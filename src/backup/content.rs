//! Turns bytes in memory into stored chunks and a recipe.

use super::Context;
use crate::base::Result;
use crate::chunker::{Chunk, Cutter, HintStats};
use crate::repo::hints::HintedIndex;
use crate::repo::recipe::RecipeBuilder;
use crate::repo::{Content, Kind, Link, Reader};

/// One thread's state for saving content.
pub(super) struct Saver<'a> {
    pub context: &'a Context<'a>,
    pub reader: Reader<'a>,
    index: HintedIndex<'a>,
    pub hint_stats: HintStats,
}

impl<'a> Saver<'a> {
    pub fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            reader: Reader::new(context.store),
            index: context.hints.index(),
            hint_stats: HintStats::default(),
        }
    }

    /// Cuts chunks off the front of `data` until it holds no more, or `stop` accepts an offset.
    pub fn cut(&mut self, data: &[u8], at_end: bool, mut stop: impl FnMut(usize) -> bool) -> Vec<Chunk> {
        let mut cutter = Cutter::new(&self.context.repo.chunker, self.context.options.hints);
        let (mut chunks, mut offset) = (Vec::new(), 0);
        while !stop(offset)
            && let Some(chunk) = cutter.next(&data[offset..], at_end, &mut self.index)
        {
            offset += chunk.len;
            chunks.push(chunk);
        }
        self.hint_stats += cutter.stats;
        chunks
    }

    /// Stores those of `chunks` that are new. `data` starts with their bytes.
    pub fn store(&mut self, mut data: &[u8], chunks: &[Chunk]) -> Result<Vec<Link>> {
        let mut links = Vec::with_capacity(chunks.len());
        for chunk in chunks {
            let bytes;
            (bytes, data) = data.split_at(chunk.len);
            if !chunk.is_stored {
                self.context.packer.put(
                    &mut self.reader.finder,
                    Kind::Content,
                    &chunk.id,
                    bytes,
                    chunk.is_cut,
                )?;
            }
            links.push(Link::chunk(chunk.id, chunk.len));
        }
        Ok(links)
    }

    pub fn extend(
        &mut self,
        recipe: &mut RecipeBuilder,
        links: impl IntoIterator<Item = Link>,
    ) -> Result<()> {
        let mut save = |node: &[u8]| self.context.packer.put_log(&mut self.reader.finder, node);
        links.into_iter().try_for_each(|link| recipe.push(link, &mut save))
    }

    pub fn finish(&mut self, recipe: RecipeBuilder) -> Result<Link> {
        recipe.finish(&mut |node| self.context.packer.put_log(&mut self.reader.finder, node))
    }

    /// Saves a file that is all in memory.
    pub fn save_whole(&mut self, data: &[u8], _previous: Option<Content>) -> Result<Content> {
        let chunks = self.cut(data, true, |_| false);
        let links = self.store(data, &chunks)?;
        let mut recipe = RecipeBuilder::default();
        self.extend(&mut recipe, links)?;
        self.context.monitor.advance(data.len() as u64);
        Ok(Content::plain(self.finish(recipe)?))
    }
}
