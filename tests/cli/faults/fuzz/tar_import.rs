//! Whatever a tar holds, importing it gives a tree that a snapshot can have.

use super::engine::{ALLOWANCE, fuzz};
use super::tar_oracle;
use dedup::store::Resources;
use tar::EntryType;

fn seed() -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    let records = [
        ("mtime", "-1.5"),
        ("SCHILY.acl.access", "user::rw-,user:7:r--,group::r--,mask::r--,other::---"),
        ("LIBARCHIVE.xattr.user.a%20b", "dmFsdWU"),
        ("GNU.sparse.size", "9000"),
        ("GNU.sparse.map", "100,2,5000,2"),
    ];
    builder.append_pax_extensions(records.map(|(key, value)| (key, value.as_bytes()))).unwrap();
    let members = [
        ("a/b", EntryType::Regular),
        ("a", EntryType::Directory),
        ("a/c", EntryType::Link),
        ("a/d", EntryType::Symlink),
        ("a/b", EntryType::Regular),
    ];
    for (name, kind) in members {
        let content: &[u8] = if kind == EntryType::Regular { b"data" } else { b"" };
        let mut header = tar::Header::new_ustar();
        header.set_entry_type(kind);
        header.set_link_name("a/b").unwrap();
        header.set_size(content.len() as u64);
        builder.append_data(&mut header, name, content).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn tar_imports() {
    let resources = Resources::default();
    fuzz("tar import", 3000, 2 * ALLOWANCE, &[seed()], |input| {
        let mut bytes = input.to_vec();
        tar_oracle::renew_checksums(&mut bytes);
        tar_oracle::import(bytes, &resources)
    });
}
