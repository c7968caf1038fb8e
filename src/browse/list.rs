//! Lists what a snapshot holds at a path.

use crate::base::{Error, Result};
use crate::store::Reader;
use crate::text::glob::PathFilter;
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;
use crate::walk::snapshot::{Encounter, SnapshotWalk};

pub trait ListVisitor {
    fn visit(&mut self, reader: &mut Reader, path: &SharedPath, entry: &Entry) -> Result<()>;
    /// Receives a directory that cannot be listed in full.
    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()>;
}

pub struct List<'a, 's, V> {
    pub reader: &'a mut Reader<'s>,
    pub filter: &'a PathFilter,
    pub is_recursive: bool,
    pub visitor: &'a mut V,
}

impl<V: ListVisitor> List<'_, '_, V> {
    /// Visits what the filter selects in `top`, or `top` itself if it is no directory.
    pub fn run(self, path: &[u8], top: &Entry) -> Result<()> {
        let Self { reader, filter, is_recursive, visitor } = self;
        let Some(position) = filter.position(path, top.item.is_dir()) else { return Ok(()) };
        if !top.item.is_dir() {
            return visitor.visit(reader, &SharedPath::new(path), top);
        }
        let mut walk = SnapshotWalk::new(SharedPath::new(path), top, filter, position);
        while let Some(encounter) = walk.next(reader)? {
            match encounter {
                Encounter::File(entry) => {
                    visitor.visit(reader, &walk.directory().join(&entry.name), &entry)?
                }
                Encounter::Enter { entry, is_selected } => {
                    if is_selected {
                        visitor.visit(reader, walk.directory(), &entry)?;
                    }
                    if !is_recursive {
                        walk.skip_directory();
                    }
                }
                Encounter::Leave => {}
                Encounter::Unreadable(error) => visitor.fail(walk.directory(), error)?,
            }
        }
        Ok(())
    }
}
