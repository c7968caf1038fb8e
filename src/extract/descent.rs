//! Goes down through the layers of one stored file, such as a PDF in a zip in a mail, to its texts.
//!
//! Compressed streams and most archives are read here as they stream by. Documents go to a worker.
//! Trouble in one layer is noted, and the layer around it goes on with its next member.

use super::cache::TextCache;
use super::cache_entry::{CachingReader, EntryWriter};
use super::layer::{Layer, MemberChoice};
use super::layer_reader::LayerReader;
use super::limits::{self, ExpansionMeter, MAX_DEPTH, MEMBER_COST};
use super::name::{TextForm, TextName, TextPosition};
use super::outlet::{TextOutlet, text_name};
use super::seekable_copy::SeekableCopy;
use super::sink::TextSink;
use super::worker::{CachedMessages, Parser, WorkerPool, replay};
use crate::base::{Id, memory};
use crate::format::record;
use crate::parsers::archive::zip_file::ZipFile;
use crate::parsers::archive::{ar, tar, zip};
use crate::parsers::compressed::{self, Compression};
use crate::parsers::kind::{FileKind, HEAD_LEN, recognise_closely};
use crate::parsers::{Contents, Parsed, Reason, Section, Stop, Unopened, mail, office};
use crate::store::Resources;
use crate::text::encoding::SAMPLE_LEN;
use std::io::{self, BufRead, Read, Seek};

/// So many members are named to a user who has asked for one that does not exist.
const MAX_OTHER_MEMBERS: usize = 5;

/// What all threads share.
pub struct SharedTools {
    pub resources: Resources,
    pub cache: TextCache,
    pub workers: WorkerPool,
}

/// The way down through one stored file.
pub struct Descent<'a> {
    tools: &'a SharedTools,
    meter: &'a ExpansionMeter,
    /// The id and the size of the file's recipe.
    owner: Id,
    file_size: u64,
    choice: MemberChoice<'a>,
    pub outlet: TextOutlet<'a>,
    /// How many members have the name that is wanted.
    pub chosen_members: u64,
    /// The first few that have another name, in the innermost archive that the name leads to.
    pub other_members: Vec<Vec<u8>>,
}

impl<'a> Descent<'a> {
    pub fn new(
        tools: &'a SharedTools,
        meter: &'a ExpansionMeter,
        owner: Id,
        file_size: u64,
        choice: MemberChoice<'a>,
        sink: &'a mut dyn TextSink,
    ) -> Self {
        Self {
            tools,
            meter,
            owner,
            file_size,
            choice,
            outlet: TextOutlet::new(sink, meter),
            chosen_members: 0,
            other_members: Vec::new(),
        }
    }

    /// Opens the stored file itself. Its caller sees to its source.
    pub fn open_stored(&mut self, kind: FileKind, file: &mut (impl BufRead + Seek), layer: &Layer) {
        let identity = self.owner;
        let opened = if needs_seeking(kind) {
            self.open_seekable(kind, file, identity, layer)
        } else {
            self.open_stream(kind, file, layer)
        };
        self.outlet.note(layer, opened);
    }

