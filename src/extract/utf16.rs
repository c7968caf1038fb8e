//! Text in UTF-16 that starts with a BOM, as many Windows programs save it.

use super::{Extractor, FileInput, FilePart, TextName, TextSink};
use crate::base::{Result, interrupt};
use crate::text::encoding::Utf16;
use encoding_rs::Decoder;

/// A hole is decoded from this, a block at a time.
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

pub(super) struct Utf16Extractor;

impl Extractor for Utf16Extractor {
    fn may_claim(&self, head: &[u8]) -> bool {
        matches!(head, [0xff] | [0xfe] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
    }

    fn claims(&self, start: &[u8]) -> bool {
        Utf16::detect(start).is_some()
    }

    fn extract(&self, file: &mut FileInput, sink: &mut dyn TextSink) -> Result<()> {
        let Some(order) = Utf16::detect(file.start()) else { return Ok(()) };
        let mut decoder = order.encoding().new_decoder_with_bom_removal();
        sink.begin(TextName::Utf16)?;
        file.for_each_part(|part| {
            match part {
                FilePart::Piece { offset, bytes } => {
                    sink.seam(offset);
                    decode(&mut decoder, bytes, sink)?;
                }
                FilePart::Hole { len } => decode_hole(&mut decoder, len, sink)?,
                FilePart::Lost { end } => {
                    decoder = order.encoding().new_decoder_without_bom_handling();
                    sink.skip_to(end - end % 2)?;
                    // A unit starts at an even offset, so at an odd one its first byte is made up.
                    if end % 2 == 1 {
                        decode(&mut decoder, &[0], sink)?;
                    }
                }
            }
            Ok(!sink.is_done())
        })
    }
}

fn decode(decoder: &mut Decoder, bytes: &[u8], sink: &mut dyn TextSink) -> Result<()> {
    let mut text = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or_default());
    // With that much room the decoder takes all the bytes, and it replaces what is malformed.
    let _ = decoder.decode_to_string(bytes, &mut text, false);
    sink.feed(text.as_bytes())
}

fn decode_hole(decoder: &mut Decoder, mut len: u64, sink: &mut dyn TextSink) -> Result<()> {
    while len > 0 && !sink.is_done() {
        interrupt::check()?;
        let block = len.min(ZEROS.len() as u64);
        decode(decoder, &ZEROS[..block as usize], sink)?;
        len -= block;
    }
    Ok(())
}
