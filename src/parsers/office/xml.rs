//! Streams one XML part to a handler.
//!
//! Elements and attributes are known by their local names. So any prefix will do, and the strict and
//! transitional forms of Office Open XML, which differ in their namespaces, look alike.

use crate::parsers::html::charset::Utf8Markup;
use crate::parsers::{Parsed, Stop};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Error, Reader, escape};
use std::borrow::Cow;
use std::io::{self, Read};

/// What to do with an element whose start tag has been seen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum XmlStep {
    Enter,
    /// The handler sees nothing more of the element, not even its end.
    Skip,
}

pub trait XmlHandler {
    fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep>;

    fn end(&mut self, _name: &[u8]) -> Parsed {
        Ok(())
    }

    /// The text of an element may come in several pieces.
    fn text(&mut self, _text: &str) -> Parsed {
        Ok(())
    }
}

pub struct XmlElement<'a> {
    tag: BytesStart<'a>,
}

impl XmlElement<'_> {
    pub fn name(&self) -> &[u8] {
        self.tag.local_name().into_inner()
    }

    pub fn attribute(&self, name: &str) -> Option<Cow<'_, str>> {
        self.find_attribute(name, false)
    }

    pub fn has(&self, name: &str, value: &str) -> bool {
        self.attribute(name).is_some_and(|found| found == value)
    }

    pub fn number(&self, name: &str) -> Option<u32> {
        self.attribute(name)?.trim().parse().ok()
    }

    /// The `r:id`, which only its prefix tells from a plain `id` on the same element.
    pub fn relationship_id(&self) -> Option<Cow<'_, str>> {
        self.find_attribute("id", true)
    }

    fn find_attribute(&self, name: &str, needs_prefix: bool) -> Option<Cow<'_, str>> {
        for attribute in self.tag.attributes().with_checks(false).map_while(Result::ok) {
            let has_right_prefix = !needs_prefix || attribute.key.prefix().is_some();
            if attribute.key.local_name().as_ref() == name.as_bytes() && has_right_prefix {
                let Cow::Borrowed(value) = attribute.value else { return None };
                return Some(unescape(str::from_utf8(value).ok()?));
            }
        }
        None
    }
}

/// Entities that XML does not define stay as they are written, so no document can make them expand.
fn unescape(text: &str) -> Cow<'_, str> {
    escape::unescape(text).unwrap_or(Cow::Borrowed(text))
}

pub fn parse(input: &mut dyn Read, handler: &mut dyn XmlHandler) -> Parsed {
    let mut reader = Reader::from_reader(Utf8Markup::new(input));
    // A flaw that leaves the text legible should not cost the rest of the part.
    reader.config_mut().allow_dangling_amp = true;
    reader.config_mut().check_end_names = false;
    let mut buffer = Vec::new();
    let mut depth = 0usize;
    // How many of the open elements are being skipped.
    let mut skipped = 0usize;
    loop {
        buffer.clear();
        match reader.read_event_into(&mut buffer).map_err(stop_for)? {
            Event::Start(tag) => {
                depth += 1;
                if skipped > 0 || handler.start(&XmlElement { tag })? == XmlStep::Skip {
                    skipped += 1;
                }
            }
            Event::End(tag) => {
                depth = depth.saturating_sub(1);
                if skipped > 0 {
                    skipped -= 1;
                } else {
                    handler.end(tag.local_name().as_ref())?;
                }
            }
            Event::Eof if depth > 0 => return Err(Stop::broken("it is cut short")),
            Event::Eof => return Ok(()),
            _ if skipped > 0 => {}
            Event::Empty(tag) => {
                let element = XmlElement { tag };
                if handler.start(&element)? == XmlStep::Enter {
                    handler.end(element.name())?;
                }
            }
            Event::Text(text) if depth == 0 => {
                if text.iter().any(|&byte| byte > b' ') {
                    return Err(Stop::broken("it is not xml"));
                }
            }
            Event::Text(text) => handler.text(&String::from_utf8_lossy(&text))?,
            Event::CData(text) => handler.text(&String::from_utf8_lossy(&text))?,
            Event::GeneralRef(name) => {
                handler.text(&unescape(&format!("&{};", String::from_utf8_lossy(&name))))?;
            }
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::DocType(_) => {}
        }
    }
}

fn stop_for(error: Error) -> Stop {
    match error {
        Error::Io(error) => io::Error::new(error.kind(), error.to_string()).into(),
        _ => Stop::broken("its xml is malformed"),
    }
}

/// Visits the start tags of a part that has all it says in attributes.
pub fn for_each_element(input: &mut dyn Read, visit: &mut dyn FnMut(&XmlElement)) -> Parsed {
    struct StartTags<'a> {
        visit: &'a mut dyn FnMut(&XmlElement),
    }

    impl XmlHandler for StartTags<'_> {
        fn start(&mut self, element: &XmlElement) -> Parsed<XmlStep> {
            (self.visit)(element);
            Ok(XmlStep::Enter)
        }
    }

    parse(input, &mut StartTags { visit })
}
