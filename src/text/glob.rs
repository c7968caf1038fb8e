//! Selects stored paths by glob, one name at a time.
//!
//! A [`Position`] sums up all that the path so far means to the globs. So a walk knows when
//! nothing below a directory can match, and may reuse its work on a tree that it meets again in
//! the same position.
//!
//! A glob that starts with `/` is anchored at the root; any other may start at any depth. A match
//! on a directory covers what is in it, and a final `/` matches only directories.

use super::encoding::{spellings, utf8_or_legacy};
use super::path::as_path;
use crate::base::{Error, Result};
use globset::{GlobBuilder, GlobMatcher};
use ignore::types::Types;
use std::collections::BTreeSet;

/// What one name of a glob matches, or its end.
#[derive(Clone)]
enum GlobStep {
    /// `**`: any number of names.
    AnyDepth,
    Name {
        glob: GlobMatcher,
        /// The glob is in lower case, and is tried on the name in lower case.
        ignores_case: bool,
    },
    Literal(Vec<u8>),
    End {
        include: bool,
        only_dirs: bool,
    },
}

#[derive(Clone, Default)]
pub struct PathFilter {
    /// The steps of all globs, one glob after another.
    steps: Vec<GlobStep>,
    /// The first step of each glob.
    starts: Vec<u32>,
    /// Includes come first, and take this many steps.
    include_steps: u32,
    /// A match on a directory does not cover what is in it.
    is_exact: bool,
    /// Some glob ignores case.
    ignores_case: bool,
    /// Which files are selected, of those that no glob names itself.
    types: Option<Types>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Position {
    /// The steps that the next name is tried against.
    pending: Vec<u32>,
    /// Whether the path is selected, rather than only on the way to a possible match.
    pub is_selected: bool,
}

impl Position {
    /// Whether the globs have nothing more to say about what lies below.
    pub fn is_final(&self) -> bool {
        self.pending.is_empty()
    }
}

impl PathFilter {
    /// Selects what the globs name, and not what is inside it.
    pub fn naming(globs: &[String], ignores_case: bool) -> Result<Self> {
        let mut filter = Self { is_exact: true, ..Self::default() };
        for glob in globs {
            filter.add(glob, true, ignores_case)?;
        }
        Ok(Self { include_steps: filter.steps.len() as u32, ..filter })
    }

    /// Selects one stored path alone.
    pub fn only(path: &[u8]) -> Self {
        Self::only_these([path])
    }

    /// Selects some stored paths alone. There must be at least one.
    pub fn only_these<'a>(paths: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut filter = Self { is_exact: true, ..Self::default() };
        for path in paths {
            filter.starts.push(filter.steps.len() as u32);
            filter.steps.extend(super::path::components(path).map(|name| GlobStep::Literal(name.into())));
            filter.steps.push(GlobStep::End { include: true, only_dirs: false });
        }
        Self { include_steps: filter.steps.len() as u32, ..filter }
    }

    /// With no includes, everything is selected that is not excluded.
    pub fn new(includes: &[impl AsRef<str>], excludes: &[impl AsRef<str>]) -> Result<Self> {
        let mut filter = Self::default();
        for glob in includes {
            filter.add(glob.as_ref(), true, false)?;
        }
        filter.include_steps = filter.steps.len() as u32;
        for glob in excludes {
            filter.add(glob.as_ref(), false, false)?;
        }
        Ok(filter)
    }

    /// Globs as ripgrep takes them: a leading `!` excludes.
    pub fn from_globs(globs: &[String]) -> Result<Self> {
        Self::from_globs_and_types(globs, &[], None)
    }

    /// The same, with further globs that ignore case. A file that only lies in a selected directory
    /// has to pass `types` as well.
    pub fn from_globs_and_types(globs: &[String], any_case: &[String], types: Option<Types>) -> Result<Self> {
        let mut filter = Self::default();
        for include in [true, false] {
            for (globs, ignores_case) in [(globs, false), (any_case, true)] {
                for glob in globs.iter().filter(|glob| glob.starts_with('!') != include) {
                    filter.add(if include { glob } else { &glob[1..] }, include, ignores_case)?;
                }
            }
            if include {
                filter.include_steps = filter.steps.len() as u32;
            }
        }
        Ok(Self { types, ..filter })
    }

