//! Outlook's msg files, as [MS-OXMSG] describes them: mail, but also contacts and appointments.

mod compressed_rtf;
mod properties;

use super::embedded::give_object;
use super::streams::OleStreams;
use crate::parsers::code_page::CodePage;
use crate::parsers::mail::AlternativeForms;
use crate::parsers::{Contents, Parsed, Reason, Stop, Unopened, html, rtf};
use jiff::Timestamp;
use properties::{INTERNET_CODE_PAGE, MsgProperties, decode_narrow};
use std::collections::HashSet;

const MESSAGE_CLASS: u16 = 0x001a;
const SUBJECT: u16 = 0x0037;
const TIME_SENT: u16 = 0x0039;
const RECIPIENT_KIND: u16 = 0x0c15;
const SENDER_NAME: u16 = 0x0c1a;
const SENDER_ADDRESS: u16 = 0x0c1f;
const TIME_RECEIVED: u16 = 0x0e06;
const PLAIN_BODY: u16 = 0x1000;
const RTF_BODY: u16 = 0x1009;
const HTML_BODY: u16 = 0x1013;
const DISPLAY_NAME: u16 = 0x3001;
const ADDRESS: u16 = 0x3003;
const ATTACHED_DATA: u16 = 0x3701;
const SHORT_FILE_NAME: u16 = 0x3704;
const FILE_NAME: u16 = 0x3707;
const SMTP_ADDRESS: u16 = 0x39fe;
const SENDER_SMTP_ADDRESS: u16 = 0x5d01;

pub fn read(streams: &mut OleStreams, contents: &mut dyn Contents) -> Parsed {
    let message = MsgProperties::read(streams, "", None)?;
    let header = header_lines(streams, &message)?;
    contents.text(&header)?;
    // A damaged body is no reason to leave the attachments closed.
    match write_bodies(streams, &message, contents) {
        Err(Stop::Unopened(unopened)) => contents.unopened(None, unopened)?,
        outcome => outcome?,
    }
    write_other_strings(&message, &header, contents)?;
    let class = message.first_string(&[MESSAGE_CLASS]).unwrap_or_default();
    if class.eq_ignore_ascii_case("IPM.Note.SMIME") {
        contents.unopened(None, Unopened::new(Reason::Encrypted, "S/MIME mail"))?;
    }
    let storages = streams.names_in("");
    for (index, storage) in storages.iter().filter(|name| name.starts_with("__attach_")).enumerate() {
        let attachment = MsgProperties::read(streams, storage, Some(&message))?;
        give_attachment(streams, &attachment, index + 1, contents)?;
    }
    Ok(())
}

fn header_lines(streams: &mut OleStreams, message: &MsgProperties) -> Parsed<String> {
    let mut lines = address_line("From", message, SENDER_NAME, &[SENDER_SMTP_ADDRESS, SENDER_ADDRESS]);
    for storage in streams.names_in("").iter().filter(|name| name.starts_with("__recip_")) {
        let recipient = MsgProperties::read(streams, storage, Some(message))?;
        let field = match recipient.numbers.get(&RECIPIENT_KIND) {
            Some(2) => "Cc",
            Some(3) => "Bcc",
            _ => "To",
        };
        lines.push_str(&address_line(field, &recipient, DISPLAY_NAME, &[SMTP_ADDRESS, ADDRESS]));
    }
    if let Some(&ticks) = message.numbers.get(&TIME_SENT).or(message.numbers.get(&TIME_RECEIVED)) {
        const TICKS_PER_SECOND: u64 = 10_000_000;
        const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;
        if let Ok(time) =
            Timestamp::from_second((ticks / TICKS_PER_SECOND) as i64 - SECONDS_FROM_1601_TO_1970)
        {
            lines.push_str(&format!("Date: {}\n", time.strftime("%Y-%m-%dT%H:%M:%S+00:00")));
        }
    }
    if let Some(subject) = message.first_string(&[SUBJECT]) {
        lines.push_str(&format!("Subject: {subject}\n"));
    }
    Ok(lines)
}

fn address_line(field: &str, owner: &MsgProperties, name_id: u16, address_ids: &[u16]) -> String {
    match (owner.first_string(&[name_id]), owner.first_string(address_ids)) {
        (Some(name), Some(address)) if name != address => format!("{field}: {name} <{address}>\n"),
        (Some(either), _) | (_, Some(either)) => format!("{field}: {either}\n"),
        (None, None) => String::new(),
    }
}

fn write_bodies(streams: &mut OleStreams, message: &MsgProperties, contents: &mut dyn Contents) -> Parsed {
    let mut forms = AlternativeForms::new(contents);
    forms.text(message.first_string(&[PLAIN_BODY]).unwrap_or_default())?;
    forms.end_form()?;
    let html_code_page = match message.numbers.get(&INTERNET_CODE_PAGE) {
        Some(&number) => CodePage { number: number as u16 },
        None => message.code_page,
    };
    let stored_html = message.bytes(streams, HTML_BODY)?.map(|bytes| decode_narrow(&bytes, html_code_page));
    if let Some(source) = stored_html.as_deref().or(message.first_string(&[HTML_BODY])) {
        html::write_text(source, &mut forms)?;
        forms.end_form()?;
        // As a member, the source is searched too, with its links and comments.
        forms.member(b"body.html", &mut source.as_bytes())?;
    }
    if let Some(packed) = message.bytes(streams, RTF_BODY)?.filter(|packed| !packed.is_empty()) {
        let outcome = rtf::read(&mut &compressed_rtf::unpack(&packed)?[..], &mut forms);
        forms.end_form()?;
        outcome?;
    }
    Ok(())
}

/// These hold the original header of mail, the numbers of a contact, the place of a meeting and much else.
fn write_other_strings(message: &MsgProperties, header: &str, contents: &mut dyn Contents) -> Parsed {
    let mut written: HashSet<&str> =
        header.lines().filter_map(|line| line.split_once(": ")).map(|(_, value)| value).collect();
    for (&id, value) in &message.strings {
        let is_written = matches!(id, PLAIN_BODY | HTML_BODY | MESSAGE_CLASS) || !written.insert(value);
        if !is_written {
            contents.text(&format!("{}\n", value.trim_end()))?;
        }
    }
    Ok(())
}

fn give_attachment(
    streams: &mut OleStreams,
    attachment: &MsgProperties,
    number: usize,
    contents: &mut dyn Contents,
) -> Parsed {
    let mut name = format!("part-{number}");
    if let Some(own_name) = attachment.first_string(&[FILE_NAME, SHORT_FILE_NAME, DISPLAY_NAME]) {
        contents.text(&format!("Attachment: {own_name}\n"))?;
        own_name.clone_into(&mut name);
    }
    if name.ends_with(".rpmsg") {
        return contents.unopened(None, Unopened::new(Reason::Encrypted, "rights-managed mail"));
    }
    let object = attachment.object_path(ATTACHED_DATA);
    match attachment.bytes(streams, ATTACHED_DATA)? {
        Some(bytes) => contents.member(name.as_bytes(), &mut &bytes[..]),
        None if streams.has(&object) => give_object(streams, &object, &name, contents),
        // The attachment is only a link to a file.
        None => Ok(()),
    }
}
