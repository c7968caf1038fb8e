//! Walks the MIME parts of one message: bodies become text, and attachments become members.
//!
//! `mail-parser` decodes the headers. The parts are split here, because it keeps a text attachment only after
//! a lossy conversion, and leaves a part undecoded if its closing boundary is missing.

use super::body::{AlternativeForms, charset_in_html, unflow};
use super::header::{PartHeader, decode_charset};
use super::recognise::{utf16_order, with_newlines, without_preamble};
use super::transfer::{decode_base64, decode_quoted_printable, uuencoded_files};
use crate::parsers::{Contents, Parsed, Reason, Unopened, html};
use crate::text::encoding::utf8_or_legacy;
use memchr::memmem;
use std::borrow::Cow;
use std::io::BufRead;

const DEEPEST_PART: u32 = 50;

/// Reads one message, which may start with the separator line of a mailbox.
pub fn read(input: &mut dyn BufRead, contents: &mut dyn Contents) -> Parsed {
    let mut source = Vec::new();
    // What came before a failure is still read.
    let outcome = input.read_to_end(&mut source);
    if let Some(encoding) = utf16_order(&source) {
        let (text, _) = encoding.decode_with_bom_removal(&source);
        source = text.into_owned().into_bytes();
    }
    let source = with_newlines(&source).unwrap_or(source);
    let mut message = without_preamble(&source);
    while message.starts_with(b"From ") || message.starts_with(b">From ") {
        message.skip_until(b'\n')?;
    }
    PartWalk::default().read_part(message, "text/plain", contents)?;
    outcome?;
    Ok(())
}

#[derive(Default)]
struct PartWalk {
    depth: u32,
    /// How many parts have been seen that hold no others. It numbers those without a name.
    leaf_count: u32,
}

impl PartWalk {
    fn read_part(&mut self, mut body: &[u8], default_type: &str, contents: &mut dyn Contents) -> Parsed {
        let mut header = PartHeader::take(&mut body);
        contents.text(&header.text)?;
        if header.media_type.is_empty() {
            header.media_type = default_type.to_owned();
        }
        if header.media_type.starts_with("multipart/") {
            let parts = split_multipart(body, header.boundary.as_deref());
            if !parts.is_empty() {
                return self.read_multipart(&header, &parts, contents);
            }
            header.media_type = "text/plain".to_owned();
        }
        let decoded = match header.transfer_encoding.trim_matches(['"', ';', ' ']) {
            "base64" => Cow::Owned(decode_base64(body)),
            "quoted-printable" => Cow::Owned(decode_quoted_printable(body)),
            "x-uuencode" | "x-uue" | "uuencode" => match uuencoded_files(body).pop() {
                Some(file) => Cow::Owned(file.bytes),
                None => Cow::Borrowed(body),
            },
            _ => Cow::Borrowed(body),
        };
        self.leaf_count += 1;
        let is_body = !header.is_attachment && header.file_name.is_none();
        match header.media_type.as_str() {
            "text/plain" if is_body => read_plain_body(&header, &decoded, contents),
            "text/html" if is_body => {
                let charset = header.charset.clone().or_else(|| charset_in_html(&decoded));
                let source = decode_text(charset.as_deref(), &decoded, contents)?;
                html::write_text(&source, contents)?;
                if source.as_bytes() == body {
                    return Ok(());
                }
                // A search of the message's source cannot see the links and comments in an encoded body.
                contents.member(format!("part-{}.html", self.leaf_count).as_bytes(), &mut source.as_bytes())
            }
            _ => self.give_attachment(&header, &decoded, contents),
        }
    }

    fn read_multipart(
        &mut self,
        header: &PartHeader,
        parts: &[&[u8]],
        contents: &mut dyn Contents,
    ) -> Parsed {
        if self.depth == DEEPEST_PART {
            return contents.unopened(None, Unopened::new(Reason::OverLimit, "its parts nest too deeply"));
        }
        self.depth += 1;
        match header.media_type.as_str() {
            "multipart/encrypted" => contents.unopened(None, Unopened::new(Reason::Encrypted, "PGP mail"))?,
            "multipart/alternative" => {
                let mut forms = AlternativeForms::new(contents);
                for part in parts {
                    let outcome = self.read_part(part, "text/plain", &mut forms);
                    forms.end_form()?;
                    outcome?;
                }
            }
            media_type => {
                let default_type =
                    if media_type == "multipart/digest" { "message/rfc822" } else { "text/plain" };
                for part in parts {
                    self.read_part(part, default_type, contents)?;
                }
            }
        }
        self.depth -= 1;
        Ok(())
    }

