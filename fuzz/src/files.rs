//! The targets for `dedup::parsers`. Each reader is called directly, with no worker around it.

use dedup::parsers::archive::zip_file::ZipFile;
use dedup::parsers::archive::{ar, seven_zip, tar, zip};
use dedup::parsers::kind::{self, DistantBytes, FileKind, HEAD_LEN};
use dedup::parsers::mail::mbox;
use dedup::parsers::{self, Contents, Parsed, Section, Stop, Unopened, compressed};
use std::io::{self, BufReader, Cursor, Read};

/// A small file may rightly unpack to gigabytes. dedup limits that outside the parsers, and so does this.
const MAX_OUTPUT: u64 = 1 << 20;
const WINDOW_MEMORY: usize = 64 << 20;

/// Reads all that a parser gives, up to [`MAX_OUTPUT`], and keeps none of it.
#[derive(Default)]
struct Discard {
    len: u64,
    wants_exact_members: bool,
}

impl Discard {
    fn count(&mut self, len: u64) -> Parsed {
        self.len += len;
        if self.len < MAX_OUTPUT { Ok(()) } else { Err(Stop::Cancelled) }
    }
}

impl Contents for Discard {
    fn section(&mut self, _: Section) -> Parsed {
        Ok(())
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.count(text.len() as u64)
    }

    fn member(&mut self, _: &[u8], bytes: &mut dyn Read) -> Parsed {
        self.count(drain(bytes))
    }

    fn unopened(&mut self, _: Option<&[u8]>, _: Unopened) -> Parsed {
        Ok(())
    }

    fn wants_exact_members(&self) -> bool {
        self.wants_exact_members
    }
}

/// Returns how many bytes came before the end, an error or the limit.
fn drain(bytes: &mut dyn Read) -> u64 {
    let mut limited = bytes.take(MAX_OUTPUT);
    let _ = io::copy(&mut limited, &mut io::sink());
    MAX_OUTPUT - limited.limit()
}

fn head(input: &[u8]) -> &[u8] {
    &input[..input.len().min(HEAD_LEN)]
}

/// The size of the buffer varies with the input, so that any token comes to lie across two reads.
fn in_pieces(input: &[u8]) -> BufReader<&[u8]> {
    BufReader::with_capacity([7, 61, 512, 8192][input.len() % 4], input)
}

pub fn kind_and_stream(input: &[u8]) {
    if let Some(FileKind::Compressed(compression)) = kind::recognise_closely(head(input))
        && let Ok(mut decoder) = compressed::decoder(compression, &mut in_pieces(input), WINDOW_MEMORY)
    {
        drain(&mut decoder);
    }
    if let Some(mut distant) = DistantBytes::wanted_for(head(input)) {
        input.chunks(4096).for_each(|piece| distant.watch(piece));
        distant.kind();
    }
}

pub fn archive(input: &[u8]) {
    let contents = &mut Discard::default();
    let _ = match kind::recognise(head(input)) {
        Some(FileKind::Tar) => tar::read(&mut in_pieces(input), contents),
        Some(FileKind::Ar) => ar::read(&mut in_pieces(input), contents),
        Some(FileKind::SevenZip) => seven_zip::read(&mut Cursor::new(input), contents),
        _ => match ZipFile::open(&mut Cursor::new(input)) {
            Ok(file) => zip::read(&file, contents),
            Err(_) => zip::salvage(&mut in_pieces(input), contents),
        },
    };
}

pub fn pdf(input: &[u8]) {
    let _ = parsers::pdf::read(&mut Cursor::new(input), &mut Discard::default());
}

pub fn rtf(input: &[u8]) {
    let _ = parsers::rtf::read(&mut in_pieces(input), &mut Discard::default());
}

pub fn compound(input: &[u8]) {
    let _ = parsers::compound::read(&mut Cursor::new(input), &mut Discard::default());
}

pub fn office(input: &[u8]) {
    if let Ok(file) = ZipFile::open(&mut Cursor::new(input)) {
        let _ = parsers::office::is_document(&file);
    }
    let _ = parsers::office::read(&mut Cursor::new(input), &mut Discard::default());
}

pub fn html(input: &[u8]) {
    let _ = parsers::html::read(&mut in_pieces(input), &mut Discard::default());
}

pub fn mail(input: &[u8]) {
    if mbox::is_mailbox(head(input)) {
        let _ = mbox::read(&mut in_pieces(input), &mut Discard::default());
    }
    let contents = &mut Discard { len: 0, wants_exact_members: input.len().is_multiple_of(3) };
    let _ = parsers::mail::read(&mut in_pieces(input), contents);
}
