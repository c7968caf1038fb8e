//! The slides of a presentation in the order in which they are shown, each with its notes and comments.

use super::parts::PartReader;
use super::relationships::Relationships;
use crate::parsers::{Parsed, Section, Stop};

pub fn read(reader: &mut PartReader, main_part: &str, main: &Relationships) -> Parsed {
    // Masters and layouts show through on many slides, so their text belongs to none.
    reader.read_related(main)?;

    let mut slides = Vec::new();
    let mut outcome = reader.package.for_each_element(main_part, |element| {
        // The sections of a presentation list the slides again, without a relationship.
        if element.name() == b"sldId"
            && let Some(id) = element.relationship_id()
        {
            slides.push(main.part(&id));
        }
    });
    if outcome.is_err() {
        // The order is a guess, but no text is lost.
        slides.extend(main.parts_of_kind("slide").map(Some));
    } else if slides.contains(&None) {
        outcome = Err(Stop::broken("a slide is missing"));
    }
    reader.layout.end_part(main_part, outcome)?;

    let mut number = 0;
    for slide in slides {
        if slide.is_some_and(|part| !reader.package.claim_required(part)) {
            continue;
        }
        number += 1;
        let Some(part) = slide else { continue };
        reader.layout.section(Section::Slide(number))?;
        let relationships = reader.relationships(part)?;
        reader.read_markup(part, &relationships)?;
        reader.read_related(&relationships)?;
    }
    Ok(())
}
