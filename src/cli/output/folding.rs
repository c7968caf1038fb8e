//! Shortens a search's lines for a person: each is shown once for all versions of its path, and a
//! binary file gets a single line.
//!
//! The versions of a path come one after another. Their *passages*, each a result with its context,
//! are gathered until the path ends. Those that the same versions hold are then printed together,
//! under the dates of those versions. When the memory is full, what there is gets printed early, so a
//! line may appear again, but none is lost.

use super::lines::{LineStyle, matched_text};
use super::printer::Printer;
use crate::base::{Error, Result};
use crate::extract::{TextName, UnopenedPart};
use crate::format::Item;
use crate::search::{Occurrence, ResultLine, ResultSink};
use crate::walk::versions::Version;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

/// About what the lists and maps take for each passage, besides its lines.
const PASSAGE_OVERHEAD: usize = 384;

#[derive(Clone, Copy)]
pub struct Folding {
    pub joins_versions: bool,
    pub hides_binary: bool,
    /// The lines of context after a result.
    pub after: u64,
    /// In bytes.
    pub room: usize,
}

impl Folding {
    /// Prints what `search` gives to its sink, even if it then fails.
    pub fn print<T>(
        self,
        printer: &mut Printer,
        search: impl FnOnce(&mut dyn ResultSink) -> Result<T>,
    ) -> Result<T> {
        let mut folder =
            LineFolder { folding: self, printer, path: PathLines::default(), text: TextLines::default() };
        let outcome = search(&mut folder);
        let printed = folder.end_text().and_then(|()| folder.print_path());
        let value = outcome?;
        printed.map(|()| value)
    }
}

struct KeptLine {
    text_name: Rc<TextName>,
    number: u64,
    offset: u64,
    text: Vec<u8>,
    is_partial: bool,
    is_context: bool,
    matches: Vec<Occurrence>,
    continued: Option<usize>,
}

impl KeptLine {
    fn heap_size(&self) -> usize {
        size_of::<Self>() + self.text.len() + size_of_val(&*self.matches)
    }

    fn line(&self) -> ResultLine<'_> {
        let Self { number, offset, is_partial, is_context, continued, .. } = *self;
        let Self { text_name, text, matches, .. } = self;
        ResultLine { text_name, number, offset, text, is_partial, is_context, matches, continued }
    }
}

enum Passage {
    /// A result and its context.
    Lines(Vec<KeptLine>),
    /// All results of a binary text. The first is at `offset`.
    Binary { text_name: Rc<TextName>, results: u64, offset: u64 },
}

impl Passage {
    fn heap_size(&self) -> usize {
        match self {
            Self::Lines(lines) => PASSAGE_OVERHEAD + lines.iter().map(KeptLine::heap_size).sum::<usize>(),
            Self::Binary { .. } => PASSAGE_OVERHEAD,
        }
    }

    /// Equal for passages that read the same, wherever in their text they are.
    fn fingerprint(&self) -> blake3::Hash {
        let mut hasher = blake3::Hasher::new();
        let mut add = |name: &TextName, text: Option<&[u8]>| {
            let TextName { member, section, is_source, .. } = name;
            hasher.update(format!("{:?}", (member, section, is_source, text.map(<[u8]>::len))).as_bytes());
            hasher.update(text.unwrap_or_default());
        };
        match self {
            Self::Lines(lines) => {
                for line in lines {
                    add(&line.text_name, Some(&line.text));
                }
            }
            Self::Binary { text_name, .. } => add(text_name, None),
        }
        hasher.finalize()
    }
}

/// Neighbours among the versions of a path, by index.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct VersionRun {
    first: usize,
    last: usize,
}

#[derive(PartialEq, Eq, Hash)]
struct PassageKey {
    fingerprint: blake3::Hash,
    /// How many equal passages come before it in its version.
    repeat: usize,
}

struct PathVersion {
    item: Item,
    snapshots: Vec<u32>,
}

