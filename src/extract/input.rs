//! The bytes of a stored file as an extractor gets them: verified, in order, and on past any damage.

use crate::base::{Error, Result, interrupt};
use crate::content::{FileWindow, LostExtent, Windows, read_extents};
use crate::format::Link;
use crate::parsers::kind::HEAD_LEN;
use crate::store::{Extent, Extents, Reader};
use std::collections::BTreeSet;

/// The next stretch of a file.
pub enum FilePart<'a> {
    Piece {
        offset: u64,
        bytes: &'a [u8],
    },
    Hole {
        len: u64,
    },
    /// A piece that cannot be read, and that ends at this offset.
    Lost {
        end: u64,
    },
}

/// Reads one file a window at a time.
///
/// It differs from `content::FileReader` in that a lost piece does not end the file, because a
/// search has to find what is left.
pub struct FileInput<'r, 's> {
    reader: &'r mut Reader<'s>,
    windows: Windows,
    /// The window whose stored bytes are in `bytes`. `None` after the last.
    window: Option<FileWindow>,
    bytes: Vec<u8>,
    /// The pieces of the window that are lost, counted across its extents.
    lost: BTreeSet<usize>,
    first_loss: Option<Error>,
    bytes_read: u64,
}

impl<'r, 's> FileInput<'r, 's> {
    /// Reads the first window, which serves both to tell the encoding and to be decoded.
    pub fn open(reader: &'r mut Reader<'s>, recipe: Link) -> Result<Self> {
        let mut file = Self {
            reader,
            windows: Windows::new(recipe),
            window: None,
            bytes: Vec::new(),
            lost: BTreeSet::new(),
            first_loss: None,
            bytes_read: 0,
        };
        file.read_window()?;
        Ok(file)
    }

    /// The file's first few megabytes, or what it has before its first hole. This is empty if the
    /// first piece is lost, and means nothing once [`Self::for_each_part`] has run.
    pub fn start(&self) -> &[u8] {
        if self.window.is_none() || self.lost.contains(&0) { &[] } else { &self.bytes }
    }

    /// Goes through the file once, for as long as `visit` returns true.
    pub fn for_each_part(&mut self, mut visit: impl FnMut(FilePart) -> Result<bool>) -> Result<()> {
        while let Some(window) = self.window.take() {
            interrupt::check()?;
            let mut offset = window.offset;
            let mut rest = &self.bytes[..];
            for (number, piece) in window.extents.iter().flat_map(Extent::pieces).enumerate() {
                let bytes;
                (bytes, rest) = rest.split_at(piece.len as usize);
                let end = offset + u64::from(piece.len);
                let is_lost = self.lost.contains(&number);
                if !visit(if is_lost { FilePart::Lost { end } } else { FilePart::Piece { offset, bytes } })? {
                    return Ok(());
                }
                offset = end;
            }
            let len = window.final_hole();
            if len > 0 && !visit(FilePart::Hole { len })? {
                return Ok(());
            }
            self.read_window()?;
        }
        Ok(())
    }

    /// The first damage that was met. What has been made of such a file is incomplete.
    pub fn take_loss(&mut self) -> Option<Error> {
        self.first_loss.take()
    }

    /// How many stored bytes have been read so far.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read
    }

    fn read_window(&mut self) -> Result<()> {
        let window = match self.windows.next(self.reader) {
            Ok(Some(window)) => window,
            Ok(None) => return Ok(()),
            // Without its recipe, the rest of the file cannot be found.
            Err(error) if error.affects_one_item() => {
                self.first_loss.get_or_insert(error);
                return Ok(());
            }
            Err(error) => return Err(error),
        };
        self.lost.clear();
        for LostExtent { index, error } in read_extents(self.reader, &window.extents, &mut self.bytes)? {
            self.first_loss.get_or_insert(error);
            let first_piece = window.extents[..index].iter().map(|extent| extent.pieces().len()).sum();
            self.mark_lost(&window.extents[index], first_piece)?;
        }
        self.bytes_read += self.bytes.len() as u64;
        self.window = Some(window);
        Ok(())
    }

    /// Marks the pieces to pass over in an extent that failed.
    fn mark_lost(&mut self, extent: &Extent, first_piece: usize) -> Result<()> {
        let known = self.lost.len();
        for (number, piece) in extent.pieces().iter().enumerate() {
            match self.reader.piece(piece) {
                Ok(_) => {}
                Err(error) if error.affects_one_item() => _ = self.lost.insert(first_piece + number),
                Err(error) => return Err(error),
            }
        }
        // Each piece can be read, yet together they are wrong, so none of them is trusted.
        if self.lost.len() == known {
            self.lost.extend(first_piece..first_piece + extent.pieces().len());
        }
        Ok(())
    }
}

/// The first bytes of a file, by which its kind is recognised. Only the pieces that hold them are read.
pub fn read_head(reader: &mut Reader, recipe: Link) -> Result<Vec<u8>> {
    let len = recipe.size.min(HEAD_LEN as u64) as usize;
    let mut head = Vec::with_capacity(len);
    let mut extents = Extents::new(recipe);
    while head.len() < len
        && let Some((_, extent)) = extents.next(reader)?
    {
        if let Extent::Hole(size) = extent {
            head.resize(size.saturating_add(head.len() as u64).min(len as u64) as usize, 0);
        }
        for piece in extent.pieces() {
            let missing = len - head.len();
            if missing > 0 {
                let bytes = reader.piece(piece)?;
                head.extend_from_slice(&bytes[..bytes.len().min(missing)]);
            }
        }
    }
    Ok(head)
}
