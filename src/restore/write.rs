//! Creates files from verified bytes.

use super::RestoreContext;
use super::attrs::InitialAttrs;
use super::draft::{self, Draft, unnamed};
use super::place::{FilePlace, FoundThere};
use crate::base::memory::WRITE_SIZE;
use crate::base::{Event, Result, interrupt};
use crate::content::{FileWindow, Windows, read_extents, read_intact};
use crate::format::Item;
use crate::fs::xattr::Holder;
use crate::store::{Extent, Reader};
use std::cell::RefCell;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// A window of bytes. It is kept from task to task, since fresh memory is slow to touch.
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Whether the place has to be written, given what was `found` there. A dry run says so instead.
pub(super) fn is_due(context: &RestoreContext, place: &FilePlace, found: FoundThere) -> Result<bool> {
    if found == FoundThere::Same {
        return Ok(false);
    }
    if context.options.dry_run {
        place.folder.check_writable().map_err(|e| place.describe("write", e))?;
        let action = if found == FoundThere::Nothing { "restore" } else { "overwrite" };
        context.monitor.event(Event::Planned { action, path: &place.path().to_vec(), reason: None });
    }
    Ok(!context.options.dry_run)
}

/// Those files of a batch that are to be written, and all their extents.
#[derive(Default)]
struct BatchPlan {
    files: Vec<DueFile>,
    extents: Vec<Extent>,
}

impl BatchPlan {
    /// Looks at what is in `place`, and plans to write it if need be.
    fn add(
        &mut self,
        context: &RestoreContext,
        reader: &mut Reader,
        index: usize,
        place: &FilePlace,
    ) -> Result<FoundThere> {
        let found = place.examine(reader, context.options.overwrite)?;
        if is_due(context, place, found)? {
            let first = self.extents.len();
            self.extents.extend(reader.extents(place.recipe())?);
            self.files.push(DueFile { index, found, extents: first..self.extents.len() });
        }
        Ok(found)
    }
}

struct DueFile {
    /// Its index in the batch.
    index: usize,
    found: FoundThere,
    /// Its part of the batch's extents.
    extents: Range<usize>,
}

/// Restores files that together fit a window, reading each region once for all of them.
/// Gives an outcome for each, unless an error ends the whole restore.
pub(super) fn small_files(context: &RestoreContext, places: &[FilePlace]) -> Result<Vec<Result<FoundThere>>> {
    let mut reader = Reader::new(context.store);
    let mut outcomes = Vec::new();
    let mut plan = BatchPlan::default();
    for (index, place) in places.iter().enumerate() {
        match plan.add(context, &mut reader, index, place) {
            Err(e) if !e.affects_one_item() => return Err(e),
            outcome => outcomes.push(outcome),
        }
    }
    BUFFER.with_borrow_mut(|buffer| {
        let mut lost = read_extents(&mut reader, &plan.extents, buffer)?.into_iter().peekable();
        let mut rest = &buffer[..];
        for file in plan.files {
            interrupt::check()?;
            let place = &places[file.index];
            let extents = &plan.extents[file.extents.clone()];
            let bytes;
            (bytes, rest) = rest.split_at(stored_size(extents));
            while let Some(loss) = lost.next_if(|loss| file.extents.contains(&loss.index)) {
                outcomes[file.index] = Err(loss.error);
            }
            if outcomes[file.index].is_ok()
                && let Err(e) = create(context, place, file.found, extents, bytes)
            {
                outcomes[file.index] = Err(place.describe("write", e));
            }
        }
        Ok(outcomes)
    })
}

/// The size of `extents` without their holes.
fn stored_size(extents: &[Extent]) -> usize {
    extents.iter().filter(|extent| !extent.is_hole()).map(|extent| extent.size() as usize).sum()
}

/// Creates a small file of any kind, from the stored `bytes` of its `extents`.
fn create(
    context: &RestoreContext,
    place: &FilePlace,
    found: FoundThere,
    extents: &[Extent],
    bytes: &[u8],
) -> io::Result<()> {
    let mut initial = place.folder.initial;
    let (draft, ()) = match &place.entry.item {
        Item::Symlink(target) => {
            initial = InitialAttrs { has_mode: true, may_have_acls: false, ..initial };
            Draft::create(place, |dir, name| dir.create_symlink(name, target))?
        }
        Item::Special(special) => Draft::create(place, |dir, name| dir.create_special(name, *special))?,
        _ => return create_file(context, place, found, extents, bytes),
    };
    context.refused_attrs.apply(
        Holder::Named(place.folder.dir()?, draft.name()),
        &place.entry.attrs,
        initial,
    );
    draft.keep(&place.entry.name, found)
}

