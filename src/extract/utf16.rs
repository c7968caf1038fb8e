//! Text in UTF-16 that starts with a BOM, as many Windows programs save it.

use super::input::{FileInput, FilePart};
use super::name::{TextForm, TextName, TextPosition};
use super::sink::TextSink;
use crate::base::{Result, interrupt};
use crate::text::encoding::Utf16;
use encoding_rs::Decoder;

/// A hole is decoded from this, a block at a time.
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

/// Whether a file that starts with `head` could be in UTF-16. `head` may be as short as one byte.
#[inline]
pub fn may_start(head: &[u8]) -> bool {
    matches!(head, [0xff] | [0xfe] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..])
}

/// Streams the text of a file into `sink`, if it is in UTF-16. Returns whether it is.
pub fn extract(file: &mut FileInput, name: &TextName, sink: &mut dyn TextSink) -> Result<bool> {
    let order = match Utf16::detect(file.start()) {
        Some(order) if sink.wants_decoding() => order,
        _ => return Ok(false),
    };
    let mut decoder = order.encoding().new_decoder_with_bom_removal();
    // The BOM is no part of the text.
    let start = TextPosition { offset: 2, line: 1 };
    sink.begin(TextName { form: TextForm::Utf16, ..name.clone() }, start)?;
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
    })?;
    Ok(true)
}

pub(super) fn decode(decoder: &mut Decoder, bytes: &[u8], sink: &mut dyn TextSink) -> Result<()> {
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
