//! Creates files from verified bytes.

use super::Context;
use super::draft::{self, Draft, unnamed};
use super::metadata::Given;
use super::place::{Found, Place};
use crate::base::{Event, Result, interrupt};
use crate::content::{Window, Windows, read_extents, read_intact};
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
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Whether the place has to be written, given what was `found` there. A dry run says so instead.
pub(super) fn is_due(context: &Context, place: &Place, found: Found) -> Result<bool> {
    if found == Found::Same {
        return Ok(false);
    }
    if context.options.dry_run {
        place.folder.check_writable().map_err(|e| place.describe("write", e))?;
        let action = if found == Found::Nothing { "restore" } else { "overwrite" };
        context.monitor.event(Event::Planned { action, path: &place.path().to_vec(), reason: None });
    }
    Ok(!context.options.dry_run)
}

/// A small file that is to be written.
struct Due {
    /// Its index in the batch.
    index: usize,
    found: Found,
    /// Its part of the batch's extents.
    extents: Range<usize>,
}

/// Restores files that together fit a window, reading each region once for all of them.
/// Gives an outcome for each, unless an error ends the whole restore.
pub(super) fn small_files(context: &Context, places: &[Place]) -> Result<Vec<Result<Found>>> {
    let mut reader = Reader::new(context.store);
    let (mut outcomes, mut due, mut extents) = (Vec::new(), Vec::new(), Vec::new());
    for (index, place) in places.iter().enumerate() {
        let outcome = place.examine(&mut reader, context.options.overwrite).and_then(|found| {
            if is_due(context, place, found)? {
                let first = extents.len();
                extents.extend(reader.extents(place.recipe())?);
                due.push(Due { index, found, extents: first..extents.len() });
            }
            Ok(found)
        });
        match outcome {
            Err(e) if !e.is_local() => return Err(e),
            outcome => outcomes.push(outcome),
        }
    }
    BUFFER.with_borrow_mut(|buffer| {
        let mut lost = read_extents(&mut reader, &extents, buffer)?.into_iter().peekable();
        let mut rest = &buffer[..];
        for file in due {
            interrupt::check()?;
            let (place, own) = (&places[file.index], &extents[file.extents.clone()]);
            let bytes;
            (bytes, rest) = rest.split_at(stored_size(own));
            while let Some(loss) = lost.next_if(|loss| file.extents.contains(&loss.index)) {
                outcomes[file.index] = Err(loss.error);
            }
            if outcomes[file.index].is_ok()
                && let Err(e) = create(context, place, file.found, own, bytes)
            {
                outcomes[file.index] = Err(place.describe("write", e));
            }
        }
        Ok(outcomes)
    })
}

fn stored_size(extents: &[Extent]) -> usize {
    extents.iter().filter(|extent| extent.hash().is_some()).map(|extent| extent.size() as usize).sum()
}

fn create(
    context: &Context,
    place: &Place,
    found: Found,
    extents: &[Extent],
    bytes: &[u8],
) -> io::Result<()> {
    let mut given = place.folder.given;
    let (draft, ()) = match &place.entry.item {
        Item::Symlink(target) => {
            given = Given { has_mode: true, may_have_acls: false, ..given };
            Draft::create(place, |dir, name| dir.create_symlink(name, target))?
        }
        Item::Special(special) => Draft::create(place, |dir, name| dir.create_special(name, *special))?,
        _ => return create_file(context, place, found, extents, bytes),
    };
    context.refusals.apply(Holder::Named(place.folder.dir()?, draft.name()), &place.entry.attrs, given);
    draft.keep(&place.entry.name, found)
}

fn create_file(
    context: &Context,
    place: &Place,
    found: Found,
    extents: &[Extent],
    bytes: &[u8],
) -> io::Result<()> {
    let fill = |file: &File| {
        write_extents(file, 0, extents, bytes)?;
        complete(context, place, file, matches!(extents.last(), Some(Extent::Hole(_))))
    };
    let dir = place.folder.dir()?;
    let tries_unnamed = found == Found::Nothing && !context.needs_drafts.load(Relaxed);
    if tries_unnamed && let Ok(file) = unnamed::create(dir) {
        fill(&file)?;
        match unnamed::keep(file, dir, &place.entry.name) {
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
fn complete(context: &Context, place: &Place, file: &File, may_be_short: bool) -> io::Result<()> {
    if may_be_short {
        file.set_len(place.recipe().size)?;
    }
    context.refusals.apply(Holder::Open(file.as_fd()), &place.entry.attrs, place.folder.given);
    Ok(())
}

/// Writes the stored `bytes` of `extents` from `offset` on, and leaves holes unwritten.
fn write_extents(file: &File, mut offset: u64, extents: &[Extent], mut bytes: &[u8]) -> io::Result<()> {
    for run in extents.split_inclusive(|extent| matches!(extent, Extent::Hole(_))) {
        let data;
        (data, bytes) = bytes.split_at(stored_size(run));
        file.write_all_at(data, offset)?;
        offset += run.iter().map(Extent::size).sum::<u64>();
    }
    Ok(())
}

/// A file that is written one window at a time, by any threads.
pub(super) struct LargeFile {
    place: Place,
    found: Found,
    file: File,
    draft: Draft,
}

impl LargeFile {
    pub fn create(place: &Place, found: Found) -> Result<Self> {
        let (draft, file) = Draft::create_file(place).map_err(|e| place.describe("create", e))?;
        Ok(Self { place: place.clone(), found, file, draft })
    }

    pub fn write_window(&self, context: &Context, window: &Window) -> Result<()> {
        BUFFER.with_borrow_mut(|buffer| {
            read_intact(&mut Reader::new(context.store), &window.extents, buffer)?;
            write_extents(&self.file, window.offset, &window.extents, buffer)
                .map_err(|e| self.place.describe("write", e))
        })
    }

    pub fn finish(self, context: &Context) -> Result<Found> {
        let Self { place, found, file, draft } = self;
        let failed = |e| place.describe("write", e);
        complete(context, &place, &file, true).map_err(failed)?;
        draft::close(file).map_err(failed)?;
        draft.keep(&place.entry.name, found).map_err(failed)?;
        Ok(found)
    }
}

/// Restores one file of any size on the calling thread.
pub(super) fn alone(context: &Context, reader: &mut Reader, place: &Place, found: Found) -> Result<()> {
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
