//! The `ar` archives that static libraries and Debian packages are, with long names as GNU or BSD has them.

use super::span::{MemberSpan, parse_number, until_zero};
use crate::parsers::{Contents, Parsed, Stop};
use std::io::BufRead;
use std::ops::Range;

pub const SIGN: &[u8] = b"!<arch>\n";

const HEADER_LEN: usize = 60;
const NAME_FIELD: Range<usize> = 0..16;
const SIZE_FIELD: Range<usize> = 48..58;
const HEADER_END: &[u8] = b"`\n";
const MAX_NAME_LEN: usize = 4096;
/// Members whose names lie beyond this keep their offset as a name.
const MAX_NAME_TABLE_LEN: u64 = 16 << 20;

pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    MemberSpan::new(input, SIGN.len() as u64).skip_rest()?;
    let mut name_table = Vec::new();
    while !input.fill_buf()?.is_empty() {
        let mut header = [0; HEADER_LEN];
        input.read_exact(&mut header)?;
        let size = parse_number(&header[SIZE_FIELD], 10).filter(|_| header.ends_with(HEADER_END));
        let size = size.ok_or_else(damaged)?;
        let mut bytes = MemberSpan::new(input, size);
        match header[NAME_FIELD].trim_ascii_end() {
            b"//" => name_table = bytes.read_up_to(MAX_NAME_TABLE_LEN)?,
            b"/" | b"/SYM64/" | b"/<ECSYMBOLS>/" => {}
            field => {
                let name = full_name(field, &name_table, &mut bytes)?;
                if !name.starts_with(b"__.SYMDEF") {
                    contents.member(&name, &mut bytes)?;
                }
            }
        }
        bytes.skip_rest()?;
        // Headers start at even offsets. Some programs leave out the padding after the last member.
        if size % 2 == 1 && !input.fill_buf()?.is_empty() {
            input.consume(1);
        }
    }
    Ok(())
}

/// BSD puts a long name before the member's bytes. GNU puts it in a table, and ends all names with `/`.
fn full_name(field: &[u8], name_table: &[u8], bytes: &mut MemberSpan) -> Parsed<Vec<u8>> {
    if let Some(digits) = field.strip_prefix(b"#1/")
        && let Some(len) = parse_number(digits, 10)
    {
        if len > MAX_NAME_LEN as u64 {
            return Err(damaged());
        }
        return Ok(until_zero(&bytes.read_up_to(len)?).to_vec());
    }
    let mut name = field;
    if let Some(digits) = field.strip_prefix(b"/")
        && let Some(offset) = parse_number(digits, 10)
        && offset < name_table.len() as u64
    {
        let rest = &name_table[offset as usize..];
        let len = rest.iter().take(MAX_NAME_LEN).take_while(|byte| !matches!(byte, b'\n' | 0)).count();
        name = &rest[..len];
    }
    Ok(name.strip_suffix(b"/").unwrap_or(name).to_vec())
}

fn damaged() -> Stop {
    Stop::broken("a header in the ar archive is damaged")
}
