//! Follows relationships to every part that holds text, and collects the embedded files on the way.

use super::markup::MarkupText;
use super::relationships::Relationships;
use crate::parsers::Parsed;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::office::package::DocumentPackage;
use std::collections::VecDeque;

/// The kinds of relationship that lead to text which belongs with their source.
#[rustfmt::skip]
const TEXT_KINDS: [&str; 19] = [
    "header", "footer", "footnotes", "endnotes", "glossarydocument",
    "comments", "threadedcomment", "commentauthors", "authors", "person",
    "drawing", "chart", "chartex", "chartusershapes", "diagramdata",
    "notesslide", "slidemaster", "slidelayout", "handoutmaster",
];

/// The kinds that lead to a whole file. `afchunk` is one that Word shows as a part of the text.
const MEMBER_KINDS: [&str; 3] = ["package", "oleobject", "afchunk"];

pub struct PartReader<'a, 'input, 'contents> {
    pub package: &'a DocumentPackage<'a, 'input>,
    pub layout: &'a mut TextLayout<'contents>,
    members: Vec<String>,
}

impl<'a, 'input, 'contents> PartReader<'a, 'input, 'contents> {
    pub fn new(package: &'a DocumentPackage<'a, 'input>, layout: &'a mut TextLayout<'contents>) -> Self {
        Self { package, layout, members: Vec::new() }
    }

    pub fn relationships(&mut self, source: &str) -> Parsed<Relationships> {
        let mut relationships = Relationships::default();
        let outcome = relationships.load(self.package, source);
        self.layout.end_part(&Relationships::part_for(source), outcome)?;
        Ok(relationships)
    }

    pub fn read_markup(&mut self, part: &str, relationships: &Relationships) -> Parsed {
        let outcome = self.package.parse(part, &mut MarkupText::new(self.layout, relationships));
        self.layout.end_part(part, outcome)
    }

    /// Reads the unread parts that `relationships` lead to, directly or through others.
    pub fn read_related(&mut self, relationships: &Relationships) -> Parsed {
        let mut waiting = VecDeque::new();
        self.claim_targets(relationships, &mut waiting);
        while let Some(part) = waiting.pop_front() {
            let relationships = self.relationships(&part)?;
            self.read_markup(&part, &relationships)?;
            self.claim_targets(&relationships, &mut waiting);
        }
        Ok(())
    }

    fn claim_targets(&mut self, relationships: &Relationships, waiting: &mut VecDeque<String>) {
        for relationship in relationships.internal() {
            let kind = relationship.kind.as_str();
            if TEXT_KINDS.contains(&kind) && self.package.claim(&relationship.target) {
                waiting.push_back(relationship.target.clone());
            } else if MEMBER_KINDS.contains(&kind) && self.package.claim(&relationship.target) {
                self.members.push(relationship.target.clone());
            }
        }
    }

    /// Embedded files come last, so that the document's own text is in one piece.
    pub fn finish(self) -> Parsed {
        self.package.send_members(&self.members, self.layout)
    }
}