    fn add(&mut self, glob: &str, include: bool, ignores_case: bool) -> Result<()> {
        self.ignores_case |= ignores_case;
        if glob.is_empty() {
            return Err(Error::Usage("a glob is empty".into()));
        }
        for spelling in spellings(escape_plain_braces(glob).as_bytes()) {
            self.starts.push(self.steps.len() as u32);
            if !glob.starts_with('/') {
                self.steps.push(GlobStep::AnyDepth);
            }
            for name in String::from_utf8_lossy(&spelling).split('/').filter(|n| !matches!(*n, "" | ".")) {
                // The matcher's own folding knows only ASCII.
                let name = if ignores_case { &name.to_lowercase() } else { name };
                self.steps.push(match name {
                    "**" => GlobStep::AnyDepth,
                    _ => match GlobBuilder::new(name).backslash_escape(true).build() {
                        Ok(parsed) => GlobStep::Name { glob: parsed.compile_matcher(), ignores_case },
                        Err(e) => return Err(Error::Usage(format!("bad glob '{glob}': {}", e.kind()))),
                    },
                });
            }
            self.steps.push(GlobStep::End { include, only_dirs: glob.ends_with('/') });
        }
        Ok(())
    }

    fn has_wanted_type(&self, name: &[u8]) -> bool {
        self.types.as_ref().is_none_or(|types| !types.matched(as_path(name), false).is_ignore())
    }

    /// The position of `/`. `None` if it is excluded.
    pub fn root(&self) -> Option<Position> {
        self.restart(Position { pending: Vec::new(), is_selected: self.include_steps == 0 })
    }

    /// Lets anchored globs start at the directory of `position` as well.
    pub fn restart(&self, position: Position) -> Option<Position> {
        self.settle([&position.pending[..], &self.starts].concat(), position.is_selected, true)
    }

    /// The position of `name` in a directory. `None` if neither it nor anything in it is selected.
    pub fn step(&self, from: &Position, name: &[u8], is_dir: bool) -> Option<Position> {
        let is_covered = from.is_selected && !self.is_exact && (is_dir || self.has_wanted_type(name));
        if from.is_final() {
            return is_covered.then(|| from.clone());
        }
        let lower = self.ignores_case.then(|| utf8_or_legacy(name).to_lowercase());
        let lower = lower.as_ref().map_or(name, String::as_bytes);
        let advance = |&at: &u32| match &self.steps[at as usize] {
            GlobStep::AnyDepth => Some(at),
            GlobStep::Name { glob, ignores_case } => {
                glob.is_match(as_path(if *ignores_case { lower } else { name })).then_some(at + 1)
            }
            GlobStep::Literal(literal) => (literal == name).then_some(at + 1),
            GlobStep::End { .. } => None,
        };
        self.settle(from.pending.iter().filter_map(advance).collect(), is_covered, is_dir)
    }

    /// Follows `pending` past each `**`, applies the globs that have ended, and drops the steps that
    /// can change nothing further down.
    fn settle(&self, mut pending: Vec<u32>, mut is_selected: bool, is_dir: bool) -> Option<Position> {
        let mut next = 0;
        while let Some(&at) = pending.get(next) {
            next += 1;
            match self.steps[at as usize] {
                GlobStep::AnyDepth => pending.push(at + 1),
                GlobStep::End { only_dirs: true, .. } if !is_dir => {}
                GlobStep::End { include: true, .. } => is_selected = true,
                GlobStep::End { include: false, .. } => return None,
                GlobStep::Name { .. } | GlobStep::Literal(_) => {}
            }
        }
        pending.retain(|&at| {
            let is_done = is_selected && !self.is_exact && self.types.is_none() && at < self.include_steps;
            is_dir && !is_done && !matches!(self.steps[at as usize], GlobStep::End { .. })
        });
        pending.sort_unstable();
        pending.dedup();
        let may_match = pending.first().is_some_and(|&at| at < self.include_steps);
        (is_selected || may_match).then_some(Position { pending, is_selected })
    }

