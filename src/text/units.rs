//! Sizes, durations and dates, as people type and read them. Dates are in the local time zone.

use jiff::{Span, Timestamp, ToSpan, ZonedDateTime, civil, tz::TimeZone};

/// `8K`, `1.5 GiB`, `512mb`, `4096`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().replace('_', "").to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_alphabetic()).unwrap_or(lower.len()));
    let shift = match unit {
        "" | "b" | "bytes" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    let bytes = shift.zip(number.trim().parse::<f64>().ok()).map(|(s, n)| n * (1u64 << s) as f64);
    match bytes {
        Some(bytes) if (0.0..1e19).contains(&bytes) => Ok(bytes as u64),
        _ => Err("expected a size such as 8K, 512M or 1.5G".into()),
    }
}

/// `5%` or `5`, as a number from 0 to 1.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').trim_end();
    let percent = if number == "unlimited" { Some(100.0) } else { number.parse::<f64>().ok() };
    percent
        .filter(|percent| (0.0..=100.0).contains(percent))
        .map(|percent| percent / 100.0)
        .ok_or("expected a percentage from 0% to 100%".into())
}

pub fn show_size(bytes: u64) -> String {
    let step = (bytes.max(1).ilog2() / 10) as usize;
    match ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][step] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * step)) as f64),
    }
}

pub fn show_number(count: u64) -> String {
    let mut digits = count.to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}

/// `1,234 files`, `1 file`.
pub fn show_count(count: u64, noun: &str) -> String {
    let digits = show_number(count);
    match noun.strip_suffix('y') {
        _ if count == 1 => format!("1 {noun}"),
        Some(stem) if !stem.ends_with(['a', 'e']) => format!("{digits} {stem}ies"),
        _ if noun.ends_with("ch") => format!("{digits} {noun}es"),
        _ => format!("{digits} {noun}s"),
    }
}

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

/// A time to wait: `90`, `30s`, `10m`, `2h`. Here `m` means minutes.
pub fn parse_wait(text: &str) -> Result<std::time::Duration, String> {
    let seconds = text.trim().parse().ok().or_else(|| {
        let span: Span = text.trim().to_lowercase().parse().ok()?;
        span.total((jiff::Unit::Second, jiff::SpanRelativeTo::days_are_24_hours())).ok()
    });
    let wait = seconds.and_then(|seconds| std::time::Duration::try_from_secs_f64(seconds).ok());
    wait.ok_or_else(|| "expected a time such as 30s, 10m or 2h".into())
}

/// The first instant that `text` names.
pub fn parse_start(text: &str) -> Result<Timestamp, String> {
    parse_period(text).map(|(start, _)| start)
}

/// The last instant that `text` names, so that `--until 2026-03-01` includes that day.
pub fn parse_end(text: &str) -> Result<Timestamp, String> {
    parse_period(text).map(|(_, end)| end)
}

fn parse_period(text: &str) -> Result<(Timestamp, Timestamp), String> {
    let text = text.trim();
    let now = ZonedDateTime::now();
    let period = |start: civil::DateTime, length: Span| {
        let start = start.to_zoned_datetime(TimeZone::system()).ok()?;
        let end = start.checked_add(length).ok()?.timestamp().checked_sub(1.nanosecond()).ok()?;
        Some((start.timestamp(), end))
    };
    let instant = |time: Timestamp| Some((time, time));
    let dashed = text.replace('/', "-");
    let parse = || {
        if let Ok(time) = text.replace(" UTC", "Z").parse() {
            return instant(time);
        }
        for (format, length) in [("%Y-%m-%d %H:%M:%S", 1.second()), ("%Y-%m-%d %H:%M", 1.minute())] {
            if let Ok(time) = civil::DateTime::strptime(format, dashed.replace('T', " ")) {
                return period(time, length);
            }
        }
        if dashed.get(..4).is_some_and(|year| year.bytes().all(|b| b.is_ascii_digit())) {
            for (missing, length) in [("", 1.day()), ("-01", 1.month()), ("-01-01", 1.year())] {
                if let Ok(date) = civil::Date::strptime("%Y-%m-%d", format!("{dashed}{missing}")) {
                    return period(date.into(), length);
                }
            }
            if let Ok(time) = text.parse::<civil::DateTime>() {
                return period(time, if text.contains(':') { 1.nanosecond() } else { 1.day() });
            }
        }
        // With the month in letters, the order of the parts is no guess.
        for format in ["%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"] {
            if let Ok(date) = civil::Date::strptime(format, text.replace([',', '-'], " ")) {
                return period(date.into(), 1.day());
            }
        }
        match text.to_lowercase().as_str() {
            "now" => instant(now.timestamp()),
            "today" => period(now.date().into(), 1.day()),
            "yesterday" => period(now.date().yesterday().ok()?.into(), 1.day()),
            other => match other.strip_prefix('@') {
                Some(seconds) => instant(Timestamp::from_second(seconds.parse().ok()?).ok()?),
                None => {
                    let length = other.strip_suffix("ago").unwrap_or(other);
                    let unit = ["last ", "a ", "an "].iter().find_map(|one| length.strip_prefix(one));
                    let span = parse_span(&unit.map_or(length.into(), |unit| format!("1 {unit}"))).ok()?;
                    instant(now.checked_sub(span).ok()?.timestamp())
                }
            },
        }
    };
    parse()
        .ok_or_else(|| "expected a time such as 2026-03-01, '2026-03-01 14:30', yesterday or '3d ago'".into())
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

    #[test]
    fn sizes_take_common_spellings() {
        for text in ["1536", "1.5K", "1.5 kb", "1.5KiB", " 1_536 B "] {
            assert_eq!(parse_size(text), Ok(1536), "{text}");
        }
        for text in ["", "K", "-1K", "1X", "1e30", "nan", "1,5K"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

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

    #[test]
    fn counts_have_separators_and_plurals() {
        assert_eq!(show_count(1, "file"), "1 file");
        assert_eq!(show_count(1_234_567, "directory"), "1,234,567 directories");
        assert_eq!(show_count(100, "match"), "100 matches");
    }
}
