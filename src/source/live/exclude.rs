//! Exclude rules, with gitignore's meaning and each source directory as the top.
//!
//! `/dev` is tried both from the top of a source and from the root of the machine. `./dev` means
//! only the first, and `//dev` only the second. Nothing but a leading `~/` is expanded.

use crate::base::{Error, Result};
use crate::text::encoding::{spellings, utf8_or_legacy};
use crate::text::{glob::escape_plain_braces, list, path};
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const WILDCARDS: [char; 4] = ['*', '?', '[', '{'];

/// Where a rule starts to match.
#[derive(Clone, Copy, PartialEq)]
enum RuleAnchor {
    Source,
    Root,
    Both,
}

/// A rule as the user gave it.
pub struct ExcludeRule {
    text: String,
    /// Where it was given, for messages.
    origin: String,
}

impl ExcludeRule {
    /// A rule that is given by itself, and so is no comment even if it starts with `#`.
    pub fn new(text: &str, origin: &str) -> Self {
        Self { text: text.into(), origin: origin.into() }
    }

    pub fn read_file(file: &Path) -> Result<Vec<Self>> {
        let mut rules = Vec::new();
        for line in list::read(file)? {
            if !line.text.starts_with(b"#") {
                let origin = format!("{}:{}", file.display(), line.number);
                rules.push(Self { text: utf8_or_legacy(&line.text).into(), origin });
            }
        }
        Ok(rules)
    }

    /// With `is_in_root`, the rule was typed in the root directory.
    fn parse(&self, is_in_root: bool) -> Result<ExcludePattern> {
        let description = format!("'{}' ({})", self.text, self.origin);
        let typed = self.text.strip_prefix('!').unwrap_or(&self.text);
        let (anchor, glob) = if typed.starts_with("//") {
            (RuleAnchor::Root, typed[1..].to_string())
        } else if typed.starts_with("./") {
            // From the root directory, `./home/me/junk` is also how one types that absolute path.
            (if is_in_root { RuleAnchor::Both } else { RuleAnchor::Source }, typed[1..].to_string())
        } else if let Some(rest) = typed.strip_prefix("~/") {
            let Some(home) = std::env::home_dir() else {
                return Err(Error::Usage(format!(
                    "bad exclude rule {description}: there is no home directory"
                )));
            };
            let home = globset::escape(&home.to_string_lossy()).replace('\\', r"\\");
            (RuleAnchor::Both, format!("{}/{}", home.trim_end_matches('/'), rest.trim_start_matches('/')))
        } else if self.text.starts_with('#') {
            (RuleAnchor::Source, format!("\\{typed}"))
        } else {
            (if typed.starts_with('/') { RuleAnchor::Both } else { RuleAnchor::Source }, typed.to_string())
        };
        Ok(ExcludePattern {
            description,
            glob,
            anchor,
            has_two_meanings: anchor == RuleAnchor::Both && !typed.starts_with("./"),
            keeps: self.text.starts_with('!'),
            has_matched: AtomicBool::new(false),
        })
    }
}

/// A rule as it is applied. It is displayed as it was typed, with its origin.
pub struct ExcludePattern {
    description: String,
    /// In gitignore's syntax, without a leading `!`.
    glob: String,
    anchor: RuleAnchor,
    has_two_meanings: bool,
    /// It began with `!`, and so takes back what earlier rules exclude.
    keeps: bool,
    has_matched: AtomicBool,
}

impl fmt::Display for ExcludePattern {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.description)
    }
}

impl ExcludePattern {
    /// Whether the user may have meant a path of this machine, and not `inside` a source.
    fn names_real_path(&self, inside: &[u8]) -> bool {
        let names = self.glob.trim_end().split('/').filter(|name| !name.is_empty());
        let literal: PathBuf = names.take_while(|name| !name.contains(WILDCARDS)).collect();
        let exists = |path: &Path| Path::new("/").join(path).symlink_metadata().is_ok();
        if literal.as_os_str().is_empty() {
            // `/{dev,proc}` names paths, and `/*` does not.
            return self.glob.starts_with("/{") && exists(path::as_path(inside));
        }
        exists(&literal)
    }