    fn give_attachment(&self, header: &PartHeader, mut bytes: &[u8], contents: &mut dyn Contents) -> Parsed {
        const TNEF_SIGNATURE: &[u8] = b"\x78\x9f\x3e\x22";
        if let Some(name) = &header.file_name {
            contents.text(&format!("Attachment: {name}\n"))?;
        }
        if header.media_type.ends_with("pkcs7-mime") {
            if !header.is_only_signed {
                return contents.unopened(None, Unopened::new(Reason::Encrypted, "S/MIME mail"));
            }
            contents.unopened(None, Unopened::new(Reason::Unsupported, "mail inside an S/MIME signature"))?;
        } else if header.media_type.ends_with("rpmsg-message") {
            return contents.unopened(None, Unopened::new(Reason::Encrypted, "rights-managed mail"));
        } else if header.media_type == "message/partial" {
            contents.unopened(None, Unopened::new(Reason::Unsupported, "one piece of a split message"))?;
        } else if bytes.starts_with(TNEF_SIGNATURE) {
            contents.unopened(None, Unopened::new(Reason::Unsupported, "a winmail.dat attachment"))?;
        }
        let name = header.file_name.clone().unwrap_or_else(|| format!("part-{}", self.leaf_count));
        // Only the header knows the character set, so the member could not be decoded later.
        if let Some(charset) = &header.charset
            && !contents.wants_exact_members()
            && header.media_type.starts_with("text/")
            && !matches!(charset.as_str(), "utf-8" | "utf8" | "us-ascii")
            // Some programs declare any file to be text, and converting a zip file would destroy it.
            && (charset.starts_with("utf") || !bytes.contains(&0))
        {
            let mut text = decode_text(Some(charset), bytes, contents)?;
            // The BOM overrules a `meta` tag that names the character set which the page had before.
            if header.media_type == "text/html" {
                text.insert(0, '\u{feff}');
            }
            return contents.member(name.as_bytes(), &mut text.as_bytes());
        }
        contents.member(name.as_bytes(), &mut bytes)
    }
}

/// The parts between the boundary lines. The last runs to the end if no boundary closes it.
fn split_multipart<'a>(body: &'a [u8], boundary: Option<&str>) -> Vec<&'a [u8]> {
    let mut parts = Vec::new();
    let Some(boundary) = boundary else { return parts };
    let delimiter = format!("--{}", boundary.trim_end());
    let mut part_start = None;
    for position in memmem::find_iter(body, &delimiter) {
        if position > 0 && body[position - 1] != b'\n' {
            continue;
        }
        let after = position + delimiter.len();
        let line_end = memchr::memchr(b'\n', &body[after..]).map_or(body.len(), |length| after + length + 1);
        let rest_of_line = body[after..line_end].trim_ascii();
        if !matches!(rest_of_line, b"" | b"--") {
            continue;
        }
        if let Some(part) = part_start.and_then(|start| body.get(start..position)) {
            // The line break before a boundary belongs to the boundary.
            parts.push(part.strip_suffix(b"\r\n").or(part.strip_suffix(b"\n")).unwrap_or(part));
        }
        part_start = rest_of_line.is_empty().then_some(line_end);
    }
    parts.extend(part_start.map(|start| &body[start..]));
    parts
}

fn read_plain_body(header: &PartHeader, bytes: &[u8], contents: &mut dyn Contents) -> Parsed {
    let mut text = decode_text(header.charset.as_deref(), bytes, contents)?;
    if header.is_flowed {
        text = unflow(&text, header.has_added_spaces);
    }
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    contents.text(&text)?;
    if text.lines().any(|line| line == "-----BEGIN PGP MESSAGE-----") {
        contents.unopened(None, Unopened::new(Reason::Encrypted, "PGP mail"))?;
    }
    for file in uuencoded_files(bytes) {
        contents.member(file.name, &mut &file.bytes[..])?;
    }
    Ok(())
}

fn decode_text(charset: Option<&str>, bytes: &[u8], contents: &mut dyn Contents) -> Parsed<String> {
    if let Some(charset) = charset {
        if let Some(text) = decode_charset(charset, bytes) {
            return Ok(text);
        }
        // These sets use only the bytes of ASCII, but for other characters.
        let is_seven_bit = charset.contains("2022") || charset.starts_with("hz");
        if is_seven_bit || str::from_utf8(bytes).is_err() {
            contents
                .unopened(None, Unopened::new(Reason::Unsupported, "text in an unknown character set"))?;
        }
    }
    Ok(utf8_or_legacy(bytes).into_owned())
}