/// A passage, and the versions that hold it.
struct SharedPassage {
    /// As the version with the newest snapshot has it, since that is the one which the heading names.
    passage: Passage,
    newest_snapshot: u32,
    /// Its place among the passages of that version.
    place: usize,
    versions: Vec<VersionRun>,
}

/// What has been gathered of one path.
#[derive(Default)]
struct PathLines {
    path: Vec<u8>,
    /// The last is the current one.
    versions: Vec<PathVersion>,
    passages: HashMap<PassageKey, SharedPassage>,
    /// How often the current version has had each fingerprint.
    repeats: HashMap<blake3::Hash, usize>,
    added: usize,
    heap_size: usize,
}

impl PathLines {
    fn add(&mut self, passage: Passage) {
        let version = self.versions.len() - 1;
        let newest_snapshot = self.versions[version].snapshots.last().copied().unwrap_or_default();
        let fingerprint = passage.fingerprint();
        let repeats = self.repeats.entry(fingerprint).or_default();
        let key = PassageKey { fingerprint, repeat: *repeats };
        *repeats += 1;
        self.added += 1;
        let place = self.added;
        let run = VersionRun { first: version, last: version };
        let Some(known) = self.passages.get_mut(&key) else {
            self.heap_size += passage.heap_size();
            self.passages.insert(key, SharedPassage { passage, newest_snapshot, place, versions: vec![run] });
            return;
        };
        match known.versions.last_mut() {
            Some(previous) if previous.last + 1 == version => previous.last = version,
            _ => {
                self.heap_size += size_of_val(&run);
                known.versions.push(run);
            }
        }
        if newest_snapshot > known.newest_snapshot {
            known.passage = passage;
            known.newest_snapshot = newest_snapshot;
            known.place = place;
        }
    }

    /// Prints the passages, those of the oldest versions first, and forgets them.
    fn print(&mut self, printer: &mut Printer) -> Result<()> {
        let mut groups: BTreeMap<Vec<VersionRun>, Vec<SharedPassage>> = BTreeMap::new();
        for shared in std::mem::take(&mut self.passages).into_values() {
            groups.entry(shared.versions.clone()).or_default().push(shared);
        }
        self.repeats.clear();
        self.heap_size = 0;
        for (runs, mut group) in groups {
            let mut snapshots = Vec::new();
            for run in &runs {
                for version in &self.versions[run.first..=run.last] {
                    snapshots.extend(&version.snapshots);
                }
            }
            snapshots.sort_unstable();
            let item = &self.versions[runs[0].first].item;
            printer.begin(&Version { path: &self.path, item, snapshots: &snapshots })?;
            group.sort_unstable_by_key(|shared| shared.place);
            for shared in &group {
                match &shared.passage {
                    Passage::Lines(lines) => {
                        for kept in lines {
                            printer.line(&kept.line())?;
                        }
                    }
                    Passage::Binary { text_name, results, offset } => {
                        printer.binary(text_name, *results, *offset)?;
                    }
                }
            }
            printer.end()?;
        }
        Ok(())
    }
}

/// The lines of the current text. They wait, because a later one may show that it is binary.
#[derive(Default)]
struct TextLines {
    name: Rc<TextName>,
    passages: Vec<Vec<KeptLine>>,
    heap_size: usize,
    last_line: u64,
    /// The number of the result in the last passage, if that has one yet.
    open_result: Option<u64>,
    results: u64,
    first_offset: u64,
    is_binary: bool,
}

/// Text has no NUL. Nor does it have both stray control bytes and bytes that are not UTF-8.
fn looks_binary(text: &[u8]) -> bool {
    let is_stray = |byte: &u8| matches!(byte, 0x01..=0x06 | 0x0e..=0x1a | 0x1c..=0x1f);
    text.contains(&0) || (text.iter().any(is_stray) && str::from_utf8(text).is_err())
}

/// Whether what would be shown of a line is binary.
fn shows_binary(style: &LineStyle, line: &ResultLine) -> bool {
    let decoded = style.decode(line);
    let line = &decoded.as_ref().map_or(*line, |decoded| decoded.in_place_of(line));
    if style.only_matching && !line.matches.is_empty() {
        return line.matches.iter().any(|found| looks_binary(matched_text(line, found)));
    }
    looks_binary(line.text)
}

