//! The paper's baseline: reads all of a file through its recipe.
//!
//! The two-phase search falls back on it for files that an extractor may want, and for those with
//! a piece of which the physical phase has no report.

use super::scanner::Scanner;
use super::{Matcher, Options, ResultLine, SearchContext};
use crate::base::{Error, Result, Silent};
use crate::extract::{self, FileInput, FilePart, TextSink};
use crate::format::Link;
use crate::store::Reader;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

/// Searches one file by reading it, until `emit` breaks off. Returns the number of matches.
pub fn scan_file(
    reader: &mut Reader,
    recipe: Link,
    matcher: &Matcher,
    options: &Options,
    mut emit: impl FnMut(&ResultLine) -> Result<ControlFlow<()>>,
) -> Result<u64> {
    let context = SearchContext::new(reader.store, matcher, options, &Silent);
    let mut scanner = Scanner::new(matcher, options, &mut emit);
    match scan(&context, reader, recipe, &mut scanner)? {
        Some(loss) => Err(loss),
        None => Ok(scanner.totals.matches),
    }
}

/// Feeds a file, or the texts in it, to `scanner`. Goes on past lost pieces, and returns the first loss.
pub(super) fn scan(
    context: &SearchContext,
    reader: &mut Reader,
    recipe: Link,
    scanner: &mut Scanner,
) -> Result<Option<Error>> {
    let mut file = FileInput::open(reader, recipe)?;
    let extractor = if context.matcher.is_binary { None } else { extract::choose(&file) };
    match extractor {
        Some(extractor) => extractor.extract(&mut file, scanner)?,
        None => feed_as_stored(context, &mut file, scanner)?,
    }
    scanner.finish()?;
    context.scanned.fetch_add(file.bytes_read(), Relaxed);
    Ok(file.take_loss())
}

fn feed_as_stored(context: &SearchContext, file: &mut FileInput, scanner: &mut Scanner) -> Result<()> {
    file.for_each_part(|part| {
        match part {
            FilePart::Piece { offset, bytes } => {
                scanner.seam(offset);
                scanner.feed(bytes)?;
            }
            FilePart::Hole { len } => scanner.feed_zeros(len, context.zeros_match())?,
            FilePart::Lost { end } => scanner.skip_to(end)?,
        }
        Ok(!scanner.is_done())
    })
}
