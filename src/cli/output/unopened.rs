//! Tells of the files that a search could not look inside.

use super::json::Object;
use crate::extract::UnopenedPart;
use crate::parsers::Reason;
use crate::text::escape::Escaped;
use crate::text::units::{show_count, show_number};
use std::collections::BTreeMap;

/// The warning names this many files. JSON has all.
const LISTED: usize = 20;

/// The reason as scripts know it.
fn code(reason: Reason) -> &'static str {
    match reason {
        Reason::Encrypted => "encrypted",
        Reason::Broken => "broken",
        Reason::NoText => "no_text",
        Reason::Unsupported => "unsupported",
        Reason::OverLimit => "limit",
    }
}

fn words(reason: Reason) -> &'static str {
    match reason {
        Reason::Encrypted => "encrypted",
        Reason::Broken => "broken",
        Reason::NoText => "without text",
        Reason::Unsupported => "unsupported",
        Reason::OverLimit => "over a limit",
    }
}

/// Adds a part to the object of its file.
pub fn with_part(mut object: Object, part: &UnopenedPart) -> Object {
    if let Some(member) = &part.member {
        object = object.bytes("member", member);
    }
    object.with("reason", code(part.why.reason)).with("detail", &part.why.detail)
}

/// One line on a part of the file that `label` names.
pub fn describe(label: &str, part: &UnopenedPart) -> String {
    let member = part.member.as_ref().map(|member| format!("{{{}}}", Escaped(member))).unwrap_or_default();
    format!("{label}{member}: {} ({})", words(part.why.reason), Escaped(part.why.detail.as_bytes()))
}

/// Gathers the unopened files for one warning.
#[derive(Default)]
pub struct UnopenedFiles {
    /// Each file counts for the reason of its first part.
    by_reason: BTreeMap<Reason, u64>,
    lines: Vec<String>,
    has_unlisted: bool,
}

impl UnopenedFiles {
    pub fn add(&mut self, label: &str, parts: &[UnopenedPart]) {
        let Some(first) = parts.first() else { return };
        *self.by_reason.entry(first.why.reason).or_default() += 1;
        if self.lines.len() == LISTED {
            self.has_unlisted = true;
            return;
        }
        let mut line = describe(label, first);
        if parts.len() > 1 {
            line += &format!(", and {}", show_count(parts.len() as u64 - 1, "more part"));
        }
        self.lines.push(line);
    }

    /// `None` if there were no such files.
    pub fn warning(&self) -> Option<String> {
        let total: u64 = self.by_reason.values().sum();
        if total == 0 {
            return None;
        }
        let mut counts = Vec::new();
        for (&reason, &count) in &self.by_reason {
            counts.push(format!("{} {}", show_number(count), words(reason)));
        }
        let files = show_count(total, "file");
        let mut text =
            format!("{files} could not be opened in full, and may hold more: {}", counts.join(", "));
        for line in &self.lines {
            text += &format!("\n  {line}");
        }
        if self.has_unlisted {
            text += "\n  --json names all of them";
        }
        Some(text)
    }
}
