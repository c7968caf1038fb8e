//! Dates and lengths of calendar time, as people type and read them, in the local time zone.

use jiff::{Span, Timestamp, ToSpan, ZonedDateTime, civil, tz::TimeZone};

/// A length of calendar time: `30d`, `2 weeks`, `1y6m`. As in restic, `m` means months.
pub fn parse_span(text: &str) -> Result<Span, String> {
    let mut spelled = String::new();
    let mut rest = text.trim();
    while !rest.is_empty() {
        let end = rest.find(|c: char| c.is_alphabetic() != rest.starts_with(char::is_alphabetic));
        let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
        spelled += &if word.eq_ignore_ascii_case("m") { "mo".into() } else { word.to_lowercase() };
        rest = after;
    }
    match spelled.parse::<Span>() {
        Ok(span) if !span.is_negative() => Ok(span),
        _ => Err("expected a duration such as 12h, 30d, 2w, 6m (months) or 1y".into()),
    }
}

/// The first instant that `text` names.
pub fn parse_start(text: &str) -> Result<Timestamp, String> {
    Ok(parse_period(text)?.first)
}

/// The last instant that `text` names, so that `--until 2026-03-01` includes that day.
pub fn parse_end(text: &str) -> Result<Timestamp, String> {
    Ok(parse_period(text)?.last)
}

/// The instants that a date or time stands for.
struct NamedPeriod {
    first: Timestamp,
    last: Timestamp,
}

impl NamedPeriod {
    fn instant(time: Timestamp) -> Self {
        Self { first: time, last: time }
    }

    /// `None` if it reaches beyond the years that can be represented.
    fn local(start: civil::DateTime, length: Span) -> Option<Self> {
        let start = start.to_zoned_datetime(TimeZone::system()).ok()?;
        let last = start.checked_add(length).ok()?.timestamp().checked_sub(1.nanosecond()).ok()?;
        Some(Self { first: start.timestamp(), last })
    }
}

fn parse_period(text: &str) -> Result<NamedPeriod, String> {
    let text = text.trim();
    parse_date(text)
        .or_else(|| parse_relative(&text.to_lowercase()))
        .ok_or_else(|| "expected a time such as 2026-03-01, '2026-03-01 14:30', yesterday or '3d ago'".into())
}

/// A date or time in one of the common forms. It lasts as long as its least unit.
fn parse_date(text: &str) -> Option<NamedPeriod> {
    if let Ok(time) = text.replace(" UTC", "Z").parse() {
        return Some(NamedPeriod::instant(time));
    }
    let dashed = text.replace('/', "-");
    for (format, length) in [("%Y-%m-%d %H:%M:%S", 1.second()), ("%Y-%m-%d %H:%M", 1.minute())] {
        if let Ok(time) = civil::DateTime::strptime(format, dashed.replace('T', " ")) {
            return NamedPeriod::local(time, length);
        }
    }
    // A date in digits must start with its year, because 01/02 is read both ways.
    if dashed.get(..4).is_some_and(|year| year.bytes().all(|b| b.is_ascii_digit())) {
        for (missing, length) in [("", 1.day()), ("-01", 1.month()), ("-01-01", 1.year())] {
            if let Ok(date) = civil::Date::strptime("%Y-%m-%d", format!("{dashed}{missing}")) {
                return NamedPeriod::local(date.into(), length);
            }
        }
        if let Ok(time) = text.parse::<civil::DateTime>() {
            return NamedPeriod::local(time, if text.contains(':') { 1.nanosecond() } else { 1.day() });
        }
    }
    // With the month in letters, the order of the parts is no guess.
    for format in ["%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"] {
        if let Ok(date) = civil::Date::strptime(format, text.replace([',', '-'], " ")) {
            return NamedPeriod::local(date.into(), 1.day());
        }
    }
    None
}

/// A time in lower case that is counted from now, such as `last week`, or with `@` from 1970.
fn parse_relative(text: &str) -> Option<NamedPeriod> {
    let now = ZonedDateTime::now();
    match text {
        "now" => return Some(NamedPeriod::instant(now.timestamp())),
        "today" => return NamedPeriod::local(now.date().into(), 1.day()),
        "yesterday" => return NamedPeriod::local(now.date().yesterday().ok()?.into(), 1.day()),
        _ => {}
    }
    if let Some(seconds) = text.strip_prefix('@') {
        return Some(NamedPeriod::instant(Timestamp::from_second(seconds.parse().ok()?).ok()?));
    }
    let length = text.strip_suffix("ago").unwrap_or(text);
    let span = match ["last ", "a ", "an "].iter().find_map(|one| length.strip_prefix(one)) {
        Some(unit) => parse_span(&format!("1 {unit}")),
        None => parse_span(length),
    };
    Some(NamedPeriod::instant(now.checked_sub(span.ok()?).ok()?.timestamp()))
}

pub fn show_time(time: Timestamp) -> String {
    time.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

/// RFC 3339, which has years 0 to 9999 only; a time outside them is shown as the nearest.
pub fn show_rfc3339(time: Timestamp) -> String {
    time.max(Timestamp::from_second(-62_167_219_200).expect("year 0 is in range")).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::units::parse_wait;

    #[test]
    fn m_is_months_in_a_span_and_minutes_in_a_wait() {
        assert_eq!(parse_span("1y6m").unwrap().fieldwise(), 1.year().months(6));
        assert_eq!(parse_span("90 min").unwrap().fieldwise(), 90.minutes());
        assert_eq!(parse_wait("10m").unwrap().as_secs(), 600);
    }

    #[test]
    fn a_date_covers_its_whole_day() {
        for text in ["2026-01-05", "2026/01/05", "2026-1-5", "20260105", "5 Jan 2026", "january 5, 2026"] {
            assert_eq!(show_time(parse_start(text).unwrap()), "2026-01-05 00:00:00", "{text}");
            assert_eq!(show_time(parse_end(text).unwrap()), "2026-01-05 23:59:59", "{text}");
        }
        assert!(parse_start("01/02/2026").is_err());
    }

    #[test]
    fn a_time_can_be_counted_back_in_words() {
        for text in ["7d", "1 week ago", "last week", "A week ago"] {
            let hours = (Timestamp::now().as_second() - parse_start(text).unwrap().as_second()) / 3600;
            assert!((166..=169).contains(&hours), "{text}");
        }
    }
}