    /// The position of a whole path.
    pub fn position(&self, path: &[u8], is_dir: bool) -> Option<Position> {
        let mut names = super::path::components(path);
        let Some(last) = names.next_back() else { return self.root() };
        self.step(&names.try_fold(self.root()?, |at, name| self.step(&at, name, true))?, last, is_dir)
    }

    /// Whether the whole `path` of a file is selected.
    pub fn selects(&self, path: &[u8]) -> bool {
        self.position(path, false).is_some()
    }
}

/// Escapes the braces that hold no comma, so that `{A1-B2}` is a name and `*.{o,a}` a choice.
/// A choice that is never closed stays as it is, for the parser to refuse.
pub fn escape_plain_braces(glob: &str) -> String {
    struct Brace {
        at: usize,
        has_comma: bool,
    }
    let bytes = glob.as_bytes();
    let mut open: Vec<Brace> = Vec::new();
    let mut plain = BTreeSet::new();
    let mut at = 0;
    while at < bytes.len() {
        match bytes[at] {
            b'\\' => at += 1,
            b'[' => at = class_end(bytes, at).unwrap_or(at),
            b'{' => open.push(Brace { at, has_comma: false }),
            b',' => {
                if let Some(brace) = open.last_mut() {
                    brace.has_comma = true;
                }
            }
            b'}' => match open.pop() {
                Some(brace) if brace.has_comma => {}
                Some(brace) => plain.extend([brace.at, at]),
                None => _ = plain.insert(at),
            },
            _ => {}
        }
        at += 1;
    }
    plain.extend(open.iter().filter(|brace| !brace.has_comma).map(|brace| brace.at));
    let mut escaped = String::new();
    for (at, character) in glob.char_indices() {
        if plain.contains(&at) {
            escaped.push('\\');
        }
        escaped.push(character);
    }
    escaped
}

/// Where the class that opens at `start` closes. Its first member may be a `]`.
fn class_end(glob: &[u8], start: usize) -> Option<usize> {
    let is_negated = matches!(glob.get(start + 1), Some(b'!' | b'^'));
    let second_member = start + 2 + usize::from(is_negated);
    Some(second_member + memchr::memchr(b']', glob.get(second_member..)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_select_as_documented() {
        for (globs, path, selected) in [
            ("*.c", "/a/b.c", true),
            ("*.c", "/a/b.h", false),
            ("src", "/a/src/b/c", true),
            ("src/", "/a/src", false),
            ("a/*.c", "/x/a/b.c", true),
            ("a/*.c", "/x/a/y/b.c", false),
            ("/a/**/*.c", "/a/y/z/b.c", true),
            ("/a", "/x/a/b", false),
            ("*.py{}", "/a.py", false),
            ("*.py{}", "/a.py{}", true),
            ("{A1-B2}", "/{A1-B2}/x", true),
            ("{a,{b}}", "/{b}", true),
            ("{{a,b}}", "/{b}", true),
            ("[{]a}", "/{a}", true),
            ("\\{a,b}", "/{a,b}", true),
            ("a{", "/a{", true),
            ("*.{o,a}", "/x.a", true),
            ("!*.h", "/a/b.c", true),
            ("/a !b", "/a/b/c", false),
        ] {
            let globs: Vec<_> = globs.split(' ').map(String::from).collect();
            let filter = PathFilter::from_globs(&globs).unwrap();
            assert_eq!(filter.selects(path.as_bytes()), selected, "{globs:?} on {path}");
        }
    }

    #[test]
    fn an_anchored_glob_rules_out_other_directories() {
        let filter = PathFilter::from_globs(&["/a/b/*.c".into()]).unwrap();
        let root = filter.root().unwrap();
        assert!(filter.step(&root, b"a", true).is_some_and(|at| !at.is_selected));
        assert!(filter.step(&root, b"x", true).is_none());
    }
}
