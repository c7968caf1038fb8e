//! Collects an object that is embedded in RTF, such as a workbook, and gives it as a member.

use crate::parsers::ole_package::{give_file, take_counted};
use crate::parsers::{Contents, Parsed, Reason, Unopened};
use std::mem;

#[derive(Default)]
pub struct RtfObjects {
    /// The object that is being read.
    pub bytes: Vec<u8>,
    high_digit: Option<u8>,
    count: u32,
}

impl RtfObjects {
    pub fn push_digit(&mut self, digit: u8) {
        let Some(value) = char::from(digit).to_digit(16) else { return };
        match self.high_digit.take() {
            Some(high) => self.bytes.push(high << 4 | value as u8),
            None => self.high_digit = Some(value as u8),
        }
    }

    pub fn end_object(&mut self, contents: &mut dyn Contents) -> Parsed {
        const EMBEDDED: [u8; 4] = [2, 0, 0, 0];
        self.high_digit = None;
        let object = mem::take(&mut self.bytes);
        // The first four bytes are a version. Objects that are not embedded are links or pictures.
        let Some(mut rest) = object.get(4..).and_then(|rest| rest.strip_prefix(&EMBEDDED)) else {
            return Ok(());
        };
        self.count += 1;
        let name = format!("object-{}", self.count);
        let [Some(class), Some(_topic), Some(_item), Some(mut data)] =
            [(); 4].map(|()| take_counted(&mut rest))
        else {
            return contents
                .unopened(Some(name.as_bytes()), Unopened::new(Reason::Broken, "it is cut short"));
        };
        match class {
            b"Package\0" => give_file(data, &name, contents),
            b"PBrush\0" => Ok(()),
            _ => contents.member(name.as_bytes(), &mut data),
        }
    }
}
