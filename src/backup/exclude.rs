//! Exclude rules, with gitignore's meaning and each source directory as the top.
//!
//! A rule that starts with `/` is also tried against the absolute path. Nothing is expanded.

use crate::base::{Error, Result};
use crate::text::{encoding::spellings, list, path};
use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use std::path::{Path, PathBuf};

pub struct Rule {
    text: Vec<u8>,
    /// Where it was given, for messages.
    origin: String,
}

impl Rule {
    /// A rule that is given by itself, and so is no comment even if it starts with `#`.
    pub fn new(text: &str, origin: &str) -> Self {
        let escape = if text.starts_with('#') { "\\" } else { "" };
        Self { text: format!("{escape}{text}").into(), origin: origin.into() }
    }

    pub fn read_file(file: &Path) -> Result<Vec<Self>> {
        let rule = |line: list::Line| Self {
            text: line.text,
            origin: format!("{}:{}", file.display(), line.number),
        };
        Ok(list::read(file)?.into_iter().map(rule).collect())
    }
}

#[derive(Default)]
pub struct Excludes {
    /// All rules, and those that start with a slash.
    matchers: Option<[Gitignore; 2]>,
    descriptions: Vec<String>,
}

impl Excludes {
    /// A later rule overrides an earlier one.
    pub fn new(rules: &[Rule]) -> Result<Self> {
        let mut builders = [GitignoreBuilder::new(""), GitignoreBuilder::new("")];
        let mut descriptions = Vec::new();
        for (number, rule) in rules.iter().enumerate() {
            let text = crate::text::encoding::utf8_or_legacy(&rule.text);
            descriptions.push(format!("'{text}' ({})", rule.origin));
            for line in spellings(&rule.text).iter().filter_map(|line| str::from_utf8(line).ok()) {
                let line = line.strip_prefix("./").map_or(line, |_| &line[1..]);
                let is_absolute = line.strip_prefix('!').unwrap_or(line).starts_with('/');
                for builder in &mut builders[..1 + usize::from(is_absolute)] {
                    // The matcher hands back a rule's file name, which here is the rule's number.
                    builder.add_line(Some(PathBuf::from(number.to_string())), line).map_err(|e| {
                        Error::Usage(format!("bad exclude rule {}: {e}", descriptions[number]))
                    })?;
                }
            }
        }
        let build =
            |at: usize| builders[at].build().map_err(|e| Error::Usage(format!("bad exclude rules: {e}")));
        let matchers = if rules.is_empty() { None } else { Some([build(0)?, build(1)?]) };
        Ok(Self { matchers, descriptions })
    }

    pub fn is_empty(&self) -> bool {
        self.matchers.is_none()
    }

    /// The rule that excludes `path`, of which `top` bytes name the source directory.
    pub fn rule_for(&self, path: &[u8], top: usize, is_dir: bool) -> Option<&str> {
        let verdicts =
            self.matchers.as_ref()?.iter().zip([&path[top..], path]).filter_map(|(matcher, path)| {
                let found = matcher.matched(path::as_path(path.strip_prefix(b"/").unwrap_or(path)), is_dir);
                let number: usize = found.inner()?.from()?.to_str()?.parse().ok()?;
                Some((number, matches!(found, Match::Ignore(_))))
            });
        verdicts.max().filter(|&(_, excludes)| excludes).map(|(number, _)| &*self.descriptions[number])
    }

    /// A source is not inside itself, so an anchored rule has to match its absolute path.
    pub fn rule_for_source(&self, location: &[u8], is_dir: bool) -> Option<&str> {
        let path = location.strip_suffix(b"/").unwrap_or(location);
        self.rule_for(Some(path).filter(|path| !path.is_empty())?, 0, is_dir)
    }
}
