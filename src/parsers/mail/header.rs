//! The header of a message or of one of its parts: what it shows, and what it says about the body.

use super::recognise::field_name;
use crate::text::encoding::utf8_or_legacy;
use encoding_rs::Encoding;
use mail_parser::decoders::charsets::map::charset_decoder;
use mail_parser::{Message, MessageParser, MimeHeaders};
use std::sync::LazyLock;

/// The fields that mail programs show. Any other is given only if it has encoded words, which a search of
/// the source would miss.
const SHOWN_FIELDS: [&str; 15] = [
    "Bcc",
    "Cc",
    "Comments",
    "Date",
    "From",
    "Keywords",
    "Newsgroups",
    "Organization",
    "Reply-To",
    "Resent-Cc",
    "Resent-From",
    "Resent-To",
    "Sender",
    "Subject",
    "To",
];

/// Addresses and dates stay text, so that they are found as they were written.
static PARSER: LazyLock<MessageParser> =
    LazyLock::new(|| MessageParser::new().with_mime_headers().default_header_text());

#[derive(Default)]
pub struct PartHeader {
    /// A line for each field that is worth reading.
    pub text: String,
    /// In lower case, such as `text/plain`. It is empty if the header names none.
    pub media_type: String,
    /// In lower case, such as `base64`.
    pub transfer_encoding: String,
    pub charset: Option<String>,
    pub boundary: Option<String>,
    pub file_name: Option<String>,
    pub is_attachment: bool,
    /// Whether a line that ends with a space goes on in the next.
    pub is_flowed: bool,
    /// Whether that space was added for the purpose, perhaps within a word.
    pub has_added_spaces: bool,
    /// Whether S/MIME wraps the part for a signature alone.
    pub is_only_signed: bool,
}

impl PartHeader {
    /// Takes the header off the start of `part`, which leaves the body.
    pub fn take(part: &mut &[u8]) -> Self {
        let source = take_source(part);
        let header = Self::parse(&utf8_or_legacy(source));
        // A header should be ASCII. If it is not even UTF-8, it is most likely written like the body.
        if let Some(charset) = &header.charset
            && str::from_utf8(source).is_err()
            && !charset.starts_with("utf")
            && let Some(source) = decode_charset(charset, source)
        {
            return Self::parse(&source);
        }
        header
    }

    fn parse(source: &str) -> Self {
        let source = format!("{source}\n\n");
        let Some(parsed) = PARSER.parse_headers(&source) else { return Self::default() };
        let content_type = parsed.content_type();
        let attribute = |name| content_type?.attribute(name);
        let has_attribute =
            |name, value| attribute(name).is_some_and(|found| found.eq_ignore_ascii_case(value));
        let media_type =
            content_type.map(|found| format!("{}/{}", found.ctype(), found.subtype().unwrap_or("plain")));
        Self {
            text: readable_fields(&parsed, &source),
            media_type: media_type.unwrap_or_default().to_ascii_lowercase(),
            transfer_encoding: parsed.content_transfer_encoding().unwrap_or_default().to_ascii_lowercase(),
            charset: attribute("charset").map(str::to_ascii_lowercase),
            boundary: attribute("boundary").map(str::to_owned),
            file_name: parsed.attachment_name().filter(|name| !name.is_empty()).map(str::to_owned),
            is_attachment: parsed.content_disposition().is_some_and(|found| found.is_attachment()),
            is_flowed: has_attribute("format", "flowed"),
            has_added_spaces: has_attribute("delsp", "yes"),
            is_only_signed: has_attribute("smime-type", "signed-data"),
        }
    }
}

/// The header ends at an empty line. A part that does not start with a field has none.
fn take_source<'a>(part: &mut &'a [u8]) -> &'a [u8] {
    let whole = *part;
    let mut length = 0;
    for line in whole.split_inclusive(|&byte| byte == b'\n') {
        if matches!(line, b"\n" | b"\r\n" | b"\r\r\n") {
            *part = &whole[length + line.len()..];
            return &whole[..length];
        }
        // A boundary shows that the empty line was left out.
        if length == 0 && field_name(line).is_none() || line.starts_with(b"--") {
            break;
        }
        length += line.len();
    }
    *part = &whole[length..];
    &whole[..length]
}

fn readable_fields(parsed: &Message, source: &str) -> String {
    let mut text = String::new();
    for field in parsed.headers() {
        let Some(value) = field.value.as_text() else { continue };
        let name = field.name.as_str();
        let written = source.get(field.offset_start as usize..field.offset_end as usize).unwrap_or_default();
        if written.contains("=?") || SHOWN_FIELDS.iter().any(|shown| name.eq_ignore_ascii_case(shown)) {
            text.push_str(&format!("{name}: {value}\n"));
        }
    }
    text
}

/// Decodes text in the character set with this name, if we know it.
pub fn decode_charset(charset: &str, bytes: &[u8]) -> Option<String> {
    match Encoding::for_label_no_replacement(charset.as_bytes()) {
        // This stands for ASCII and Latin-1 too, which programs declare without looking at the text.
        Some(encoding) if encoding == encoding_rs::WINDOWS_1252 => Some(utf8_or_legacy(bytes).into_owned()),
        Some(encoding) => {
            let (text, ..) = encoding.decode(bytes);
            Some(text.into_owned())
        }
        None if Encoding::for_label(charset.as_bytes()).is_some() => None,
        None => charset_decoder(charset.as_bytes()).map(|decode| decode(bytes)),
    }
}
