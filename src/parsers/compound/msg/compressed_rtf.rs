//! Unpacks the RTF body of an Outlook message, as [MS-OXRTFCP] describes it.

use crate::parsers::compound::bytes::{rest_at, slice_at};
use crate::parsers::{Parsed, Stop};

const WINDOW: usize = 4096;

/// The format fills the start of the window with these bytes.
const PRESET: &[u8] =
    b"{\\rtf1\\ansi\\mac\\deff0\\deftab720{\\fonttbl;}{\\f0\\fnil \\froman \\fswiss \\fmodern \
\\fscript \\fdecor MS Sans SerifSymbolArialTimes New RomanCourier{\\colortbl\\red0\\green0\\blue0\r\n\\par \
\\pard\\plain\\f0\\fs20\\b\\i\\u\\tab\\tx";

pub fn unpack(packed: &[u8]) -> Parsed<Vec<u8>> {
    let data = rest_at(packed, 16)?;
    match slice_at(packed, 8, 4)? {
        b"MELA" => Ok(data.to_vec()),
        b"LZFu" => Ok(expand(data).split_off(PRESET.len())),
        _ => Err(Stop::broken("its body is damaged")),
    }
}

/// Each bit of a byte of flags tells whether a byte or a reference into the window comes next.
fn expand(data: &[u8]) -> Vec<u8> {
    let mut output = PRESET.to_vec();
    let mut bytes = data.iter().copied();
    while let Some(flags) = bytes.next() {
        for bit in 0..8 {
            let Some(byte) = bytes.next() else { return output };
            if flags >> bit & 1 == 0 {
                output.push(byte);
                continue;
            }
            let Some(second_byte) = bytes.next() else { return output };
            let reference = usize::from(u16::from_be_bytes([byte, second_byte]));
            let distance = (output.len() + WINDOW - (reference >> 4)) % WINDOW;
            if distance == 0 {
                return output;
            }
            for _ in 0..(reference & 0xf) + 2 {
                output.push(output.len().checked_sub(distance).map_or(0, |position| output[position]));
            }
        }
    }
    output
}
