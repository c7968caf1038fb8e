//! Sizes, shares, counts and waits, as people type and read them.

use jiff::Span;

/// `8K`, `1.5 GiB`, `512mb`, `4096`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let lower = text.trim().replace('_', "").to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_alphabetic()).unwrap_or(lower.len()));
    let expected = "expected a size such as 8K, 512M or 1.5G";
    let shift = match unit {
        "" | "b" | "bytes" => 0,
        "k" | "kb" | "kib" => 10,
        "m" | "mb" | "mib" => 20,
        "g" | "gb" | "gib" => 30,
        "t" | "tb" | "tib" => 40,
        _ => return Err(expected.into()),
    };
    let Ok(number) = number.trim().parse::<f64>() else { return Err(expected.into()) };
    let bytes = number * (1u64 << shift) as f64;
    if (0.0..1e19).contains(&bytes) { Ok(bytes as u64) } else { Err(expected.into()) }
}

/// `5%` or `5`, as a number from 0 to 1.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').trim_end();
    let percent = if number == "unlimited" { Some(100.0) } else { number.parse::<f64>().ok() };
    match percent {
        Some(percent) if (0.0..=100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err("expected a percentage from 0% to 100%".into()),
    }
}

/// `512 B`, `1.5 MiB`.
pub fn show_size(bytes: u64) -> String {
    let step = (bytes.max(1).ilog2() / 10) as usize;
    match ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][step] {
        "B" => format!("{bytes} B"),
        unit => format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * step)) as f64),
    }
}

/// `1,234,567`.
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

/// A time to wait: `90`, `30s`, `10m`, `2h`. Here `m` means minutes.
pub fn parse_wait(text: &str) -> Result<std::time::Duration, String> {
    let seconds = text.trim().parse().ok().or_else(|| {
        let span: Span = text.trim().to_lowercase().parse().ok()?;
        span.total((jiff::Unit::Second, jiff::SpanRelativeTo::days_are_24_hours())).ok()
    });
    let wait = seconds.and_then(|seconds| std::time::Duration::try_from_secs_f64(seconds).ok());
    wait.ok_or_else(|| "expected a time such as 30s, 10m or 2h".into())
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
    fn counts_have_separators_and_plurals() {
        assert_eq!(show_count(1, "file"), "1 file");
        assert_eq!(show_count(1_234_567, "directory"), "1,234,567 directories");
        assert_eq!(show_count(100, "match"), "100 matches");
    }
}
