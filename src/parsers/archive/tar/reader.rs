//! Goes through a tar from member to member, and joins each header with the extensions before it.
//!
//! Reading goes on past the blocks of zeros that end an archive, as another may follow, and past a
//! damaged header, to the next block that is one.

use super::attributes::{NANOS_PER_SECOND, PaxAttributes};
use super::extensions::{MAX_NAME_LEN, TarExtensions, names_omitted_file};
use super::header::{self, BLOCK_LEN, TarHeader};
use super::sparse::SparseMap;
use crate::parsers::archive::span::{MemberSpan, until_zero};
use std::io::{self, BufRead, Read};

const GNU_LONG_NAME: u8 = b'L';
const GNU_LONG_LINK: u8 = b'K';
const GNU_SPARSE: u8 = b'S';
const GNU_DIRECTORY_DUMP: u8 = b'D';
const PAX: u8 = b'x';
const SOLARIS_PAX: u8 = b'X';
const GLOBAL_PAX: u8 = b'g';
const EXTENSION_TYPES: [u8; 5] = [GNU_LONG_NAME, GNU_LONG_LINK, PAX, SOLARIS_PAX, GLOBAL_PAX];
/// Hard links and folders. Some programs give these a size, though nothing follows them.
const TYPES_WITHOUT_SIZE: &[u8] = b"15";

const MAX_PAX_LEN: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberType {
    File,
    HardLink,
    Symlink,
    CharDevice,
    BlockDevice,
    Directory,
    Fifo,
    /// The name of the archive itself.
    Label,
    /// The rest of a file that began on another volume.
    Continuation,
}

impl MemberType {
    fn of(type_flag: u8) -> Self {
        match type_flag {
            b'1' => Self::HardLink,
            b'2' => Self::Symlink,
            b'3' => Self::CharDevice,
            b'4' => Self::BlockDevice,
            b'5' | GNU_DIRECTORY_DUMP => Self::Directory,
            b'6' => Self::Fifo,
            b'V' => Self::Label,
            b'M' => Self::Continuation,
            // POSIX has every unknown type read as a regular file.
            _ => Self::File,
        }
    }
}

/// All that a tar says about a member.
pub struct MemberHeader {
    pub name: Vec<u8>,
    pub kind: MemberType,
    /// What a symbolic or hard link points at.
    pub link: Vec<u8>,
    pub mode: u32,
    /// The header's own fields stand in for missing records.
    pub attributes: PaxAttributes,
    /// With a map, the content is only the regions between the holes.
    pub sparse_map: Option<SparseMap>,
    /// It is a folder of an incremental archive, which leaves out its files that had not changed.
    pub omits_files: bool,
}

pub enum TarPart {
    /// Its bytes are at [`TarReader::content`], and need not be read.
    Member(Box<MemberHeader>),
    /// The first of a run of blocks that are no headers. `name` is what stands in the place of one.
    DamagedHeader { name: Vec<u8> },
    /// Some pax records of the next member are lost.
    DamagedRecords,
    /// A single block of zeros stood before the next header, where an archive's end has two.
    BlankHeader,
    /// An archive that was not closed by a block of zeros is cut short.
    End { is_closed: bool },
}

pub struct TarReader<'a> {
    content: MemberSpan<'a>,
    /// What follows the content, up to the next block.
    padding: u64,
    block: Vec<u8>,
    /// Whether `block` is a header that has yet to be taken.
    is_block_pending: bool,
    zero_blocks: u64,
    is_in_damage: bool,
    extensions: TarExtensions,
    global: TarExtensions,
}

impl<'a> TarReader<'a> {
    pub fn new(input: &'a mut dyn BufRead) -> Self {
        Self {
            content: MemberSpan::new(input, 0),
            padding: 0,
            block: Vec::with_capacity(BLOCK_LEN),
            is_block_pending: false,
            zero_blocks: 0,
            is_in_damage: false,
            extensions: TarExtensions::default(),
            global: TarExtensions::default(),
        }
    }

