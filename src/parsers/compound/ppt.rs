//! PowerPoint presentations from version 97 to 2003, as [MS-PPT] describes them.
//!
//! The stream is a tree of records. Each save appends what has changed, with a directory that tells where the
//! latest version of each slide is, so reading the stream in order would bring back deleted text.

use super::bytes::{rest_at, slice_at, u16_at, u32_at, usize_at};
use super::streams::OleStreams;
use crate::parsers::code_page::decode_wide;
use crate::parsers::{Contents, Parsed, Reason, Section, Stop};
use flate2::read::ZlibDecoder;
use std::collections::{BTreeMap, HashMap};

const SLIDE_PROPERTIES: u16 = 0x03ef;
const SLIDE_REFERENCE: u16 = 0x03f3;
/// This is marked as having children, but holds a zip file.
const TABLE_STYLES: u16 = 0x0428;
const TEXT_KIND: u16 = 0x0f9f;
const WIDE_TEXT: u16 = 0x0fa0;
const NARROW_TEXT: u16 = 0x0fa8;
const STRING: u16 = 0x0fba;
const LINK: u16 = 0x0fd7;
const HEADERS_AND_FOOTERS: u16 = 0x0fd9;
const SLIDE_LIST: u16 = 0x0ff0;
const SAVE: u16 = 0x0ff5;
const EMBEDDED_OBJECT: u16 = 0x1011;
/// Later versions keep their new records, such as comments, in one that older versions take as plain data.
const EXTENSION: u16 = 0x138b;
const COMMENT: u16 = 0x2ee0;

// The instance of a slide list tells what it lists.
const OF_SLIDES: u16 = 0;
const OF_MASTERS: u16 = 1;
const OF_NOTES: u16 = 2;

const HEADER_SIZE: usize = 8;
const DEEPEST_RECORD: usize = 100;

pub fn read(streams: &mut OleStreams, contents: &mut dyn Contents) -> Parsed {
    const IS_ENCRYPTED: u32 = 0xf3d1_c4df;
    const CURRENT_USER: u16 = 0x0ff6;
    // A file that can be opened in PowerPoint 95 too has the newer form in a storage.
    let storage = if streams.has("PP97_DUALSTORAGE") { "PP97_DUALSTORAGE" } else { "" };
    let user = streams.read(&format!("{storage}/Current User")).or_else(|_| streams.read("Current User"));
    let user = user.unwrap_or_default();
    if u16_at(&user, 2).ok() != Some(CURRENT_USER) {
        return Err(Stop::because(Reason::Unsupported, "a presentation from before PowerPoint 97"));
    }
    if u32_at(&user, 12)? == IS_ENCRYPTED || streams.has("EncryptedSummary") {
        return Err(Stop::because(Reason::Encrypted, "a presentation with a password"));
    }
    let stream = streams.read(&format!("{storage}/PowerPoint Document"))?;
    let directory = PptDirectory::read(&stream, usize_at(&user, 16)?)?;
    write_slides(&directory, contents)?;
    give_objects(&directory, contents)
}

#[derive(Clone, Copy)]
struct PptRecord<'a> {
    kind: u16,
    instance: u16,
    has_children: bool,
    data: &'a [u8],
}

impl<'a> PptRecord<'a> {
    fn at(bytes: &'a [u8], offset: usize) -> Parsed<Self> {
        const CONTAINER: u16 = 0xf;
        let record = rest_at(bytes, offset)?;
        let version_and_instance = u16_at(record, 0)?;
        let kind = u16_at(record, 2)?;
        let is_container = version_and_instance & CONTAINER == CONTAINER;
        Ok(Self {
            kind,
            instance: version_and_instance >> 4,
            has_children: is_container && kind != TABLE_STYLES || kind == EXTENSION,
            data: slice_at(record, HEADER_SIZE, usize_at(record, 4)?)?,
        })
    }

    fn children(self) -> Parsed<Vec<Self>> {
        let mut children = Vec::new();
        let mut offset = 0;
        while self.has_children && offset + HEADER_SIZE <= self.data.len() {
            let child = match Self::at(self.data, offset) {
                Ok(child) => child,
                // Other programs may keep anything in an extension.
                Err(_) if self.kind == EXTENSION => break,
                Err(stop) => return Err(stop),
            };
            offset += HEADER_SIZE + child.data.len();
            children.push(child);
        }
        Ok(children)
    }
}

struct PptDirectory<'a> {
    stream: &'a [u8],
    /// Where the latest version of each numbered record is.
    offsets: BTreeMap<u32, usize>,
    document_id: u32,
}

impl<'a> PptDirectory<'a> {
    /// Follows the saves from the latest back to the first.
    fn read(stream: &'a [u8], mut save_offset: usize) -> Parsed<Self> {
        let document_id = u32_at(PptRecord::at(stream, save_offset)?.data, 16)?;
        let mut offsets = BTreeMap::new();
        loop {
            let save = PptRecord::at(stream, save_offset)?;
            if save.kind != SAVE {
                return Err(Stop::broken("its directory of slides is missing"));
            }
            let mut entries = PptRecord::at(stream, usize_at(save.data, 12)?)?.data;
            while !entries.is_empty() {
                // An entry has 20 bits of its first id and 12 of a count, and then that many offsets.
                let head = u32_at(entries, 0)?;
                let first_id = head & 0xf_ffff;
                entries = rest_at(entries, 4)?;
                for id in first_id..first_id + (head >> 20) {
                    offsets.entry(id).or_insert(usize_at(entries, 0)?);
                    entries = rest_at(entries, 4)?;
                }
            }
            let earlier_offset = usize_at(save.data, 8)?;
            if earlier_offset == 0 || earlier_offset >= save_offset {
                return Ok(Self { stream, offsets, document_id });
            }
            save_offset = earlier_offset;
        }
    }

