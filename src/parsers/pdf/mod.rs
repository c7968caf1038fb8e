//! Reads the text of a PDF file.
//!
//! A PDF holds no words or paragraphs, only instructions that place glyphs. `hayro_syntax` finds and decrypts the
//! objects of the file. [`interpreter`] follows a page's instructions, [`font`] says which characters the glyphs
//! stand for, and [`layout`] makes words and paragraphs of them. Pictures and outlines of glyphs are never decoded.

mod attachments;
mod font;
mod glyph;
mod interpreter;
mod layout;
mod matrix;
mod notes;
mod open;
mod stream;
mod text_state;

use crate::parsers::{Contents, Parsed, Reason, Section, Seekable, Unopened};
use font::FontCache;
use hayro_syntax::object::{Array, Dict, Object};
use hayro_syntax::page::Page;
use interpreter::{Drawing, Interpreter};
use layout::Vocabulary;
use notes::Notes;

/// A page that one picture fills is taken for a scan if it has fewer glyphs than this. Scanners and archives
/// stamp a page number or a name on their pictures.
const MAX_STAMP_GLYPHS: usize = 40;
/// A page with no text and this many curves may have had its letters turned into outlines.
const MIN_OUTLINE_CURVES: usize = 50;

pub fn read(input: &mut dyn Seekable, contents: &mut dyn Contents) -> Parsed {
    let file = open::open(input)?;
    let pdf = &file.pdf;
    let catalog: Dict = pdf.xref().get(pdf.xref().root_id()).unwrap_or_default();
    let mut reader = PageReader::default();
    let mut notes = Notes::default();

    contents.text(&notes.of_document(pdf, &catalog))?;
    if file.has_pages {
        for (number, page) in (1..).zip(pdf.pages().iter()) {
            contents.section(Section::Page(number))?;
            reader.read_page(page, &mut notes, contents)?;
        }
    } else {
        for object in pdf.objects() {
            reader.read_stray_object(object, contents)?;
        }
    }
    contents.text(&notes.of_remaining_fields(&catalog))?;

    let page_count = pdf.pages().len();
    let promised: Option<usize> = catalog.get::<Dict>("Pages").and_then(|tree| tree.get("Count"));
    if file.is_cut_short {
        contents.unopened(None, Unopened::new(Reason::Broken, "it is cut short"))?;
    } else if !file.has_pages || promised.is_none_or(|count| count > page_count) {
        contents.unopened(None, Unopened::new(Reason::Broken, "its list of pages is damaged"))?;
    } else if reader.damaged_pages > 0 {
        let detail = format!("damage on {}", share(reader.damaged_pages, page_count));
        contents.unopened(None, Unopened::new(Reason::Broken, detail))?;
    }
    if let Some(detail) = reader.describe_unread(page_count) {
        contents.unopened(None, Unopened::new(Reason::NoText, detail))?;
    }
    attachments::read(pdf, &catalog, contents)
}

/// What is kept from one page to the next.
#[derive(Default)]
struct PageReader<'a> {
    fonts: FontCache<'a>,
    vocabulary: Vocabulary,
    damaged_pages: usize,
    picture_pages: usize,
    unknown_glyph_pages: usize,
}

impl<'a> PageReader<'a> {
    fn read_page(&mut self, page: &Page<'a>, notes: &mut Notes, contents: &mut dyn Contents) -> Parsed {
        let mut interpreter = Interpreter::new(&mut self.fonts);
        interpreter.draw_page(page)?;
        let mut remarks = String::new();
        for annotation in page.raw().get::<Array>("Annots").unwrap_or_default().filter_iter::<Dict>() {
            if let Some(appearance) = notes.of_annotation(&annotation, &mut remarks) {
                interpreter.draw_appearance(&annotation, &appearance, page.resources())?;
            }
        }
        let drawing = interpreter.finish();
        let is_picture = is_picture_of_text(&drawing, page);
        self.damaged_pages += usize::from(drawing.is_damaged);

        let laid_out = layout::lay_out(drawing.glyphs, &mut self.vocabulary);
        if is_picture {
            self.picture_pages += 1;
        } else if laid_out.has_unknown_words {
            self.unknown_glyph_pages += 1;
        }
        contents.text(&laid_out.text)?;
        contents.text(&remarks)
    }

    /// Saves what it can of a file that has lost its pages, by drawing each stream that may have been one.
    fn read_stray_object(&mut self, object: Object<'a>, contents: &mut dyn Contents) -> Parsed {
        let Some(stream) = object.into_stream() else { return Ok(()) };
        if ["Type", "Subtype", "Length1", "N"].iter().any(|key| stream.dict().contains_key(key)) {
            return Ok(());
        }
        let mut interpreter = Interpreter::new(&mut self.fonts);
        interpreter.draw_stray_stream(&stream)?;
        contents.text(&layout::lay_out(interpreter.finish().glyphs, &mut self.vocabulary).text)
    }

    fn describe_unread(&self, page_count: usize) -> Option<String> {
        let mut parts = Vec::new();
        if self.picture_pages > 0 {
            parts.push(format!("pictures in place of text on {}", share(self.picture_pages, page_count)));
        }
        if self.unknown_glyph_pages > 0 {
            let pages = share(self.unknown_glyph_pages, page_count);
            parts.push(format!("glyphs of unknown characters on {pages}"));
        }
        (!parts.is_empty()).then(|| parts.join(", and "))
    }
}

fn is_picture_of_text(drawing: &Drawing, page: &Page) -> bool {
    if drawing.glyphs.is_empty() {
        return drawing.picture_area > 0.0 || drawing.curves >= MIN_OUTLINE_CURVES;
    }
    let (width, height) = page.base_dimensions();
    let is_filled = drawing.picture_area > 0.75 * width * height;
    is_filled && drawing.glyphs.len() < MAX_STAMP_GLYPHS && !drawing.has_invisible_text
}

fn share(pages: usize, page_count: usize) -> String {
    if page_count == 1 { "its only page".to_owned() } else { format!("{pages} of {page_count} pages") }
}