    /// Whether it starts with `$NAME/` or `${NAME}/`.
    fn starts_with_variable(&self) -> bool {
        let Some((first, _)) = self.glob.split_once('/') else { return false };
        let Some(name) = first.strip_prefix('$') else { return false };
        let braced = name.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        // Lists for Windows disks name folders such as `$SysReset/`, which few disks have.
        if braced.is_none() && name.contains(char::is_uppercase) && name.contains(char::is_lowercase) {
            return false;
        }
        let name = braced.unwrap_or(name);
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    }

    fn advice_if_unused(&self) -> String {
        let glob = self.glob.trim_end().trim_end_matches('/');
        if self.starts_with_variable() {
            "; variables are not expanded, so write ~/ for the home directory, or spell the path out".into()
        } else if glob.starts_with(char::is_whitespace) {
            "; the space in front is part of the rule".into()
        } else if glob.contains('/') && !glob.starts_with('/') && !glob.starts_with("**/") {
            format!("; with a slash in it, it starts at the top of a source, and '**/{glob}' at any depth")
        } else {
            String::new()
        }
    }
}

/// Why a path is left out.
pub struct Exclusion<'a> {
    pub pattern: &'a ExcludePattern,
    /// The place of the rule among all.
    pub number: usize,
    /// The rule matches only from the top of the source, and could be read as an absolute path.
    has_other_meaning: bool,
}

impl Exclusion<'_> {
    /// If the rule may not have been meant for `inside`, a path from the top of a source: how to
    /// spell each meaning.
    pub fn doubt(&self, inside: &[u8]) -> Option<String> {
        let glob = &self.pattern.glob;
        if !self.has_other_meaning || !self.pattern.names_real_path(inside) {
            return None;
        }
        Some(format!("write '/{glob}' for the absolute path alone, or '.{glob}' for the top of each source"))
    }
}

/// A rule that is anchored at both places is in both matchers.
struct RuleMatchers {
    from_source: Gitignore,
    from_root: Gitignore,
}

/// All the rules of one backup.
#[derive(Default)]
pub struct Excludes {
    /// `None` if there are no rules.
    matchers: Option<RuleMatchers>,
    patterns: Vec<ExcludePattern>,
}

impl Excludes {
    /// A later rule overrides an earlier one.
    pub fn new(rules: &[ExcludeRule]) -> Result<Self> {
        Self::compile(rules, std::env::current_dir().is_ok_and(|dir| dir == Path::new("/")))
    }

    /// The reverse of [`Self::portable_patterns`].
    pub fn from_portable(patterns: &[String]) -> Result<Self> {
        let rules: Vec<_> = patterns.iter().map(|text| ExcludeRule::new(text, "the snapshot")).collect();
        Self::compile(&rules, false)
    }

    /// The rules in `files`, and then `globs`.
    pub fn from_flags(files: &[PathBuf], globs: &[String]) -> Result<Self> {
        let mut rules = Vec::new();
        for file in files {
            rules.extend(ExcludeRule::read_file(file)?);
        }
        for glob in globs {
            rules.push(ExcludeRule::new(glob, "--exclude"));
        }
        Self::new(&rules)
    }

    fn compile(rules: &[ExcludeRule], is_in_root: bool) -> Result<Self> {
        if rules.is_empty() {
            return Ok(Self::default());
        }
        let patterns = rules.iter().map(|rule| rule.parse(is_in_root)).collect::<Result<Vec<_>>>()?;
        let from_source = build_matcher(&patterns, RuleAnchor::Source)?;
        let from_root = build_matcher(&patterns, RuleAnchor::Root)?;
        Ok(Self { matchers: Some(RuleMatchers { from_source, from_root }), patterns })
    }

