//! Tells mail from other text by its first bytes.
//!
//! Many formats are lines of `Name: value`, so the shape proves nothing. The names have to be those of mail.

use crate::text::encoding::UTF8_BOM;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// No separator line is longer, and no field's name.
const LONGEST_SEPARATOR: usize = 400;
const LONGEST_NAME: usize = 80;

/// How many bytes [`starts_with_separator`] needs in order to be sure.
pub const SEPARATOR_LOOKAHEAD: usize = 512;

/// A head of this length without an empty line may hold nothing but what servers have added.
const LONG_HEADER: usize = 1000;

/// Fields that only mail programs and servers write.
const MACHINE_FIELDS: [&str; 18] = [
    "ARC-Seal",
    "Authentication-Results",
    "Content-Transfer-Encoding",
    "Delivered-To",
    "DKIM-Signature",
    "Envelope-To",
    "In-Reply-To",
    "Message-ID",
    "MIME-Version",
    "Newsgroups",
    "Received",
    "Received-SPF",
    "Return-Path",
    "X-Mailer",
    "X-Mozilla-Status",
    "X-Original-To",
    "X-Received",
    "X-Unsent",
];

/// Fields of mail whose names other formats use too.
const COMMON_FIELDS: [&str; 8] = ["Bcc", "Cc", "Content-Type", "Date", "From", "Reply-To", "Subject", "To"];

/// Whether a file that starts with `head` is a message. This holds for a mailbox too, as for each of its
/// messages, so ask [`is_mailbox`] first.
pub fn is_message(head: &[u8]) -> bool {
    // Windows programs save mail as UTF-16. The names of fields are ASCII, so the zeros can simply go.
    if utf16_order(head).is_some() {
        let wide = head.strip_prefix(b"\xff\xfe").or(head.strip_prefix(b"\xfe\xff")).unwrap_or(head);
        let narrow: Vec<u8> = wide.iter().copied().filter(|&byte| byte != 0).collect();
        return is_header(&narrow);
    }
    is_mailbox(head) || is_header(without_preamble(head))
}

/// Old programs for the Mac end lines with a CR alone. Gives the bytes with newlines, if theirs do.
pub fn with_newlines(bytes: &[u8]) -> Option<Vec<u8>> {
    let is_mac = memchr::memchr(b'\n', bytes).is_none() && bytes.contains(&b'\r');
    is_mac.then(|| bytes.iter().map(|&byte| if byte == b'\r' { b'\n' } else { byte }).collect())
}

/// Passes over what may come before a message: a BOM, blank lines, and the length that Apple Mail puts
/// on the first line of an emlx file, which also says where the message ends.
pub fn without_preamble(bytes: &[u8]) -> &[u8] {
    let bytes = bytes.strip_prefix(UTF8_BOM).unwrap_or(bytes).trim_ascii_start();
    let (digits, rest) =
        bytes.split_at(bytes.iter().take(10).take_while(|byte| byte.is_ascii_digit()).count());
    let message = rest.trim_ascii_start();
    if digits.is_empty() || !rest[..rest.len() - message.len()].ends_with(b"\n") {
        return bytes;
    }
    let len = digits.iter().fold(0, |len, digit| len * 10 + u64::from(digit - b'0'));
    &message[..len.min(message.len() as u64) as usize]
}

