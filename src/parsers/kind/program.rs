//! Finds the data that an installer or a self-extracting archive carries after its code.

use super::FileKind;

const PE_SECTION_LEN: u64 = 40;

/// Where a program for Windows or Unix ends by its own account. `None` if the head is not that of one.
pub fn carried_data_offset(head: &[u8]) -> Option<u64> {
    match head {
        [b'M', b'Z', ..] => pe_end(head),
        // A linker puts the table of sections last. Its place differs between 32 and 64 bits.
        [0x7f, b'E', b'L', b'F', 1, 1, ..] => {
            Some(number(head, 32, 4)? + number(head, 46, 2)? * number(head, 48, 2)?)
        }
        [0x7f, b'E', b'L', b'F', 2, 1, ..] => {
            number(head, 40, 8)?.checked_add(number(head, 58, 2)? * number(head, 60, 2)?)
        }
        _ => None,
    }
}

fn pe_end(head: &[u8]) -> Option<u64> {
    let header = number(head, 60, 4)?;
    if !head.get(header as usize..)?.starts_with(b"PE\0\0") {
        return None;
    }
    let sections = number(head, header + 6, 2)?;
    let table = header + 24 + number(head, header + 20, 2)?;
    let mut end = 0;
    for index in 0..sections {
        let section = table + index * PE_SECTION_LEN;
        let size = number(head, section + 16, 4)?;
        let start = number(head, section + 20, 4)?;
        end = end.max(start + size);
    }
    Some(end)
}

/// A little-endian number of `len` bytes.
fn number(head: &[u8], offset: u64, len: usize) -> Option<u64> {
    let bytes = head.get(offset as usize..)?.get(..len)?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// Whether what follows a program is packed. It may also be a signature, or symbols for a debugger.
pub fn is_archive(carried: &[u8]) -> bool {
    // These start the settings of 7-Zip's installer, and the data of Inno Setup.
    let signs: [&[u8]; 3] = [b";!@Install@!", b"zlb\x1a", b"idska32\x1a"];
    let is_nsis = carried.get(4..).is_some_and(|rest| rest.starts_with(b"\xef\xbe\xad\xdeNullsoftInst"));
    is_nsis
        || signs.iter().any(|sign| carried.starts_with(sign))
        || super::recognise(carried).is_some_and(|kind| kind != FileKind::Html)
}