struct LineFolder<'a, 'p> {
    folding: Folding,
    printer: &'a mut Printer<'p>,
    path: PathLines,
    text: TextLines,
}

impl LineFolder<'_, '_> {
    fn keep(&mut self, line: &ResultLine) {
        let text = &mut self.text;
        let goes_on = match text.open_result {
            Some(result) => {
                line.continued.is_some() || (line.is_context && line.number - result <= self.folding.after)
            }
            None => true,
        };
        let ResultLine { number, offset, is_partial, is_context, continued, .. } = *line;
        let kept = KeptLine {
            text_name: text.name.clone(),
            number,
            offset,
            text: line.text.into(),
            is_partial,
            is_context,
            matches: line.matches.into(),
            continued,
        };
        text.heap_size += kept.heap_size();
        match text.passages.last_mut() {
            Some(passage) if goes_on => passage.push(kept),
            _ => {
                text.heap_size += PASSAGE_OVERHEAD;
                text.passages.push(vec![kept]);
                text.open_result = None;
            }
        }
        if !is_context {
            text.open_result = Some(number);
        }
    }

    /// Adds the lines that wait to those of the path.
    fn release_lines(&mut self) -> Result<()> {
        for lines in std::mem::take(&mut self.text.passages) {
            self.path.add(Passage::Lines(lines));
        }
        self.text.heap_size = 0;
        if self.path.heap_size > self.folding.room / 4 * 3 { self.print_path() } else { Ok(()) }
    }

    fn end_text(&mut self) -> Result<()> {
        if self.text.is_binary {
            let TextLines { results, first_offset: offset, .. } = self.text;
            self.path.add(Passage::Binary { text_name: self.text.name.clone(), results, offset });
        }
        self.release_lines()?;
        self.text = TextLines::default();
        Ok(())
    }

    fn print_path(&mut self) -> Result<()> {
        self.path.print(self.printer)
    }
}

impl ResultSink for LineFolder<'_, '_> {
    fn begin(&mut self, version: &Version) -> Result<()> {
        if version.path != self.path.path || !self.folding.joins_versions {
            self.print_path()?;
            self.path = PathLines { path: version.path.into(), ..PathLines::default() };
        }
        self.path
            .versions
            .push(PathVersion { item: version.item.clone(), snapshots: version.snapshots.into() });
        self.path.repeats.clear();
        Ok(())
    }

    fn line(&mut self, line: &ResultLine) -> Result<()> {
        let name = line.text_name;
        if *name != *self.text.name {
            if name.number != self.text.name.number || name.form != self.text.name.form {
                self.end_text()?;
            }
            self.text.name = Rc::new(name.clone());
        }
        let text = &mut self.text;
        let is_new = std::mem::replace(&mut text.last_line, line.number) != line.number;
        if is_new && line.is_result() {
            if text.results == 0 {
                text.first_offset = line.matches.first().map_or(line.offset, |found| found.offset);
            }
            text.results += 1;
        }
        // A line with very many matches comes again, but only those matches are new.
        if text.is_binary || (!is_new && !self.printer.style.only_matching) {
            return Ok(());
        }
        if self.folding.hides_binary && shows_binary(&self.printer.style, line) {
            text.is_binary = true;
            text.passages.clear();
            return Ok(());
        }
        self.keep(line);
        if self.text.heap_size > self.folding.room / 4 { self.release_lines() } else { Ok(()) }
    }

    fn end(&mut self) -> Result<()> {
        self.end_text()
    }

    fn unopened(&mut self, version: &Version, parts: &[UnopenedPart]) -> Result<()> {
        self.printer.unopened(version, parts)
    }

    fn fail(&mut self, version: &Version, error: &Error) -> Result<()> {
        self.print_path()?;
        self.printer.fail(version, error)
    }
}
