//! Creates files from verified bytes. A file that fails never stays under its real name.

use super::Context;
use super::metadata::Given;
use super::place::{Draft, Found, Place};
use crate::base::{Event, Result, interrupt};
use crate::fs::xattr::Holder;
use crate::repo::{Extent, Extents, Item, Link, Reader};
use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn recipe_of(place: &Place) -> Link {
    if let Item::File(content) = place.entry.item { content.recipe } else { Link::default() }
}

/// What is at the place, and whether it has to be written. In a dry run, says so instead.
pub(super) fn examine(context: &Context, reader: &mut Reader, place: &Place) -> Result<(Found, bool)> {
    let found = place.examine(reader, context.options.overwrite)?;
    if found != Found::Same && context.options.dry_run {
        let action = if found == Found::Nothing { "restore" } else { "overwrite" };
        context.monitor.event(Event::Planned { action, path: &place.path(), reason: None });
    }
    Ok((found, found != Found::Same && !context.options.dry_run))
}

/// Restores files that together fit a window, reading each region once for all of them.
pub(super) fn small_files<'p>(
    context: &Context,
    places: impl Iterator<Item = &'p Place>,
) -> Vec<Result<Found>> {
    let mut reader = Reader::new(context.store);
    let (mut outcomes, mut planned, mut extents) = (Vec::new(), Vec::new(), Vec::new());
    for place in places {
        let first = extents.len();
        outcomes.push(examine(context, &mut reader, place).and_then(|(found, is_due)| {
            if is_due {
                extents.extend(reader.extents(recipe_of(place))?);
                planned.push((outcomes.len(), place, found, first..extents.len()));
            }
            Ok(found)
        }));
    }
    BUFFER.with_borrow_mut(|buffer| {
        let mut lost = reader.read_extents(&extents, buffer).into_iter().peekable();
        let mut rest = &buffer[..];
        for (index, place, found, range) in planned {
            let bytes;
            (bytes, rest) = rest.split_at(stored_size(&extents[range.clone()]));
            let failure = std::iter::from_fn(|| lost.next_if(|(at, _)| range.contains(at))).last();
            let written = failure.map_or_else(interrupt::check, |(_, e)| Err(e)).and_then(|()| {
                create(context, place, found == Found::Nothing, &extents[range], bytes)
                    .map_err(|e| place.describe("write", e))
            });
            outcomes[index] = written.map(|()| found);
        }
    });
    outcomes
}

fn stored_size(extents: &[Extent]) -> usize {
    extents.iter().filter(|extent| extent.hash().is_some()).map(|extent| extent.size() as usize).sum()
}

fn create(
    context: &Context,
    place: &Place,
    is_direct: bool,
    extents: &[Extent],
    bytes: &[u8],
) -> io::Result<()> {
    let (draft, given) = match &place.entry.item {
        Item::Symlink(target) => {
            let created = Draft::create(place, is_direct, |dir, name| dir.create_symlink(name, target))?;
            (created.0, Given { has_mode: true, may_have_acls: false, ..place.folder.given })
        }
        Item::Special(special) => (
            Draft::create(place, is_direct, |dir, name| dir.create_special(name, *special))?.0,
            place.folder.given,
        ),
        _ => {
            let (draft, file) = create_file(place, is_direct)?;
            write_extents(&file, 0, extents, bytes)?;
            return finish_file(
                context,
                place,
                draft,
                &file,
                matches!(extents.last(), Some(Extent::Hole(_))),
            );
        }
    };
    context.refusals.apply(Holder::Named(place.folder.dir()?, draft.name()), &place.entry.attrs, given);
    draft.keep(&place.entry.name)
}

/// The file stays private until it is complete.
pub(super) fn create_file(place: &Place, is_direct: bool) -> io::Result<(Draft, File)> {
    Draft::create(place, is_direct, |dir, name| dir.create_file(name, 0o600))
}

pub(super) fn finish_file(
    context: &Context,
    place: &Place,
    draft: Draft,
    file: &File,
    may_be_short: bool,
) -> io::Result<()> {
    if may_be_short {
        file.set_len(recipe_of(place).size)?;
    }
    context.refusals.apply(Holder::Open(file.as_fd()), &place.entry.attrs, place.folder.given);
    draft.keep(&place.entry.name)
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

/// Writes one window of a large file.
pub(super) fn window(
    context: &Context,
    place: &Place,
    file: &File,
    offset: u64,
    extents: &[Extent],
) -> Result<()> {
    BUFFER.with_borrow_mut(|buffer| match Reader::new(context.store).read_extents(extents, buffer).pop() {
        Some((_, e)) => Err(e),
        None => write_extents(file, offset, extents, buffer).map_err(|e| place.describe("write", e)),
    })
}

/// Restores one file of any size on the calling thread.
pub(super) fn alone(context: &Context, reader: &mut Reader, place: &Place) -> Result<()> {
    let failed = |e| place.describe("write", e);
    let Item::File(content) = place.entry.item else {
        return create(context, place, false, &[], &[]).map_err(failed);
    };
    let (draft, file) = create_file(place, false).map_err(failed)?;
    let (mut extents, mut offset) = (Extents::new(content.recipe), 0);
    while offset < content.size() {
        let next = reader.next_window(&mut extents)?;
        window(context, place, &file, offset, &next)?;
        offset += next.iter().map(Extent::size).sum::<u64>();
    }
    finish_file(context, place, draft, &file, true).map_err(failed)
}