/// The kind of UTF-16 that a message is in, by its BOM or else by its first two letters.
pub fn utf16_order(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [0xff, 0xfe, ..] | [b'A'..=b'Z', 0, b'-'..=b'z', 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, b'A'..=b'Z', 0, b'-'..=b'z', ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Whether a file that starts with `head` is in the mbox format.
pub fn is_mailbox(head: &[u8]) -> bool {
    starts_with_separator(without_preamble(head))
}

/// Whether `bytes` start with the line that precedes each message of a mailbox, and then with a field.
pub fn starts_with_separator(bytes: &[u8]) -> bool {
    let Some(rest) = bytes.strip_prefix(b"From ") else { return false };
    let Some(end) = memchr::memchr(b'\n', &rest[..rest.len().min(LONGEST_SEPARATOR)]) else { return false };
    let next_line = &rest[end + 1..];
    if field_name(next_line).is_none() && !next_line.starts_with(b">From ") {
        return false;
    }
    // Some versions of Thunderbird write neither a sender nor a date.
    let envelope = rest[..end].trim_ascii();
    envelope.is_empty() || envelope == b"-" || has_date(envelope)
}

/// Whether the words after the sender hold a weekday, a month and a time, in whatever order.
fn has_date(envelope: &[u8]) -> bool {
    const WEEKDAYS: &str = "Mon Tue Wed Thu Fri Sat Sun";
    const MONTHS: &str = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec";
    let words = || envelope.split(|byte| b" \t,".contains(byte));
    let has_one_of = |names: &str| names.split(' ').any(|name| words().any(|word| word == name.as_bytes()));
    let is_time =
        |word: &[u8]| word.contains(&b':') && word.iter().all(|&byte| byte.is_ascii_digit() || byte == b':');
    has_one_of(WEEKDAYS) && has_one_of(MONTHS) && words().any(is_time)
}

/// The name of the field that `line` starts with.
pub fn field_name(line: &[u8]) -> Option<&[u8]> {
    let is_name_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
    let length = line.iter().take(LONGEST_NAME).take_while(|byte| is_name_byte(byte)).count();
    (length > 0 && line.get(length) == Some(&b':')).then(|| &line[..length])
}

fn is_header(head: &[u8]) -> bool {
    if field_name(head).is_none() {
        return false;
    }
    if let Some(head) = with_newlines(head) {
        return is_header(&head);
    }
    let mut machine_fields = 0;
    let mut common_fields = 0;
    let mut has_address = false;
    let mut has_only_extensions = true;
    let mut header_length = 0;
    for line in head.split_inclusive(|&byte| byte == b'\n') {
        if let Some(name) = field_name(line) {
            let is = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
            // The keys of YAML are mostly in lower case, which the fields of mail hardly ever are.
            if name[0].is_ascii_uppercase() {
                if is(&"Content-Type") && has_parts(&line[name.len() + 1..]) {
                    return true;
                }
                machine_fields += usize::from(MACHINE_FIELDS.iter().any(is));
                common_fields += usize::from(COMMON_FIELDS.iter().any(is));
                has_address |=
                    ["From", "To"].iter().any(is) && (line.contains(&b'@') || line.contains(&b'='));
            } else if is(&"MIME-Version") || is(&"Content-Transfer-Encoding") {
                // These two are no likely keys, in whatever case.
                machine_fields += 2;
            }
            has_only_extensions &=
                name.starts_with(b"X-") || name.starts_with(b"x-") || name.starts_with(b"ARC-");
        } else if !line.starts_with(b" ") && !line.starts_with(b"\t") {
            break;
        }
        header_length += line.len();
    }
    let is_all_header = header_length >= LONG_HEADER && header_length + LONGEST_NAME >= head.len();
    if is_all_header && (machine_fields > 0 || has_only_extensions) {
        return true;
    }
    (machine_fields > 0 || has_address) && machine_fields + common_fields >= 2
}

fn has_parts(media_type: &[u8]) -> bool {
    let media_type = media_type.trim_ascii().to_ascii_lowercase();
    media_type.starts_with(b"multipart/") || media_type.starts_with(b"message/rfc822")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mail_is_recognised() {
        for head in [
            "From: a@example.org\nSubject: hello\n\nbody",
            "\u{feff}Date: today\r\nTo: b@example.org\r\n\r\n",
            "From: <Saved by Blink>\nSnapshot-Content-Location: x\nMIME-Version: 1.0\n",
            "Content-Type: multipart/mixed;\n boundary=b\n\n",
            &"Received: from a.example.org\n\tby b.example.org\n".repeat(99)[..2048],
            &"X-Spam-Report: nothing\n to report\n".repeat(99)[..2048],
        ] {
            assert!(is_message(head.as_bytes()) && !is_mailbox(head.as_bytes()), "{head}");
        }
    }

    #[test]
    fn other_lists_of_fields_are_not_mail() {
        for head in [
            "from: a@example.org\nto: b@example.org\nsubject: hello\n",
            "HTTP/1.1 200 OK\r\nDate: today\r\nMIME-Version: 1.0\r\n\r\n",
            "Date: today\r\nContent-Type: text/html\r\nServer: x\r\n\r\n",
            "Format: 1.8\nDate: today\nSource: x\nMaintainer: <a@example.org>\n",
            "Metadata-Version: 2.1\nName: x\nAuthor-email: a@example.org\n\nFrom: a@example.org\nTo: b\n",
            "From here on\nNote: it is prose\n",
            "",
        ] {
            assert!(!is_message(head.as_bytes()), "{head}");
        }
    }

    #[test]
    fn separators_of_all_programs_are_recognised() {
        for line in [
            "From a@example.org Thu Jan  1 00:00:00 1970\n",
            "From - Mon Feb 03 10:11:12 2020\r\n",
            "From \r\n",
            "From 1234@xxx Sat Mar 07 01:02:03 +0000 2020\n",
            "From a at example.org  Sun Apr  5 01:02 2020\n",
            "From 0123abcd Mon Sep 17 00:00:00 2001\n",
        ] {
            assert!(is_mailbox(format!("{line}Subject: x\n").as_bytes()), "{line}");
            assert!(!is_mailbox(format!("{line}and prose\n").as_bytes()), "{line}");
        }
    }
}
