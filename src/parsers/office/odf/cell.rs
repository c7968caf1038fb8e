//! A table cell of OpenDocument, which holds the text that was shown and may hold the value behind it.

use crate::parsers::Parsed;
use crate::parsers::html::layout::TextLayout;
use crate::parsers::office::cell_format::{plain_number, plain_percentage};
use crate::parsers::office::xml::XmlElement;

/// A cell can stand for any number of equal ones. More of them would help no search.
const MOST_REPEATS: u32 = 64;

pub struct OdfCell {
    /// The text so far.
    pub shown: String,
    /// A number or a date, written as for other spreadsheets.
    plain: String,
    /// The value to give if the writer left it to the reader to show it.
    unshown: String,
    repeats: u32,
}

impl OdfCell {
    pub fn new(element: &XmlElement) -> Self {
        let number = element.attribute("value").and_then(|value| value.parse().ok());
        let is_number = !matches!(element.attribute("value-type").as_deref(), Some("string" | "boolean"));
        let plain = match (number, element.attribute("date-value")) {
            (_, Some(date)) => date.trim_end_matches("T00:00:00").replace('T', " "),
            (Some(number), _) if element.has("value-type", "percentage") => plain_percentage(number),
            (Some(number), _) if is_number => plain_number(number),
            _ => String::new(),
        };
        let names = ["string-value", "boolean-value", "time-value", "formula"];
        let unshown = names.iter().find_map(|name| element.attribute(name)).unwrap_or_default().into_owned();
        let repeats = element.number("number-columns-repeated").unwrap_or(1).min(MOST_REPEATS);
        Self { shown: String::new(), plain, unshown, repeats }
    }

    /// Adds the value if the text hides it, and then the repeats of the cell.
    pub fn finish(self, layout: &mut TextLayout) -> Parsed {
        let shown = self.shown.trim();
        let addition = if shown.is_empty() {
            if self.plain.is_empty() { self.unshown } else { self.plain }
        } else if shown.contains(&self.plain) {
            String::new()
        } else {
            format!(" ({})", self.plain)
        };
        layout.collapsed_text(&addition)?;
        let whole = format!("{shown}{addition}");
        if !whole.is_empty() {
            for _ in 1..self.repeats {
                layout.start_cell();
                layout.collapsed_text(&whole)?;
            }
        }
        Ok(())
    }
}