    /// Opens what comes out of a stream or an archive, whatever it is.
    fn open_inner(&mut self, bytes: &mut dyn Read, layer: &Layer, is_opened: bool) -> Parsed {
        let mut reader = LayerReader::new(bytes, self.meter, layer.depth());
        let kind =
            match recognise_closely(reader.head(SAMPLE_LEN).chunks(HEAD_LEN).next().unwrap_or_default()) {
                _ if !is_opened => None,
                Some(FileKind::Mailbox) if layer.is_message => Some(FileKind::Mail),
                kind => kind,
            };
        if kind.is_none() && is_opened && layer.is_wanted {
            reader.watch_for_distant_signs();
        }
        let mark = self.outlet.mark()?;
        let unopened_before = self.outlet.unopened.len();
        let mut outcome = match kind {
            None if is_opened => self.outlet.give_text(&mut reader, layer, false),
            None => self.outlet.give_bytes(&mut reader, layer, false),
            Some(_) if layer.depth() >= MAX_DEPTH => {
                self.outlet.give_closed(limits::too_deep(), &mut reader, layer)
            }
            Some(FileKind::Closed(closed)) => self.outlet.give_closed(closed.unopened(), &mut reader, layer),
            Some(kind) if needs_seeking(kind) => self.open_copy(kind, &mut reader, layer),
            Some(kind) => self.open_stream(kind, &mut reader, layer),
        };
        // What a decompressor has left, such as text that was appended to its stream, is searched as it is.
        let is_broken_stream = matches!(kind, Some(FileKind::Compressed(_)))
            && self.outlet.unopened[unopened_before..].iter().any(|part| part.why.reason == Reason::Broken);
        if outcome.is_ok() && is_broken_stream {
            outcome = self.outlet.offer_source(mark, &mut reader, layer);
        }
        // A checksum comes at the very end, and so does the moment at which a stream is cached.
        if outcome.is_ok() && layer.is_wanted {
            outcome = io::copy(&mut reader, &mut io::sink()).map(drop).map_err(Stop::from);
        }
        // These kinds show only when the bytes have gone by, which is too late to open them.
        if outcome.is_ok() {
            outcome = match reader.distant_kind() {
                Some(FileKind::Closed(closed)) => Err(Stop::Unopened(closed.unopened())),
                Some(_) => {
                    Err(Stop::because(Reason::Unsupported, "a self-extracting zip inside another file"))
                }
                None => Ok(()),
            };
        }
        if let Some(why) = reader.take_failure() {
            outcome = Err(Stop::Unopened(why));
        }
        self.outlet.note(layer, outcome);
        self.outlet.go_on()
    }

    fn open_stream(&mut self, kind: FileKind, input: &mut dyn BufRead, layer: &Layer) -> Parsed {
        match kind {
            FileKind::Compressed(compression) => self.decompress(compression, input, layer),
            FileKind::Tar => tar::read(input, &mut LayerContents::new(self, layer)),
            FileKind::Ar => ar::read(input, &mut LayerContents::new(self, layer)),
            FileKind::Mailbox => mail::mbox::read(
                input,
                &mut LayerContents { is_mailbox: true, ..LayerContents::new(self, layer) },
            ),
            FileKind::Closed(closed) => Err(Stop::Unopened(closed.unopened())),
            _ => unreachable!("the other kinds need seeking"),
        }
    }

    fn decompress(&mut self, compression: Compression, input: &mut dyn BufRead, layer: &Layer) -> Parsed {
        let inner = layer.inner(0, None);
        let SharedTools { cache, resources, .. } = self.tools;
        let mut cached = None;
        if compression.is_slow() {
            let name = cache.name(&record::encode(&("stream", self.owner, &layer.route)));
            if let Some(mut entry) = cache.get(&name) {
                self.pass_over(input, layer);
                return self.open_inner(&mut entry, &inner, true);
            }
            cached = self.cache_entry(&name, layer);
        }
        let decoder = compressed::decoder(compression, input, resources.share(memory::DICTIONARY))?;
        self.open_inner(&mut CachingReader { inner: decoder, cached }, &inner, true)
    }

    /// Gives the meter the stored bytes for which the cache stands in.
    fn pass_over(&self, input: &mut dyn BufRead, layer: &Layer) {
        if layer.depth() == 0 {
            self.meter.assume_all_read();
        } else {
            // The reader of this layer remembers a failure.
            let _ = io::copy(input, &mut io::sink());
        }
    }

