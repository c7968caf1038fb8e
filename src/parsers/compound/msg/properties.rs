//! The properties of an Outlook message, or of one of its recipients or attachments.
//!
//! A string or a run of bytes has a stream, which is named by the property's id and type. All numbers share one.

use crate::parsers::Parsed;
use crate::parsers::code_page::{CodePage, decode_wide};
use crate::parsers::compound::bytes::{array_at, u16_at};
use crate::parsers::compound::streams::OleStreams;
use crate::text::encoding::utf8_or_legacy;
use std::collections::{BTreeMap, HashMap};

const STREAM_PREFIX: &str = "__substg1.0_";

const LANGUAGE: u16 = 0x3ff1;
const CODE_PAGE: u16 = 0x3ffd;
pub const INTERNET_CODE_PAGE: u16 = 0x3fde;

pub struct MsgProperties {
    storage: String,
    pub numbers: HashMap<u16, u64>,
    /// The values of a property that has several are on lines of their own.
    pub strings: BTreeMap<u16, String>,
    pub code_page: CodePage,
}

impl MsgProperties {
    /// A recipient or an attachment has the code page of its `message`.
    pub fn read(streams: &mut OleStreams, storage: &str, message: Option<&Self>) -> Parsed<Self> {
        let numbers =
            read_numbers(&streams.read(&format!("{storage}/__properties_version1.0")).unwrap_or_default())?;
        let code_page = message.map_or_else(|| code_page_of(&numbers), |message| message.code_page);
        let mut strings: BTreeMap<u16, String> = BTreeMap::new();
        for name in streams.names_in(storage) {
            let Some((id, kind)) = name.strip_prefix(STREAM_PREFIX).and_then(|tag| tag.split_at_checked(4))
            else {
                continue;
            };
            let is_wide = kind == "001F" || kind.starts_with("101F-");
            let is_narrow = kind == "001E" || kind.starts_with("101E-");
            let (Ok(id), true) = (u16::from_str_radix(id, 16), is_wide || is_narrow) else { continue };
            let bytes = streams.read(&format!("{storage}/{name}"))?;
            let text = if is_wide { decode_wide(&bytes) } else { decode_narrow(&bytes, code_page) };
            let value = strings.entry(id).or_default();
            if !value.is_empty() {
                value.push('\n');
            }
            value.push_str(text.trim_end_matches('\0'));
        }
        strings.retain(|_, value| !value.is_empty());
        Ok(Self { storage: storage.to_owned(), numbers, strings, code_page })
    }

    /// The first of these properties that is there.
    pub fn first_string(&self, ids: &[u16]) -> Option<&str> {
        ids.iter().find_map(|id| self.strings.get(id)).map(String::as_str)
    }

    pub fn bytes(&self, streams: &mut OleStreams, id: u16) -> Parsed<Option<Vec<u8>>> {
        let path = format!("{}/{STREAM_PREFIX}{id:04X}0102", self.storage);
        if streams.has(&path) { streams.read(&path).map(Some) } else { Ok(None) }
    }

    /// The path of the storage that holds a property whose value is an object.
    pub fn object_path(&self, id: u16) -> String {
        format!("{}/{STREAM_PREFIX}{id:04X}000D", self.storage)
    }
}

fn read_numbers(stream: &[u8]) -> Parsed<HashMap<u16, u64>> {
    const ENTRY_SIZE: usize = 16;
    const INTEGER: u16 = 0x0003;
    const TIME: u16 = 0x0040;
    let mut numbers = HashMap::new();
    // The length of the header depends on whose stream it is, so the entries are counted from the end. The
    // header has no type in the place of one.
    for entry in stream.rchunks_exact(ENTRY_SIZE) {
        let value = u64::from_le_bytes(array_at(entry, 8)?);
        match u16_at(entry, 0)? {
            INTEGER => numbers.insert(u16_at(entry, 2)?, value & u64::from(u32::MAX)),
            TIME => numbers.insert(u16_at(entry, 2)?, value),
            _ => None,
        };
    }
    Ok(numbers)
}

fn code_page_of(numbers: &HashMap<u16, u64>) -> CodePage {
    match [CODE_PAGE, INTERNET_CODE_PAGE, LANGUAGE].map(|id| numbers.get(&id).map(|&number| number as u16)) {
        // Strings are stored in the code pages of Windows, whatever the message travelled in.
        [Some(number), ..] | [_, Some(number @ ..=1258), _] => CodePage { number },
        [_, Some(20866 | 21866 | 28595), _] => CodePage { number: 1251 },
        [_, Some(50220..=50222 | 51932), _] => CodePage { number: 932 },
        [.., Some(language)] => CodePage::of_language(language),
        _ => CodePage::WESTERN,
    }
}

/// Some programs store UTF-8 whatever they declare, and text in another code page is hardly ever valid as that.
pub fn decode_narrow(bytes: &[u8], code_page: CodePage) -> String {
    let is_utf8 = !bytes.is_ascii() && str::from_utf8(bytes).is_ok();
    if is_utf8 || code_page == CodePage::UTF8 {
        utf8_or_legacy(bytes).into_owned()
    } else {
        code_page.decode(bytes)
    }
}
