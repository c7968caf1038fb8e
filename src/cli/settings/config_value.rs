//! The kinds of value that a key of the configuration file can have.

use super::retention::parse_count;
use crate::jobs::nightly::hooks::HookCommand;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use toml::de::DeValue;

/// The error says why the value is bad.
pub type ValueResult<T> = Result<T, String>;

pub struct ConfigValue<'a> {
    pub value: &'a DeValue<'a>,
    /// Where relative paths start.
    pub folder: &'a Path,
}

impl ConfigValue<'_> {
    pub fn flag(&self) -> ValueResult<bool> {
        self.value.as_bool().ok_or("expected true or false, without quotes".into())
    }

    pub fn text(&self) -> ValueResult<String> {
        let text = self.word()?;
        if text.trim().is_empty() { Err("it is empty".into()) } else { Ok(text) }
    }

    /// Text that may be empty, as an argument of a command may.
    fn word(&self) -> ValueResult<String> {
        Ok(self.value.as_str().ok_or("expected text in quotes")?.into())
    }

    /// A number or text, as it would be typed after a flag.
    pub fn scalar(&self) -> ValueResult<String> {
        match self.value {
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Float(number) => Ok(number.to_string()),
            _ => self.text(),
        }
    }

    pub fn count(&self) -> ValueResult<u32> {
        parse_count(&self.scalar().unwrap_or_default())
    }

    /// One value stands for a list of one.
    pub fn list<T>(&self, parse: fn(&Self) -> ValueResult<T>) -> ValueResult<Vec<T>> {
        let Some(values) = self.value.as_array() else { return Ok(vec![parse(self)?]) };
        let mut list = Vec::new();
        for value in values {
            list.push(parse(&Self { value: value.get_ref(), folder: self.folder })?);
        }
        Ok(list)
    }

    pub fn path(&self) -> ValueResult<PathBuf> {
        Ok(self.folder.join(expand_home(&self.text()?)?))
    }

    /// A remote location has a colon before its first slash.
    pub fn location(&self) -> ValueResult<OsString> {
        let text = self.text()?;
        let is_remote = text.split('/').next().unwrap_or_default().contains(':');
        Ok(if is_remote { text.into() } else { self.path()?.into() })
    }

    /// A list of words, or one line to be split as a shell would. No shell runs it.
    pub fn command(&self) -> ValueResult<Vec<OsString>> {
        let words = if self.value.is_array() {
            self.list(Self::word)?
        } else {
            shlex::split(&self.text()?).ok_or("a quote is not closed")?
        };
        let mut command = Vec::new();
        for word in words {
            command.push(expand_home(&word)?.into());
        }
        Ok(command)
    }

    /// A [command](Self::command), or a list of commands that are each a list of words.
    pub fn hooks(&self) -> ValueResult<Vec<HookCommand>> {
        let Some(items) = self.value.as_array() else { return Ok(vec![self.hook()?]) };
        if items.iter().all(|item| item.get_ref().is_array()) {
            self.list(Self::hook)
        } else if items.iter().any(|item| item.get_ref().is_array()) {
            Err("expected a list of words, or a list of such lists, but not a mix".into())
        } else {
            Ok(vec![self.hook()?])
        }
    }

    fn hook(&self) -> ValueResult<HookCommand> {
        let mut words = self.command()?;
        let is_operator =
            |word: &OsString| ["&&", "||", "|", ";", ">", ">>", "<"].iter().any(|sign| word == sign);
        if !self.value.is_array() && words.iter().any(is_operator) {
            return Err(r#"no shell runs it; give a list of commands, or ["sh", "-c", "..."]"#.into());
        }
        if words.first().is_none_or(|program| program.is_empty()) {
            return Err("a command is empty".into());
        }
        Ok(HookCommand { program: words.remove(0), arguments: words })
    }

    /// `false` turns off what the top level has set.
    pub fn unless_false<T>(&self, parse: impl Fn(&Self) -> ValueResult<T>) -> ValueResult<Option<T>> {
        if self.value.as_bool() == Some(false) { Ok(None) } else { parse(self).map(Some) }
    }
}

fn expand_home(text: &str) -> ValueResult<PathBuf> {
    match text.strip_prefix("~/") {
        Some(rest) => Ok(home()?.join(rest.trim_start_matches('/'))),
        None if text == "~" => home(),
        None => Ok(text.into()),
    }
}

fn home() -> ValueResult<PathBuf> {
    std::env::home_dir().ok_or("there is no home directory for ~".into())
}
