//! The paper's baseline: reads all of a file through its recipe.
//!
//! The two-phase search falls back on it for UTF-16 files, which have to be decoded from their
//! start, and for files with a piece that the physical phase could not read.

use super::SearchContext;
use super::scanner::Scanner;
use crate::base::{Error, Result};
use crate::content::{LostExtent, Windows, read_extents};
use crate::format::Link;
use crate::store::{Extent, Reader};
use crate::text::encoding::Utf16;
use encoding_rs::Decoder;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

/// Feeds a file to `scanner`. Goes on past lost pieces, and returns the first loss.
pub(super) fn scan(
    context: &SearchContext,
    reader: &mut Reader,
    recipe: Link,
    scanner: &mut Scanner,
) -> Result<Option<Error>> {
    let mut windows = Windows::new(recipe);
    let (mut buffer, mut offset, mut first_loss) = (Vec::new(), 0, None);
    let mut decoder: Option<(Decoder, Utf16)> = None;
    while offset < recipe.size && !scanner.is_done() {
        let window = match windows.next(reader) {
            Ok(Some(window)) => window.extents,
            Ok(None) => break,
            Err(e) if e.is_local() => {
                first_loss.get_or_insert(e);
                break;
            }
            Err(e) => return Err(e),
        };
        let losses = read_extents(reader, &window, &mut buffer)?;
        context.scanned.fetch_add(buffer.len() as u64, Relaxed);
        let mut lost = BTreeSet::new();
        for LostExtent { index, error } in losses {
            first_loss.get_or_insert(error);
            lost.extend(lost_pieces(reader, &window[index])?.into_iter().map(|number| (index, number)));
        }
        let mut rest = &buffer[..];
        if offset == 0 && !context.matcher.is_binary && !lost.contains(&(0, 0)) {
            let order = Utf16::detect(rest).filter(|_| !matches!(window[0], Extent::Hole(_)));
            decoder = order.map(|order| (order.encoding().new_decoder_with_bom_removal(), order));
            decoder.iter().for_each(|_| scanner.expect_decoded());
        }
        for (index, extent) in window.iter().enumerate() {
            if let Extent::Hole(len) = *extent {
                offset += len;
                feed_hole(context, scanner, decoder.as_mut().map(|(decoder, _)| decoder), len)?;
            }
            for (number, piece) in extent.pieces().iter().enumerate() {
                let bytes;
                (bytes, rest) = rest.split_at(piece.len as usize);
                scanner.seam(offset);
                offset += u64::from(piece.len);
                match (&mut decoder, lost.contains(&(index, number))) {
                    (None, false) => scanner.feed(bytes)?,
                    (None, true) => scanner.jump(offset, None)?,
                    (Some((decoder, _)), false) => decode(decoder, bytes, scanner)?,
                    // A unit of UTF-16 starts at an even offset, so an odd one is in the middle of one.
                    (Some((decoder, order)), true) => {
                        *decoder = order.encoding().new_decoder_without_bom_handling();
                        scanner.jump(offset - offset % 2, None)?;
                        decode(decoder, &[0][..(offset % 2) as usize], scanner)?;
                    }
                }
            }
        }
    }
    scanner.finish()?;
    Ok(first_loss)
}

/// The pieces to pass over in an extent that failed: those that cannot be read, or else all.
fn lost_pieces(reader: &mut Reader, extent: &Extent) -> Result<Vec<usize>> {
    let mut unreadable = Vec::new();
    for (number, piece) in extent.pieces().iter().enumerate() {
        match reader.piece(piece) {
            Ok(_) => {}
            Err(e) if e.is_local() => unreadable.push(number),
            Err(e) => return Err(e),
        }
    }
    Ok(if unreadable.is_empty() { (0..extent.pieces().len()).collect() } else { unreadable })
}

fn decode(decoder: &mut Decoder, bytes: &[u8], scanner: &mut Scanner) -> Result<()> {
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
    let _ = decoder.decode_to_string(bytes, &mut text, false);
    scanner.feed(text.as_bytes())
}

fn feed_hole(
    context: &SearchContext,
    scanner: &mut Scanner,
    decoder: Option<&mut Decoder>,
    len: u64,
) -> Result<()> {
    let Some(decoder) = decoder else { return scanner.feed_zeros(len, context.zeros_match()) };
    let zeros = vec![0; 1 << 16];
    (0..len).step_by(zeros.len()).try_for_each(|at| {
        crate::base::interrupt::check()?;
        decode(decoder, &zeros[..(len - at).min(1 << 16) as usize], scanner)
    })
}
