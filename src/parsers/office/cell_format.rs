//! Turns the number in a spreadsheet cell into text, by the cell's number format.
//!
//! Dates and times are written as in ISO 8601, since the way they are shown depends on the reader's
//! locale. A number is written as it is shown. If that hides its plain value, the value follows in
//! parentheses, as in `$1,234.50 (1234.5)`, so that a search for either finds the cell.

use super::number_pattern::{FormatToken, NumberPattern, tokens};
use jiff::{SignedDuration, civil};

const SECONDS_PER_DAY: i64 = 86_400;

/// The count of days for 10000-01-01, which no spreadsheet can show.
const FIRST_INVALID_DAY: f64 = 2_958_466.0;

/// The year from which a workbook counts its days.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DateSystem {
    #[default]
    From1900,
    From1904,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub enum CellFormat {
    #[default]
    General,
    Number(NumberPattern),
    /// A date, with the time of day unless that is midnight.
    Date,
    Time,
    /// A count of hours that may pass 24.
    Duration,
}

impl CellFormat {
    /// The format that a workbook means by an id for which it gives no code.
    pub fn built_in(id: u32) -> Self {
        match id {
            1 => Self::from_code("0"),
            2 => Self::from_code("0.00"),
            3 | 5 | 6 | 37 | 38 | 41 | 42 => Self::from_code("#,##0"),
            4 | 7 | 8 | 39 | 40 | 43 | 44 => Self::from_code("#,##0.00"),
            9 => Self::from_code("0%"),
            10 => Self::from_code("0.00%"),
            14..=17 | 22 | 27..=31 | 34..=36 | 50..=58 => Self::Date,
            18..=21 | 32 | 33 | 45 | 47 => Self::Time,
            46 => Self::Duration,
            _ => Self::General,
        }
    }

    /// The format for a code such as `#,##0.00` or `d mmm yyyy`.
    pub fn from_code(code: &str) -> Self {
        let tokens = tokens(code);
        let has = |letter| tokens.contains(&FormatToken::Symbol(letter));
        if tokens.contains(&FormatToken::ElapsedTime) {
            Self::Duration
        } else if has('y') || has('d') {
            Self::Date
        } else if has('h') || has('s') {
            Self::Time
        } else if has('m') {
            Self::Date
        } else {
            NumberPattern::new(&tokens).map_or(Self::General, Self::Number)
        }
    }

    pub fn show(&self, value: f64, dates: DateSystem) -> String {
        let is_a_time = (0.0..FIRST_INVALID_DAY).contains(&value);
        let seconds = (value * SECONDS_PER_DAY as f64).round() as i64;
        match self {
            Self::Number(pattern) if value.is_finite() => {
                let plain =
                    if pattern.is_percentage() { plain_percentage(value) } else { plain_number(value) };
                with_plain_value(pattern.show(value), &plain)
            }
            Self::Duration if is_a_time => clock(seconds),
            Self::Date | Self::Time if is_a_time && value < 1.0 => clock(seconds),
            Self::Date | Self::Time if is_a_time => {
                date(seconds, dates).unwrap_or_else(|| plain_number(value))
            }
            _ => plain_number(value),
        }
    }
}

/// A number to the 15 digits that spreadsheets keep, so that 0.1 + 0.2 is `0.3`.
pub fn plain_number(value: f64) -> String {
    if value.fract() == 0.0 && value.abs() < 1e18 {
        return (value as i64).to_string();
    }
    let rounded: f64 = format!("{value:.14e}").parse().unwrap_or(value);
    if (1e-10..1e21).contains(&rounded.abs()) { rounded.to_string() } else { format!("{rounded:E}") }
}

pub fn plain_percentage(value: f64) -> String {
    plain_number(value * 100.0) + "%"
}

/// What a cell shows, followed by its plain value if a search for that would miss it.
pub fn with_plain_value(shown: String, plain: &str) -> String {
    if shown.is_empty() {
        plain.to_owned()
    } else if shown.contains(plain) {
        shown
    } else {
        format!("{shown} ({plain})")
    }
}

/// The text of a sheet's header or footer, without codes such as `&"Arial,Bold"`, `&12` and `&P`.
pub fn header_text(code: &str) -> String {
    let mut text = String::new();
    let mut characters = code.chars().peekable();
    while let Some(character) = characters.next() {
        if character != '&' {
            text.push(character);
            continue;
        }
        match characters.next() {
            Some('&') => text.push('&'),
            Some('"') => _ = characters.find(|&c| c == '"'),
            Some('0'..='9') => while characters.next_if(char::is_ascii_digit).is_some() {},
            // A colour has six characters.
            Some('K') => _ = characters.nth(5),
            // The left, centre and right thirds.
            Some('L' | 'C' | 'R') => text.push('\t'),
            _ => {}
        }
    }
    text
}

fn clock(seconds: i64) -> String {
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

fn date(seconds: i64, dates: DateSystem) -> Option<String> {
    let days = seconds / SECONDS_PER_DAY;
    let day_zero = match dates {
        DateSystem::From1904 => civil::date(1904, 1, 1),
        // Excel counts a 29 February 1900 that never was, as day 60.
        DateSystem::From1900 if days < 60 => civil::date(1899, 12, 31),
        DateSystem::From1900 => civil::date(1899, 12, 30),
    };
    let date = day_zero.checked_add(SignedDuration::from_hours(days * 24)).ok()?;
    Some(match seconds % SECONDS_PER_DAY {
        0 => date.to_string(),
        time => format!("{date} {}", clock(time)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_are_shown_by_their_format() {
        for (code, value, expected) in [
            ("General", 0.1 + 0.2, "0.3"),
            ("General", 4111111111111111.0, "4111111111111111"),
            ("General", 1.5e300, "1.5E300"),
            ("0.00", 2.5, "2.50"),
            ("0.00", 2.675, "2.68 (2.675)"),
            ("0.00", 9.999, "10.00 (9.999)"),
            ("#.##", 0.5, ".5 (0.5)"),
            ("00000", 501.0, "00501"),
            ("000-00-0000", 12345678.0, "012-34-5678 (12345678)"),
            ("[$€-407]#,##0.00;[Red]-0", -1234.5, "-€1,234.50 (-1234.5)"),
            ("_(\"$\"* #,##0_)", 12.0, "$12"),
            ("0.0,,\"M\"", 2_500_000.0, "2.5M (2500000)"),
            ("0 \"days\"", 3.0, "3 days"),
            ("0.0%", 0.256, "25.6%"),
            ("0%", 0.256, "26% (25.6%)"),
            ("0.00E+00", 1234.0, "1234"),
            ("# ?/?", 1.5, "1.5"),
            ("[$-409]d\\ mmm\\ yyyy;@", 45000.0, "2023-03-15"),
            ("m/d/yy h:mm", 45000.75, "2023-03-15 18:00:00"),
            ("yyyy", 59.0, "1900-02-28"),
            ("yyyy", -1.0, "-1"),
            ("h:mm AM/PM", 0.5, "12:00:00"),
            ("[h]:mm", 1.5, "36:00:00"),
        ] {
            assert_eq!(CellFormat::from_code(code).show(value, DateSystem::From1900), expected, "{code}");
        }
        assert_eq!(CellFormat::built_in(14).show(1.0, DateSystem::From1904), "1904-01-02");
    }
}
