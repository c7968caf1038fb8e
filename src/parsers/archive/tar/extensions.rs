//! What pax records and GNU's long names say about the member of a tar that follows them.

use super::attributes::PaxAttributes;
use super::sparse::SparseMap;
use crate::parsers::archive::span::parse_number;

pub const MAX_NAME_LEN: usize = 64 << 10;

#[derive(Default)]
pub struct TarExtensions {
    pub name: Option<Vec<u8>>,
    /// A sparse member's other name is made up, so that old programs do not unpack it as the real file.
    pub sparse_name: Option<Vec<u8>>,
    pub link: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub attributes: PaxAttributes,
    pub sparse_map: Option<SparseMap>,
    pub map_precedes_data: bool,
    pub omits_files: bool,
}

impl TarExtensions {
    /// Takes records of the form `LENGTH KEY=VALUE\n`, up to the first that is damaged.
    pub fn add_pax_records(&mut self, mut records: &[u8]) -> Option<()> {
        while !records.is_empty() {
            let space = memchr::memchr(b' ', records)?;
            let len = usize::try_from(parse_number(&records[..space], 10)?).ok()?;
            let record = records.split_off(..len)?.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = memchr::memchr(b'=', record)?;
            self.add(&record[..equals], &record[equals + 1..]);
        }
        Some(())
    }

    fn add(&mut self, key: &[u8], value: &[u8]) {
        let name = &value[..value.len().min(MAX_NAME_LEN)];
        match key {
            b"path" => self.name = Some(name.to_vec()),
            b"linkpath" => self.link = Some(name.to_vec()),
            b"size" => self.size = parse_number(value, 10),
            b"GNU.dumpdir" => self.omits_files = names_omitted_file(value),
            b"GNU.sparse.name" => self.sparse_name = Some(name.to_vec()),
            b"GNU.sparse.major" => self.map_precedes_data = value == b"1",
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => {
                self.sparse_map.get_or_insert_default().size = parse_number(value, 10).unwrap_or(0);
            }
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" | b"GNU.sparse.map" => {
                for digits in value.split(|&byte| byte == b',') {
                    self.sparse_map.get_or_insert_default().push(parse_number(digits, 10));
                }
            }
            _ => self.attributes.add(key, value),
        }
    }
}

/// GNU's incremental archives list each folder. A name there starts with `N` if its file is not in the archive.
pub(super) fn names_omitted_file(listing: &[u8]) -> bool {
    listing.split(|&byte| byte == 0).any(|name| name.starts_with(b"N"))
}
