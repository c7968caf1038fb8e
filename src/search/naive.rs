//! The paper's baseline: reads all of a file through its recipe.
//!
//! The two-phase search falls back on it for files that have to be decoded or unpacked, and for those
//! with a piece of which the physical phase has no report.

use super::scanner::Scanner;
use super::{Matcher, Options, ResultLine, SearchContext};
use crate::base::{Error, Monitor, Result, Silent};
use crate::extract::{
    FileInput, FilePart, MemberChoice, TextName, TextPosition, TextSink, UnopenedPart, utf16,
};
use crate::format::Link;
use crate::store::Reader;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;

/// What a scan could not see of a file.
#[derive(Default)]
pub(super) struct ScanGaps {
    /// The first piece that was lost.
    pub loss: Option<Error>,
    pub unopened: Vec<UnopenedPart>,
}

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
    match scan(&context, reader, recipe, &mut scanner, &Silent)?.loss {
        Some(loss) => Err(loss),
        None => Ok(scanner.totals.matches),
    }
}

/// Feeds a file, or the texts in it, to `scanner`, and goes on past lost pieces. `progress` is told
/// of what is unpacked.
pub(super) fn scan(
    context: &SearchContext,
    reader: &mut Reader,
    recipe: Link,
    scanner: &mut Scanner,
    progress: &dyn Monitor,
) -> Result<ScanGaps> {
    let mut gaps = ScanGaps::default();
    let mut is_source = false;
    if let Some(unpacker) = &context.options.unpacker
        && let Some(unpacked) = unpacker.unpack(reader, recipe, MemberChoice::All, scanner, progress)?
    {
        context.scanned.fetch_add(unpacked.bytes_read, Relaxed);
        gaps = ScanGaps { loss: unpacked.loss, unopened: unpacked.unopened };
        if !unpacked.wants_source {
            return Ok(gaps);
        }
        is_source = true;
    }
    let name = TextName { is_source, ..TextName::default() };
    let mut file = FileInput::open(reader, recipe)?;
    if !utf16::extract(&mut file, &name, scanner)? {
        scanner.begin(name, TextPosition::START)?;
        feed_as_stored(context, &mut file, scanner)?;
    }
    scanner.finish()?;
    context.scanned.fetch_add(file.bytes_read(), Relaxed);
    gaps.loss = gaps.loss.or(file.take_loss());
    Ok(gaps)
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
