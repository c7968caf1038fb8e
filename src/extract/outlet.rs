//! Hands the texts of one file's layers to a sink, and notes what stays closed.

use super::layer::Layer;
use super::limits::ExpansionMeter;
use super::name::{TextForm, TextName, TextPosition, UnopenedPart};
use super::sink::TextSink;
use super::utf16;
use crate::base::{Error, Result, interrupt};
use crate::parsers::{Parsed, Section, Stop, Unopened};
use crate::text::encoding::Utf16;
use std::io::BufRead;

/// So many unopened members of one file are named. One further entry stands for the rest.
const MAX_UNOPENED: usize = 1000;

pub struct TextOutlet<'a> {
    sink: &'a mut dyn TextSink,
    meter: &'a ExpansionMeter,
    texts: u64,
    pub unopened: Vec<UnopenedPart>,
    /// An error that ends the whole command.
    pub failure: Option<Error>,
}

impl<'a> TextOutlet<'a> {
    pub fn new(sink: &'a mut dyn TextSink, meter: &'a ExpansionMeter) -> Self {
        Self { sink, meter, texts: 0, unopened: Vec::new(), failure: None }
    }

    /// Fails once there is no point in going on.
    pub fn go_on(&self) -> Parsed {
        let is_over = self.failure.is_some() || self.meter.is_spent() || self.sink.is_done();
        if is_over || interrupt::check().is_err() { Err(Stop::Cancelled) } else { Ok(()) }
    }

    /// Keeps an error for the end, since it cannot pass through a parser.
    pub fn guard<T>(&mut self, outcome: Result<T>) -> Parsed<T> {
        outcome.map_err(|error| {
            self.failure.get_or_insert(error);
            Stop::Cancelled
        })
    }

    /// Notes a layer as unopened, if that is how reading it ended.
    pub fn note(&mut self, layer: &Layer, outcome: Parsed) {
        let Err(Stop::Unopened(why)) = outcome else { return };
        // Whether a search for the first match gets this far must not depend on what the sink holds back.
        if self.mark().is_err() || self.go_on().is_err() {
            return;
        }
        let is_echo = |last: &UnopenedPart| last.member == layer.member && last.why.reason == why.reason;
        if self.unopened.len() > MAX_UNOPENED || self.unopened.last().is_some_and(is_echo) {
            return;
        }
        self.unopened.push(if self.unopened.len() < MAX_UNOPENED {
            UnopenedPart { member: layer.member.clone(), why }
        } else {
            UnopenedPart { member: None, why: Unopened::new(why.reason, "further members stayed closed") }
        });
    }

    /// See [`TextSink::mark`].
    pub fn mark(&mut self) -> Parsed<u64> {
        let marked = self.sink.mark();
        self.guard(marked)
    }

    pub fn section(&mut self, section: Section) -> Parsed {
        let begun = self.sink.section(section);
        self.guard(begun)
    }

    pub fn feed(&mut self, text: &[u8]) -> Parsed {
        let fed = self.sink.feed(text);
        self.guard(fed)
    }

    pub fn give_closed(&mut self, why: Unopened, input: &mut dyn BufRead, layer: &Layer) -> Parsed {
        self.note(layer, Err(Stop::Unopened(why)));
        let mark = self.mark()?;
        self.offer_source(mark, input, layer)
    }

    pub fn offer_source(&mut self, mark: u64, input: &mut dyn BufRead, layer: &Layer) -> Parsed {
        if !layer.is_wanted {
            return Ok(());
        }
        let is_wanted = self.sink.wants_source(mark);
        if self.guard(is_wanted)? { self.give_text(input, layer, true) } else { Ok(()) }
    }

    pub fn begin_text(&mut self, name: TextName, start: TextPosition) -> Parsed {
        self.texts += 1;
        let begun = self.sink.begin(TextName { number: self.texts, ..name }, start);
        self.guard(begun)
    }

    /// Gives out bytes that are no further layer, as those of a stored file would be.
    pub fn give_text(&mut self, input: &mut dyn BufRead, layer: &Layer, is_source: bool) -> Parsed {
        if !layer.is_wanted {
            return Ok(());
        }
        let order = match Utf16::detect(input.fill_buf()?) {
            Some(order) if self.sink.wants_decoding() => order,
            _ => return self.give_bytes(input, layer, is_source),
        };
        let mut decoder = order.encoding().new_decoder_with_bom_removal();
        self.begin_text(text_name(TextForm::Decoded, layer, is_source), TextPosition::START)?;
        self.feed_all(input, |bytes, sink| utf16::decode(&mut decoder, bytes, sink))
    }

    pub fn give_bytes(&mut self, input: &mut dyn BufRead, layer: &Layer, is_source: bool) -> Parsed {
        self.begin_text(text_name(TextForm::Unpacked, layer, is_source), TextPosition::START)?;
        self.feed_all(input, |bytes, sink| sink.feed(bytes))
    }

    fn feed_all(
        &mut self,
        input: &mut dyn BufRead,
        mut feed: impl FnMut(&[u8], &mut dyn TextSink) -> Result<()>,
    ) -> Parsed {
        loop {
            let bytes = input.fill_buf()?;
            let len = bytes.len();
            if len == 0 {
                return Ok(());
            }
            let fed = feed(bytes, self.sink);
            self.guard(fed)?;
            self.go_on()?;
            input.consume(len);
        }
    }
}

pub fn text_name(form: TextForm, layer: &Layer, is_source: bool) -> TextName {
    TextName { form, member: layer.member.clone(), is_source, ..TextName::default() }
}
