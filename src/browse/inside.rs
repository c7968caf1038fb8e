//! Gives out one member of a stored file, or the text that a search would see in the file.

use crate::base::{Error, Missing, Monitor, Result};
use crate::content::FileReader;
use crate::extract::{
    FileInput, MemberChoice, TextName, TextPosition, TextSink, UnopenedPart, Unpacker, utf16,
};
use crate::format::Link;
use crate::store::Reader;
use crate::text::escape::Escaped;

/// What could not be given out.
pub struct Omissions {
    pub unopened: Vec<UnopenedPart>,
    /// Whether anything was given out all the same.
    pub has_output: bool,
}

/// Passes what is chosen to `write`. Damage to the repository is an error.
pub fn write(
    reader: &mut Reader,
    recipe: Link,
    choice: MemberChoice,
    monitor: &dyn Monitor,
    write: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<Omissions> {
    let parts_lines = !choice.wants_bytes();
    let mut sink = WritingSink { write, parts_lines, last_byte: None };
    let unpacked = Unpacker::new(reader.store.repo).unpack(reader, recipe, choice, &mut sink, monitor)?;
    let member = choice.name();
    let mut other_members = Vec::new();
    let mut unopened = Vec::new();
    let mut chosen_members = 0;
    match unpacked {
        Some(unpacked) => {
            if let Some(loss) = unpacked.loss {
                return Err(loss);
            }
            unopened = unpacked.unopened;
            chosen_members = unpacked.chosen_members;
            other_members = unpacked.other_members;
        }
        None if member.is_none() => write_plain_text(reader, recipe, &mut sink)?,
        // Damage may be why the file was not recognised.
        None => FileReader::new(reader, recipe).bytes_at(0).map(drop)?,
    }
    if let Some(name) = member
        && chosen_members == 0
        && unopened.is_empty()
    {
        return Err(no_such_member(name, &other_members));
    }
    if chosen_members > 1 && !parts_lines {
        monitor.warn(&format!("{chosen_members} members have this name, and this is the first of them"));
    }
    Ok(Omissions { unopened, has_output: sink.last_byte.is_some() })
}

fn no_such_member(name: &[u8], others: &[Vec<u8>]) -> Error {
    let others: Vec<_> = others.iter().map(|other| Escaped(other).to_string()).collect();
    let hint = if others.is_empty() {
        "`dedup search -z` names members".into()
    } else {
        format!("among its members are {}", others.join(", "))
    };
    Error::not_found(Missing::Other, format!("the file has no member {}; {hint}", Escaped(name)))
}

fn write_plain_text(reader: &mut Reader, recipe: Link, sink: &mut WritingSink) -> Result<()> {
    let mut file = FileInput::open(reader, recipe)?;
    if !utf16::extract(&mut file, &TextName::default(), sink)? {
        return FileReader::new(reader, recipe).stream(|bytes| sink.feed(bytes));
    }
    match file.take_loss() {
        Some(loss) => Err(loss),
        None => Ok(()),
    }
}

struct WritingSink<'a> {
    write: &'a mut dyn FnMut(&[u8]) -> Result<()>,
    /// Each text starts on a line of its own.
    parts_lines: bool,
    last_byte: Option<u8>,
}

impl TextSink for WritingSink<'_> {
    fn begin(&mut self, _: TextName, _: TextPosition) -> Result<()> {
        if self.parts_lines && self.last_byte.is_some_and(|byte| byte != b'\n') {
            self.feed(b"\n")?;
        }
        Ok(())
    }

    fn feed(&mut self, text: &[u8]) -> Result<()> {
        self.last_byte = text.last().copied().or(self.last_byte);
        (self.write)(text)
    }

    fn skip_to(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn wants_source(&mut self, _: u64) -> Result<bool> {
        Ok(false)
    }

    fn is_done(&self) -> bool {
        false
    }
}