    fn record(&self, id: u32) -> Parsed<PptRecord<'a>> {
        let offset = self.offsets.get(&id).ok_or_else(|| Stop::broken("a slide is missing"))?;
        PptRecord::at(self.stream, *offset)
    }
}

/// A slide, a master or a page of notes.
struct ListedSlide<'a> {
    slide_id: u32,
    /// The text of its title and outline, which is in the list, and then its own record.
    records: Vec<PptRecord<'a>>,
    record_id: u32,
}

fn listed_slides<'a>(document: &[PptRecord<'a>], instance: u16) -> Parsed<Vec<ListedSlide<'a>>> {
    let mut slides = Vec::new();
    for list in document.iter().filter(|list| list.kind == SLIDE_LIST && list.instance == instance) {
        for record in list.children()? {
            if record.kind == SLIDE_REFERENCE {
                let (record_id, slide_id) = (u32_at(record.data, 0)?, u32_at(record.data, 12)?);
                slides.push(ListedSlide { slide_id, records: Vec::new(), record_id });
            } else if let Some(slide) = slides.last_mut() {
                slide.records.push(record);
            }
        }
    }
    Ok(slides)
}

fn write_slides(directory: &PptDirectory, contents: &mut dyn Contents) -> Parsed {
    let document = directory.record(directory.document_id)?.children()?;
    let mut text = PptText { contents, is_master: true, is_prompt: false };
    for &record in document.iter().filter(|record| record.kind != SLIDE_LIST) {
        text.write(record, 0)?;
    }
    for master in listed_slides(&document, OF_MASTERS)? {
        text.write_slide(&master, directory)?;
    }
    text.is_master = false;
    let notes = listed_slides(&document, OF_NOTES)?;
    let mut notes: HashMap<u32, ListedSlide> = notes.into_iter().map(|page| (page.slide_id, page)).collect();
    for (number, slide) in (1..).zip(listed_slides(&document, OF_SLIDES)?) {
        text.contents.section(Section::Slide(number))?;
        text.write_slide(&slide, directory)?;
        for record in directory.record(slide.record_id)?.children()? {
            if record.kind == SLIDE_PROPERTIES
                && let Some(page) = notes.remove(&u32_at(record.data, 16)?)
            {
                text.write_slide(&page, directory)?;
            }
        }
    }
    Ok(())
}

fn give_objects(directory: &PptDirectory, contents: &mut dyn Contents) -> Parsed {
    const IS_COMPRESSED: u16 = 1;
    let records = directory.offsets.keys().filter_map(|&id| directory.record(id).ok());
    for (index, mut object) in records.filter(|record| record.kind == EMBEDDED_OBJECT).enumerate() {
        let name = format!("object-{}", index + 1);
        if object.instance == IS_COMPRESSED {
            contents.member(name.as_bytes(), &mut ZlibDecoder::new(rest_at(object.data, 4)?))?;
        } else {
            contents.member(name.as_bytes(), &mut object.data)?;
        }
    }
    Ok(())
}

struct PptText<'a> {
    contents: &'a mut dyn Contents,
    is_master: bool,
    /// Whether the next text is one such as "Click to edit the title", which no slide shows.
    is_prompt: bool,
}

impl PptText<'_> {
    fn write_slide(&mut self, slide: &ListedSlide, directory: &PptDirectory) -> Parsed {
        for &record in &slide.records {
            self.write(record, 0)?;
        }
        self.write(directory.record(slide.record_id)?, 0)
    }

    fn write(&mut self, record: PptRecord, depth: usize) -> Parsed {
        const FREE_TEXT: u32 = 4;
        if depth == DEEPEST_RECORD {
            return Err(Stop::because(Reason::OverLimit, "its records nest too deeply"));
        }
        match record.kind {
            TEXT_KIND => self.is_prompt = self.is_master && u32_at(record.data, 0)? != FREE_TEXT,
            WIDE_TEXT if !self.is_prompt => self.write_paragraphs(&decode_wide(record.data))?,
            NARROW_TEXT if !self.is_prompt => {
                self.write_paragraphs(&record.data.iter().copied().map(char::from).collect::<String>())?;
            }
            _ => {}
        }
        for child in record.children()? {
            if child.kind == STRING && matches!(record.kind, LINK | HEADERS_AND_FOOTERS | COMMENT) {
                self.write_paragraphs(&decode_wide(child.data))?;
            }
            self.write(child, depth + 1)?;
        }
        Ok(())
    }

    fn write_paragraphs(&mut self, text: &str) -> Parsed {
        const LINE_BREAK: char = '\u{b}';
        for paragraph in text.split('\r') {
            // An asterisk holds the place of the slide's number or date.
            if !matches!(paragraph.trim(), "" | "*") {
                self.contents.text(&(paragraph.replace(LINE_BREAK, " ") + "\n"))?;
            }
        }
        Ok(())
    }
}
