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

/// The lines with `---` and `+++`.
const HEADING_LINES: usize = 2;

/// Where each side of a patch comes from, such as a snapshot's id.
pub struct PatchLabels {
    pub old: String,
    pub new: String,
}

pub enum TextPatch {
    /// In the unified form. It is empty if no line differs.
    Lines(Vec<u8>),
    /// There is no patch, for this reason.
    Withheld(&'static str),
}

impl TextPatch {
    pub fn new(reader: &mut Reader, sides: Sides, labels: &PatchLabels) -> Result<Self> {
        Ok(match unified::compare(reader, sides)? {
            Difference::Withheld(why) => Self::Withheld(why),
            Difference::Hunks(hunks) if hunks.is_empty() => Self::Lines(hunks),
            Difference::Hunks(hunks) => {
                let old = format!("--- {}\t{}\n", file_name(sides.old, b"a"), labels.old);
                let new = format!("+++ {}\t{}\n", file_name(sides.new, b"b"), labels.new);
                Self::Lines([old.into_bytes(), new.into_bytes(), hunks].concat())
            }
        })
    }

    pub fn add_to(&self, object: Object) -> Object {
        match self {
            Self::Lines(bytes) => object.bytes("patch", bytes),
            Self::Withheld(why) => object.with("patch", ()).with("no_patch", why),
        }
    }

    pub fn print(&self, console: &Console) -> Result<()> {
        match self {
            Self::Lines(bytes) if console.is_terminal => print_in_colour(console, bytes),
            Self::Lines(bytes) => console.write(bytes),
            Self::Withheld(why) => console.line(console.paint(Style::Dim, format_args!("(no patch: {why})"))),
        }
    }
}

fn print_in_colour(console: &Console, patch: &[u8]) -> Result<()> {
    for (number, line) in patch.split_inclusive(|&byte| byte == b'\n').enumerate() {
        let text = Escaped(&line[..line.len() - 1]);
        console.line(match line[0] {
            _ if number < HEADING_LINES => console.paint(Style::Heading, text),
            b'-' => console.paint(Style::Removed, text),
            b'+' => console.paint(Style::Added, text),
            b' ' => text.to_string(),
            _ => console.paint(Style::Dim, text),
        })?;
    }
    Ok(())
}

/// The name for a heading, below the folder `top` that `patch -p1` takes off again.
fn file_name(side: Option<&Side>, top: &[u8]) -> String {
    match side {
        Some(side) if matches!(side.entry.item, Item::File(_)) => quote(&[top, &side.path.to_vec()].concat()),
        _ => "/dev/null".into(),
    }
}

/// A name as patch(1) reads it: in C's quotes, unless it is plain text.
fn quote(name: &[u8]) -> String {
    if let Ok(text) = str::from_utf8(name)
        && !text.contains(char::is_control)
        && !text.ends_with(' ')
    {
        return text.into();
    }
    let mut quoted = String::from('"');
    for &byte in name {
        if (b' '..=b'~').contains(&byte) && byte != b'"' && byte != b'\\' {
            quoted.push(char::from(byte));
        } else {
            quoted += &format!("\\{byte:03o}");
        }
    }
    quoted + "\""
}
