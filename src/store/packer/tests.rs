//! The packer catches bytes that change in memory.

use super::*;
use crate::base::Silent;
use crate::format::container::{ContainerBuilder, Row};
use crate::storage::Memory;
use crate::store::Repo;
use std::sync::Arc;

fn repo() -> Repo {
    Repo::create(Arc::new(Memory::default()), Default::default(), None, Default::default()).unwrap()
}

#[test]
fn a_bit_that_flips_after_hashing_stops_the_write() {
    let repo = repo();
    let store = Store::open(&repo, &Silent).unwrap();
    let id = repo.fingerprint(Kind::Content, b"hashed");
    let outcome = Packer::run(&store, |p| p.put(&mut store.finder(), Kind::Content, &id, b"hashee", false));
    assert!(outcome.unwrap_err().to_string().contains("between hashing and writing"));
    assert!(crate::store::sections::list_all(&repo, &Kind::ALL).unwrap().is_empty());
}

#[test]
fn a_container_that_failed_fails_the_run_even_if_its_error_was_dropped() {
    let repo = repo();
    let store = Store::open(&repo, &Silent).unwrap();
    let id = repo.fingerprint(Kind::Content, b"hashed");
    let outcome = Packer::run(&store, |packer| {
        packer.put(&mut store.finder(), Kind::Content, &id, b"hashee", false)?;
        assert!(packer.write_now().is_err());
        packer.put_log(&mut store.finder(), b"refers to it")
    });
    assert!(outcome.unwrap_err().to_string().contains("between hashing and writing"));
    assert!(crate::store::sections::list_all(&repo, &Kind::ALL).unwrap().is_empty());
}

#[test]
fn a_flip_in_any_byte_of_a_sealed_container_is_caught() {
    let repo = repo();
    let store = Store::open(&repo, &Silent).unwrap();
    let id = repo.fingerprint(Kind::Content, b"hashed");
    let mut builder = ContainerBuilder::new(&repo.master, Kind::Content, 0);
    let row = Row { id, start: 0, len: 6, region: 0, marker: b'd', is_cut: false };
    builder.add_region(&repo.config.compression.compress(b"hashed"), &[row]);
    let (container, bytes, table) = builder.finish();
    let mut finished = Finished { container, bytes, table };
    finished.verify(&store).unwrap();
    for at in 0..finished.bytes.len() {
        finished.bytes[at] ^= 1;
        assert!(finished.verify(&store).is_err(), "byte {at}");
        finished.bytes[at] ^= 1;
    }
}
