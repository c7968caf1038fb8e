//! Walks one snapshot with its attributes, depth first and in the order of names.

use crate::base::{Error, Result, interrupt};
use crate::format::Item;
use crate::store::Reader;
use crate::text::glob::{PathFilter, Position};
use crate::text::shared_path::SharedPath;
use crate::walk::Entry;

pub trait Visitor {
    fn visit(&mut self, reader: &mut Reader, path: &SharedPath, entry: &Entry) -> Result<()>;
    /// Receives a directory that cannot be listed in full.
    fn fail(&mut self, path: &SharedPath, error: Error) -> Result<()>;
}

pub struct Walk<'a, 's, V> {
    pub reader: &'a mut Reader<'s>,
    pub filter: &'a PathFilter,
    pub is_recursive: bool,
    pub visitor: &'a mut V,
}

impl<V: Visitor> Walk<'_, '_, V> {
    /// Visits what is in `top`, or `top` itself if it is no directory.
    pub fn run(mut self, path: &[u8], top: &Entry) -> Result<()> {
        let position = self.filter.position(path, top.item.is_dir());
        let path = &SharedPath::new(path);
        match position {
            Some(position) if top.item.is_dir() => self.directory(path, top, &position, 0),
            Some(_) => self.visitor.visit(self.reader, path, top),
            None => Ok(()),
        }
    }

    fn directory(&mut self, folder: &SharedPath, entry: &Entry, at: &Position, depth: usize) -> Result<()> {
        let entries = match super::may_enter(depth).and_then(|()| self.reader.entries(entry)) {
            Err(e) if e.is_local() => return self.visitor.fail(folder, e),
            entries => entries?,
        };
        for child in entries {
            interrupt::check()?;
            let child = match child {
                Ok(child) => child,
                Err(e) => return self.visitor.fail(folder, e),
            };
            let Some(position) = self.filter.step(at, &child.name, child.item.is_dir()) else { continue };
            let path = folder.join(&child.name);
            if position.is_selected {
                self.visitor.visit(self.reader, &path, &child)?;
            }
            if self.is_recursive && matches!(child.item, Item::Dir(_)) {
                self.directory(&path, &child, &position, depth + 1)?;
            }
        }
        Ok(())
    }
}