    /// The stored bytes of the last member.
    pub fn content(&mut self) -> &mut MemberSpan<'a> {
        &mut self.content
    }

    pub fn next_part(&mut self) -> io::Result<TarPart> {
        loop {
            if !std::mem::take(&mut self.is_block_pending) && !self.read_block()? {
                return Ok(TarPart::End { is_closed: self.zero_blocks > 0 });
            }
            let block = self.block.first_chunk::<BLOCK_LEN>().copied();
            if let Some(header) = block.as_ref().and_then(TarHeader::parse) {
                let was_in_damage = std::mem::take(&mut self.is_in_damage);
                if std::mem::take(&mut self.zero_blocks) == 1 && !was_in_damage {
                    self.is_block_pending = true;
                    return Ok(TarPart::BlankHeader);
                }
                if !EXTENSION_TYPES.contains(&header.type_flag) {
                    return Ok(TarPart::Member(Box::new(self.read_member(&header)?)));
                }
                if self.read_extension(&header)?.is_none() {
                    return Ok(TarPart::DamagedRecords);
                }
            } else if self.block.iter().all(|&byte| byte == 0) {
                self.zero_blocks += 1;
            } else {
                self.zero_blocks = 0;
                let long_name = std::mem::take(&mut self.extensions).name;
                if !std::mem::replace(&mut self.is_in_damage, true) {
                    let name = long_name.unwrap_or_else(|| header::name_field(&self.block).to_vec());
                    return Ok(TarPart::DamagedHeader { name });
                }
            }
        }
    }

    /// Passes over what is left of the last member. Returns false at the end of the input.
    fn read_block(&mut self) -> io::Result<bool> {
        self.content.skip_rest()?;
        self.content.restart(std::mem::take(&mut self.padding));
        self.content.skip_rest()?;
        self.block.clear();
        Ok(self.content.input().take(BLOCK_LEN as u64).read_to_end(&mut self.block)? > 0)
    }

    fn start_content(&mut self, size: u64) {
        self.content.restart(size);
        self.padding = size.wrapping_neg() % BLOCK_LEN as u64;
    }

    /// `None` if its records are damaged.
    fn read_extension(&mut self, header: &TarHeader) -> io::Result<Option<()>> {
        self.start_content(header.size);
        let is_name = matches!(header.type_flag, GNU_LONG_NAME | GNU_LONG_LINK);
        let bytes = self.content.read_up_to(if is_name { MAX_NAME_LEN as u64 } else { MAX_PAX_LEN })?;
        match header.type_flag {
            GNU_LONG_NAME => self.extensions.name = Some(until_zero(&bytes).to_vec()),
            GNU_LONG_LINK => self.extensions.link = Some(until_zero(&bytes).to_vec()),
            // No name or size depends on these, so damage to them costs no member.
            GLOBAL_PAX => _ = self.global.add_pax_records(&bytes),
            _ => return Ok(self.extensions.add_pax_records(&bytes)),
        }
        Ok(Some(()))
    }

    fn read_member(&mut self, header: &TarHeader) -> io::Result<MemberHeader> {
        let mut extensions = std::mem::take(&mut self.extensions);
        if header.type_flag == GNU_SPARSE {
            extensions.sparse_map = Some(SparseMap::read_gnu(header.block, self.content.input())?);
        }
        let has_size = !TYPES_WITHOUT_SIZE.contains(&header.type_flag);
        let size = if has_size { extensions.size.unwrap_or(header.size) } else { 0 };
        self.start_content(size);

        let name = extensions.sparse_name.or(extensions.name).unwrap_or_else(|| header.name());
        let mut kind = MemberType::of(header.type_flag);
        // The oldest format marks a folder by its name alone.
        if kind == MemberType::File && name.ends_with(b"/") && size == 0 {
            kind = MemberType::Directory;
        }
        if let Some(map) = &mut extensions.sparse_map
            && extensions.map_precedes_data
            && kind == MemberType::File
        {
            map.read_lines(&mut self.content)?;
        }

        if header.type_flag == GNU_DIRECTORY_DUMP {
            extensions.omits_files = names_omitted_file(&self.content.read_up_to(MAX_PAX_LEN)?);
        }

        let mut attributes = extensions.attributes;
        attributes.fall_back_on(&self.global.attributes);
        attributes.uid = attributes.uid.or(header.uid());
        attributes.gid = attributes.gid.or(header.gid());
        attributes.major = attributes.major.or(header.major());
        attributes.minor = attributes.minor.or(header.minor());
        attributes.mtime =
            attributes.mtime.or(header.mtime().map(|seconds| i128::from(seconds) * NANOS_PER_SECOND));
        attributes.user.get_or_insert_with(|| header.user().to_vec());
        attributes.group.get_or_insert_with(|| header.group().to_vec());
        let link = extensions.link.unwrap_or_else(|| header.link());
        Ok(MemberHeader {
            name,
            kind,
            link,
            mode: header.mode(),
            attributes,
            sparse_map: extensions.sparse_map,
            omits_files: extensions.omits_files,
        })
    }
}