    /// `None` if there is no room, or if the file is so large that its text is not worth trying.
    fn cache_entry(&self, name: &Id, layer: &Layer) -> Option<EntryWriter<'a>> {
        let is_too_large = layer.depth() == 0 && self.file_size > self.tools.resources.text_cache as u64;
        if is_too_large { None } else { self.tools.cache.put(name, &self.owner) }
    }

    /// Opens a member that has to be copied first, and then offers its source.
    fn open_copy(&mut self, kind: FileKind, input: &mut dyn Read, layer: &Layer) -> Parsed {
        let mut copy = SeekableCopy::of(input, &self.tools.resources, layer.depth())?;
        self.outlet.go_on()?;
        let mark = self.outlet.mark()?;
        let unopened_before = self.outlet.unopened.len();
        let identity = copy.digest;
        let opened = self.open_seekable(kind, &mut copy, identity, layer);
        self.outlet.note(layer, opened);
        self.outlet.go_on()?;
        if has_searchable_source(kind) || self.outlet.unopened.len() > unopened_before {
            copy.rewind()?;
            self.outlet.offer_source(mark, &mut copy, layer)?;
        }
        Ok(())
    }

    /// `identity` is the same only for equal bytes.
    fn open_seekable(
        &mut self,
        kind: FileKind,
        input: &mut (impl BufRead + Seek),
        identity: Id,
        layer: &Layer,
    ) -> Parsed {
        let parser = match kind {
            FileKind::Pdf => Parser::Pdf,
            FileKind::Rtf => Parser::Rtf,
            FileKind::Compound => Parser::Compound,
            FileKind::Html => Parser::Html,
            FileKind::Mail if self.choice.wants_bytes() => Parser::ExactMail,
            FileKind::Mail => Parser::Mail,
            FileKind::SevenZip => Parser::SevenZip,
            FileKind::Zip | FileKind::ZipBehindStub => Parser::Office,
            _ => unreachable!("the other kinds are streams"),
        };
        let SharedTools { cache, workers, .. } = self.tools;
        let mut cached = None;
        // Mail and web pages are parsed about as fast as they would be read back.
        if !matches!(parser, Parser::Html | Parser::Mail | Parser::ExactMail) {
            let name = cache.name(&record::encode(&("document", identity)));
            if let Some(entry) = cache.get(&name) {
                self.pass_over(input, layer);
                let parsed = replay(&mut CachedMessages(entry), &mut LayerContents::new(self, layer));
                return self.count_excess(parsed);
            }
            if matches!(kind, FileKind::Zip | FileKind::ZipBehindStub)
                && self.open_plain_zip(kind, input, layer)?
            {
                return Ok(());
            }
            cached = self.cache_entry(&name, layer);
        }
        let mut parsing = self.outlet.guard(workers.parse(parser, input, cached))?;
        let parsed = replay(&mut parsing, &mut LayerContents::new(self, layer));
        parsing.finish();
        self.count_excess(parsed)
    }

    /// A document that has passed a limit of its worker has cost seconds.
    fn count_excess(&self, parsed: Parsed) -> Parsed {
        if matches!(&parsed, Err(Stop::Unopened(why)) if why.reason == Reason::OverLimit) {
            self.meter.note_excess();
        }
        parsed
    }

    /// Reads the members of a zip, unless it is a document. Returns whether it did.
    fn open_plain_zip(
        &mut self,
        kind: FileKind,
        input: &mut (impl BufRead + Seek),
        layer: &Layer,
    ) -> Parsed<bool> {
        if let Ok(file) = ZipFile::open(input) {
            if office::is_document(&file).unwrap_or(false) {
                return Ok(false);
            }
            let contents = &mut LayerContents::new(self, layer);
            // What surrounds the zip is then searched as its source.
            if kind == FileKind::ZipBehindStub {
                zip::read_entries(&file, contents)?;
            } else {
                zip::read(&file, contents)?;
            }
            return Ok(true);
        }
        input.rewind()?;
        zip::salvage(input, &mut LayerContents::new(self, layer))?;
        Ok(true)
    }
}

/// Whether people look for what is only in the bytes of this kind, such as a link, a header or a stub.
pub fn has_searchable_source(kind: FileKind) -> bool {
    matches!(kind, FileKind::Html | FileKind::Mail | FileKind::ZipBehindStub)
}

/// Whether a kind is read at places of its parser's choosing, or more than once.
fn needs_seeking(kind: FileKind) -> bool {
    !matches!(
        kind,
        FileKind::Compressed(_) | FileKind::Tar | FileKind::Ar | FileKind::Mailbox | FileKind::Closed(_)
    )
}