    pub fn is_empty(&self) -> bool {
        self.matchers.is_none()
    }

    /// The rules as a snapshot records them, with `~/` expanded and each anchor spelled out.
    pub fn portable_patterns(&self) -> Vec<String> {
        let mut texts = Vec::new();
        for pattern in &self.patterns {
            let sign = if pattern.keeps { "!" } else { "" };
            let anchor = match pattern.anchor {
                RuleAnchor::Root => "/",
                RuleAnchor::Source if pattern.glob.starts_with('/') => ".",
                _ => "",
            };
            texts.push(format!("{sign}{anchor}{}", pattern.glob));
        }
        texts
    }

    /// The rule that excludes `path`, of which `top` bytes name the source directory.
    pub fn rule_for(&self, path: &[u8], top: usize, is_dir: bool) -> Option<Exclusion<'_>> {
        let matchers = self.matchers.as_ref()?;
        let from_source = last_match(&matchers.from_source, &path[top..], is_dir);
        let from_root = last_match(&matchers.from_root, path, is_dir);
        let number = from_source.max(from_root)?;
        let pattern = &self.patterns[number];
        pattern.has_matched.store(true, Relaxed);
        let has_other_meaning = pattern.has_two_meanings && from_root != Some(number);
        (!pattern.keeps).then_some(Exclusion { pattern, number, has_other_meaning })
    }

    /// A source is not inside itself, so an anchored rule has to match its absolute path.
    pub fn rule_for_source(&self, location: &[u8], is_dir: bool) -> Option<&ExcludePattern> {
        let path = location.strip_suffix(b"/").unwrap_or(location);
        if path.is_empty() {
            return None;
        }
        let exclusion = self.rule_for(path, 0, is_dir)?;
        let is_for_top_only =
            exclusion.pattern.anchor == RuleAnchor::Source && exclusion.pattern.glob.starts_with('/');
        (!is_for_top_only).then_some(exclusion.pattern)
    }

    /// A message for each rule that has decided about no path so far. Many a good rule has nothing to
    /// match, so a real backup names only those that look like a mistake.
    pub fn unused(&self, dry_run: bool) -> Vec<String> {
        let mut messages = Vec::new();
        for pattern in &self.patterns {
            if !pattern.has_matched.load(Relaxed) && (dry_run || pattern.starts_with_variable()) {
                let advice = pattern.advice_if_unused();
                messages.push(format!(
                    "the rule {pattern} matched nothing, or only what another rule covers{advice}"
                ));
            }
        }
        messages
    }
}

/// The matcher of the patterns that start at `anchor`.
fn build_matcher(patterns: &[ExcludePattern], anchor: RuleAnchor) -> Result<Gitignore> {
    let mut builder = GitignoreBuilder::new("");
    for (number, pattern) in patterns.iter().enumerate() {
        if pattern.anchor != anchor && pattern.anchor != RuleAnchor::Both {
            continue;
        }
        let sign = if pattern.keeps { "!" } else { "" };
        let line = format!("{sign}{}", escape_plain_braces(&pattern.glob));
        for spelling in spellings(line.as_bytes()) {
            // The matcher hands back a rule's file name, which here is the rule's number.
            builder
                .add_line(Some(PathBuf::from(number.to_string())), &String::from_utf8_lossy(&spelling))
                .map_err(|e| Error::Usage(format!("bad exclude rule {pattern}: {e}")))?;
        }
    }
    builder.build().map_err(|e| Error::Usage(format!("bad exclude rules: {e}")))
}

/// The number of the last rule that matches.
fn last_match(matcher: &Gitignore, path: &[u8], is_dir: bool) -> Option<usize> {
    let found = matcher.matched(path::as_path(path.strip_prefix(b"/").unwrap_or(path)), is_dir);
    found.inner()?.from()?.to_str()?.parse().ok()
}
