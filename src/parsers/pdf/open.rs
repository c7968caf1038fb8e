//! Loads a PDF file into memory, and mends one that has lost its end so far that the rest can be read.

use crate::parsers::{Parsed, Reason, Seekable, Stop};
use hayro_syntax::object::Dict;
use hayro_syntax::{LoadPdfError, Pdf};
use memchr::memmem;
use std::io::{Read, SeekFrom};
use std::sync::Arc;

/// The parser needs the whole file in memory, and a quarter of the process's 1 GiB is left for the work.
const MAX_FILE_MIB: u64 = 768;

/// Closes the stream that was cut. The last line makes the parser look for the objects itself, where it might
/// otherwise trust the table of an earlier revision.
const NEW_END: &[u8] = b"\nendstream\nendobj\nstartxref\nnone\n";

/// A catalogue whose list of pages does not exist makes the parser take every object with contents for a page.
const NEW_CATALOG: &[u8] = b"8000001 0 obj <</Type/Catalog/Pages 8000002 0 R>> endobj\n";

/// The parser opens no file without a page.
const NEW_PAGE: &[u8] = b"8000003 0 obj <</Type/Page/Contents[]>> endobj\n";

pub struct OpenPdf {
    pub pdf: Pdf,
    pub is_cut_short: bool,
    /// False if no page is left, so that `pdf` is only a heap of objects.
    pub has_pages: bool,
}

pub fn open(input: &mut dyn Seekable) -> Parsed<OpenPdf> {
    let mut bytes = load(input)?;
    let is_cut_short = is_cut_short(&bytes);
    let first_repair = if is_cut_short { NEW_END } else { b"" };
    let second_repair = [NEW_END, NEW_CATALOG].concat();

    for repair in [first_repair, &second_repair, NEW_PAGE] {
        bytes.extend_from_slice(repair);
        let shared = Arc::new(bytes);
        match Pdf::new(Arc::clone(&shared)) {
            Ok(pdf) if !pdf.pages().is_empty() || is_empty_by_design(&pdf) => {
                return Ok(OpenPdf { pdf, is_cut_short, has_pages: repair != NEW_PAGE });
            }
            Err(LoadPdfError::Decryption(_)) => return Err(encrypted()),
            Ok(_) | Err(LoadPdfError::Invalid) => {}
        }
        bytes = Arc::unwrap_or_clone(shared);
        if memmem::find(&bytes, b"/Encrypt ").is_some() {
            return Err(encrypted());
        }
    }
    Err(Stop::broken("it has no pages"))
}

fn encrypted() -> Stop {
    Stop::because(Reason::Encrypted, "a pdf that needs a password")
}

fn load(input: &mut dyn Seekable) -> Parsed<Vec<u8>> {
    let size = input.seek(SeekFrom::End(0))?;
    input.rewind()?;
    if size > MAX_FILE_MIB << 20 {
        return Err(Stop::because(Reason::OverLimit, format!("a pdf of more than {MAX_FILE_MIB} MiB")));
    }
    // With room for the repairs, the buffer never has to grow.
    let room = 2 * NEW_END.len() + NEW_CATALOG.len() + NEW_PAGE.len();
    let mut bytes = Vec::new();
    if bytes.try_reserve_exact(size as usize + room).is_err() {
        return Err(Stop::because(Reason::OverLimit, "a pdf that does not fit into memory"));
    }
    input.take(size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Whether objects may be missing at the end. A cut in the table that follows them loses nothing.
fn is_cut_short(bytes: &[u8]) -> bool {
    let unfinished = match memmem::rfind(bytes, b"%%EOF") {
        Some(end) if memmem::find(&bytes[end..], b" obj").is_none() => return false,
        Some(end) => &bytes[end..],
        None => bytes,
    };
    let Some(last) = memmem::rfind(unfinished, b"endobj") else { return true };
    let rest = unfinished[last + b"endobj".len()..].trim_ascii_start();
    ![&b"xref"[..], b"startxref", b"trailer"].iter().any(|keyword| rest.starts_with(keyword))
}

fn is_empty_by_design(pdf: &Pdf) -> bool {
    let catalog: Dict = pdf.xref().get(pdf.xref().root_id()).unwrap_or_default();
    catalog.get::<Dict>("Pages").and_then(|tree| tree.get::<usize>("Count")) == Some(0)
}