/// Receives what the parser of one layer finds.
struct LayerContents<'d, 'a> {
    descent: &'d mut Descent<'a>,
    layer: &'d Layer,
    is_mailbox: bool,
    members: u64,
    /// The names in [`Descent::other_members`] are from this layer.
    has_named_member: bool,
    section: Option<Section>,
    /// How far the layer's own text has got, and whether the sink is still in it.
    position: TextPosition,
    is_in_text: bool,
    is_mid_line: bool,
}

impl<'d, 'a> LayerContents<'d, 'a> {
    fn new(descent: &'d mut Descent<'a>, layer: &'d Layer) -> Self {
        let position = TextPosition::START;
        Self {
            descent,
            layer,
            is_mailbox: false,
            members: 0,
            has_named_member: false,
            section: None,
            position,
            is_in_text: false,
            is_mid_line: false,
        }
    }

    fn count(&self, bytes: u64) -> Parsed {
        self.descent.meter.count(self.layer.depth() + 1, bytes).map_err(Stop::Unopened)
    }

    fn end_line(&mut self) -> Parsed {
        if self.is_mid_line { self.text("\n") } else { Ok(()) }
    }

    /// The layer of a member. `None` if it neither is wanted nor may hold what is.
    fn member_layer(&mut self, name: &[u8]) -> Option<Layer> {
        self.members += 1;
        let mut inner = self.layer.inner(self.members, Some(name));
        inner.is_message = self.is_mailbox;
        if let (Some(member), false) = (&inner.member, inner.is_wanted) {
            let Descent { choice, other_members, .. } = self.descent;
            let Some(is_wanted) = choice.matches(member) else {
                let is_nearest = other_members.is_empty() || self.has_named_member;
                if is_nearest && other_members.len() < MAX_OTHER_MEMBERS {
                    other_members.push(member.clone());
                    self.has_named_member = true;
                }
                return None;
            };
            other_members.clear();
            self.has_named_member = false;
            inner.is_wanted = is_wanted;
            self.descent.chosen_members += u64::from(inner.is_wanted);
            // The bytes of two files would make neither.
            if inner.is_wanted && self.descent.choice.wants_bytes() && self.descent.chosen_members > 1 {
                return None;
            }
        }
        Some(inner)
    }
}

impl Contents for LayerContents<'_, '_> {
    fn section(&mut self, section: Section) -> Parsed {
        self.end_line()?;
        self.section = Some(section.clone());
        if self.is_in_text {
            self.descent.outlet.section(section)?;
        }
        self.count(MEMBER_COST)?;
        self.descent.outlet.go_on()
    }

    fn text(&mut self, text: &str) -> Parsed {
        self.count(text.len() as u64)?;
        if self.layer.is_wanted && !text.is_empty() {
            if !self.is_in_text {
                let name = TextName {
                    section: self.section.clone(),
                    ..text_name(TextForm::Decoded, self.layer, false)
                };
                self.descent.outlet.begin_text(name, self.position)?;
                self.is_in_text = true;
            }
            self.position.offset += text.len() as u64;
            self.position.line += memchr::memchr_iter(b'\n', text.as_bytes()).count() as u64;
            self.is_mid_line = !text.ends_with('\n');
            self.descent.outlet.feed(text.as_bytes())?;
        }
        self.descent.outlet.go_on()
    }

    fn member(&mut self, name: &[u8], bytes: &mut dyn Read) -> Parsed {
        self.end_line()?;
        self.count(MEMBER_COST)?;
        let Some(inner) = self.member_layer(name) else { return self.descent.outlet.go_on() };
        self.is_in_text = false;
        let wants_bytes = inner.is_wanted && self.descent.choice.wants_bytes();
        self.descent.open_inner(bytes, &inner, !wants_bytes)
    }

    fn unopened(&mut self, member: Option<&[u8]>, why: Unopened) -> Parsed {
        self.end_line()?;
        self.count(MEMBER_COST)?;
        let layer = match member {
            Some(name) => self.member_layer(name),
            None => Some(self.layer.clone()),
        };
        if let Some(layer) = layer {
            self.descent.outlet.note(&layer, Err(Stop::Unopened(why)));
        }
        self.descent.outlet.go_on()
    }
}
