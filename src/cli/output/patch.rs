//! Prints the difference between two versions of a file, for `diff` and `history`.

use super::console::{Console, Style};
use super::json::Object;
use crate::base::Result;
use crate::browse::unified;
use crate::format::Item;
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::walk::pair::{Side, Sides};
use unified::Difference;

/// Why there is no patch, or else its bytes.
pub struct Patch(Result<Vec<u8>, &'static str>);

impl Patch {
    /// `labels` say where each side comes from.
    pub fn new(reader: &mut Reader, sides: Sides, labels: [&str; 2]) -> Result<Self> {
        let hunks = match unified::compare(reader, sides)? {
            Difference::Withheld(why) => return Ok(Self(Err(why))),
            Difference::Hunks(hunks) if hunks.is_empty() => return Ok(Self(Ok(hunks))),
            Difference::Hunks(hunks) => hunks,
        };
        let heading = |mark: &str, side: Option<&Side>, top: &[u8], label: &str| {
            let file = side.filter(|side| matches!(side.entry.item, Item::File(_)));
            let name = file.map_or("/dev/null".into(), |file| quote(&[top, &file.path.to_vec()].concat()));
            format!("{mark} {name}\t{label}\n").into_bytes()
        };
        let parts =
            [heading("---", sides.old, b"a", labels[0]), heading("+++", sides.new, b"b", labels[1]), hunks];
        Ok(Self(Ok(parts.concat())))
    }

    pub fn add_to(&self, object: Object) -> Object {
        match &self.0 {
            Ok(bytes) => object.bytes("patch", bytes),
            Err(why) => object.with("patch", ()).with("no_patch", why),
        }
    }

    pub fn print(&self, console: &Console) -> Result<()> {
        let bytes = match &self.0 {
            Ok(bytes) if console.is_terminal => bytes,
            Ok(bytes) => return console.write(bytes),
            Err(why) => return console.line(console.paint(Style::Dim, format_args!("(no patch: {why})"))),
        };
        bytes.split_inclusive(|&byte| byte == b'\n').enumerate().try_for_each(|(number, line)| {
            let text = Escaped(&line[..line.len() - 1]);
            match line[0] {
                _ if number < 2 => console.line(console.paint(Style::Heading, text)),
                b'-' => console.line(console.paint(Style::Removed, text)),
                b'+' => console.line(console.paint(Style::Added, text)),
                b' ' => console.line(text),
                _ => console.line(console.paint(Style::Dim, text)),
            }
        })
    }
}

/// A name as patch(1) reads it: in C's quotes, unless it is plain text.
fn quote(name: &[u8]) -> String {
    match str::from_utf8(name) {
        Ok(text) if !text.contains(char::is_control) && !text.ends_with(' ') => text.into(),
        _ => {
            let escape = |&byte: &u8| match byte {
                b' '..=b'~' if !b"\"\\".contains(&byte) => char::from(byte).to_string(),
                _ => format!("\\{byte:03o}"),
            };
            format!("\"{}\"", name.iter().map(escape).collect::<String>())
        }
    }
}