fn create_file(
    context: &RestoreContext,
    place: &FilePlace,
    found: FoundThere,
    extents: &[Extent],
    bytes: &[u8],
) -> io::Result<()> {
    let fill = |file: &File| {
        write_extents(file, 0, extents, bytes)?;
        complete(context, place, file, extents.last().is_some_and(Extent::is_hole))
    };
    let dir = place.folder.dir()?;
    let tries_unnamed = found == FoundThere::Nothing && !context.needs_drafts.load(Relaxed);
    if tries_unnamed && let Ok(file) = unnamed::create(dir) {
        fill(&file)?;
        match unnamed::keep(file, dir, &place.entry.name) {
            // The file system may be unable to name it. The draft below writes it again.
            Err(e) if e.kind() != ErrorKind::AlreadyExists => {}
            outcome => return outcome,
        }
    }
    let (draft, file) = Draft::create_file(place)?;
    fill(&file)?;
    draft::close(file)?;
    draft.keep(&place.entry.name, found)?;
    if tries_unnamed {
        // A draft worked where an unnamed file did not, so the file system lacks those.
        context.needs_drafts.store(true, Relaxed);
    }
    Ok(())
}

/// Gives a file its attributes, and its full size if it may end in a hole.
fn complete(context: &RestoreContext, place: &FilePlace, file: &File, may_be_short: bool) -> io::Result<()> {
    if may_be_short {
        file.set_len(place.recipe().size)?;
    }
    context.refused_attrs.apply(Holder::Open(file.as_fd()), &place.entry.attrs, place.folder.initial);
    Ok(())
}

/// Writes the stored `bytes` of `extents` from `offset` on, and leaves holes unwritten.
fn write_extents(file: &File, mut offset: u64, extents: &[Extent], mut bytes: &[u8]) -> io::Result<()> {
    for run in extents.split_inclusive(Extent::is_hole) {
        let data;
        (data, bytes) = bytes.split_at(stored_size(run));
        for (start, piece) in (offset..).step_by(WRITE_SIZE).zip(data.chunks(WRITE_SIZE)) {
            file.write_all_at(piece, start)?;
        }
        offset += run.iter().map(Extent::size).sum::<u64>();
    }
    Ok(())
}

/// A file that is written one window at a time, by any threads.
pub(super) struct LargeFile {
    place: FilePlace,
    found: FoundThere,
    file: File,
    draft: Draft,
}

impl LargeFile {
    pub fn create(place: &FilePlace, found: FoundThere) -> Result<Self> {
        let (draft, file) = Draft::create_file(place).map_err(|e| place.describe("create", e))?;
        Ok(Self { place: place.clone(), found, file, draft })
    }

    pub fn write_window(&self, context: &RestoreContext, window: &FileWindow) -> Result<()> {
        BUFFER.with_borrow_mut(|buffer| {
            read_intact(&mut Reader::new(context.store), &window.extents, buffer)?;
            write_extents(&self.file, window.offset, &window.extents, buffer)
                .map_err(|e| self.place.describe("write", e))
        })
    }

    pub fn finish(self, context: &RestoreContext) -> Result<FoundThere> {
        let Self { place, found, file, draft } = self;
        let failed = |e| place.describe("write", e);
        complete(context, &place, &file, true).map_err(failed)?;
        draft::close(file).map_err(failed)?;
        draft.keep(&place.entry.name, found).map_err(failed)?;
        Ok(found)
    }
}

/// Restores one file of any size on the calling thread.
pub(super) fn alone(
    context: &RestoreContext,
    reader: &mut Reader,
    place: &FilePlace,
    found: FoundThere,
) -> Result<()> {
    let Item::File(content) = place.entry.item else {
        return create(context, place, found, &[], &[]).map_err(|e| place.describe("write", e));
    };
    let file = LargeFile::create(place, found)?;
    let mut windows = Windows::new(content.recipe);
    while let Some(window) = windows.next(reader)? {
        interrupt::check()?;
        file.write_window(context, &window)?;
    }
    file.finish(context).map(drop)
}
