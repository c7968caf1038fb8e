//! Files that a client with the key has added, with good seals and false content, cannot harm old snapshots.

mod containers;
mod derived;
mod notes;
mod snapshots;

use crate::library;
use crate::mirror;
use crate::sandbox::{Sandbox, random_text};
use dedup::base::wire::Put;
use dedup::base::{self, Id};
use dedup::format::container::{Container, Kind, Table};
use dedup::store::{Repo, sections};
use std::fs;

/// A repository with a few snapshots, and a plain copy of what each holds.
struct History {
    sandbox: Sandbox,
    ids: Vec<String>,
}

impl History {
    /// Each night edits a file, which is stored as a patch, and adds one with a word of its own.
    fn new(options: &[&str], nights: u64) -> Self {
        let mut history = Self { sandbox: Sandbox::with_init(options), ids: Vec::new() };
        for _ in 0..nights {
            history.add_night();
        }
        history
    }

    fn add_night(&mut self) {
        let night = self.ids.len();
        let mut edited = [&b"NEEDLE\n"[..], &random_text(1, 100_000)].concat();
        for edit in 1..=night {
            edited[edit * 9000..][..6].copy_from_slice(b" EDIT ");
        }
        self.sandbox.write("src/edited", edited);
        self.sandbox.write(format!("src/below/deeper/{night}"), format!("night{night} NEEDLE\n"));
        self.sandbox.backup(&["src"]);
        let (source, copy) = (self.sandbox.path("src"), self.sandbox.path(format!("night-{night}")));
        assert!(std::process::Command::new("cp").arg("-a").args([source, copy]).status().unwrap().success());
        self.ids.push(self.sandbox.snapshots().last().unwrap()["id"].as_str().unwrap().into());
    }

    fn forget_cache(&self) {
        let _ = fs::remove_dir_all(self.sandbox.path("cache"));
    }

    #[track_caller]
    fn assert_intact(&self) {
        let sandbox = &self.sandbox;
        for (night, id) in self.ids.iter().enumerate() {
            sandbox.ok(&["restore", &format!("{id}:{}", sandbox.stored("src")), "--target", "out"]);
            mirror::assert_same(&sandbox.path(format!("night-{night}")), &sandbox.path("out"));
            fs::remove_dir_all(sandbox.path("out")).unwrap();
        }
    }

    fn repo(&self) -> Repo {
        library::open(&self.sandbox)
    }
}

type Blobs = Vec<(Id, Vec<u8>)>;

/// Each container of one kind, with its blobs.
fn stored(repo: &Repo, kind: Kind) -> Vec<(Container, Blobs)> {
    let read = |container: &Container| {
        let table: Table = container.read_table(repo).unwrap();
        let mut blobs = Vec::new();
        let mut raw = Vec::new();
        for (number, region) in table.regions.iter().enumerate() {
            container.read_region(repo, &table, number, &mut raw).unwrap();
            blobs.extend(
                table.rows[region.rows.clone()].iter().map(|row| (row.id, raw[row.range()].to_vec())),
            );
        }
        (*container, blobs)
    };
    sections::list_all(repo, &[kind]).unwrap().iter().map(read).collect()
}

/// A container of one region, as it is to be forged.
struct Forgery {
    place: Container,
    blobs: Blobs,
    /// The last byte that the table gives for every blob, in place of the real one.
    marker: Option<u8>,
    /// The region itself says that it holds one long blob.
    hides_lengths: bool,
}

impl Forgery {
    fn new(place: Container, blobs: Blobs) -> Self {
        Self { place, blobs, marker: None, hides_lengths: false }
    }

    fn add_to(&self, repo: &Repo) -> Container {
        let seal = repo.master.seal(&format!("{}/{}", self.place.kind.folder(), self.place.id));
        let raw: Vec<u8> = self.blobs.iter().flat_map(|(_, bytes)| bytes.clone()).collect();
        let lengths = if self.hides_lengths {
            vec![raw.len()]
        } else {
            self.blobs.iter().map(|(_, bytes)| bytes.len()).collect()
        };
        let mut file = vec![0; 4];
        file.number(lengths.len() as u64);
        for len in lengths {
            file.number(2 * len as u64);
        }
        file.extend(repo.config.compression.compress(&raw));
        seal.close(0, &mut file, 4);
        let region_len = file.len();
        file[..4].copy_from_slice(&(region_len as u32).to_le_bytes());
        for number in [1, region_len, self.blobs.len()] {
            file.number(number as u64);
        }
        for (id, bytes) in &self.blobs {
            file.id(id);
            file.number(2 * bytes.len() as u64);
            file.push(self.marker.unwrap_or(bytes[bytes.len() - 1]));
        }
        seal.close(u64::MAX, &mut file, region_len);
        file.extend(((file.len() - region_len) as u32).to_le_bytes());
        assert!(
            !repo
                .list(&self.place.kind.folder_of(self.place.section))
                .unwrap()
                .iter()
                .any(|(id, _)| *id == self.place.id)
        );
        repo.storage.write(&self.place.name(), &file).unwrap();
        let container = Container { size: file.len() as u64, ..self.place };
        assert_eq!(container.read_table(repo).unwrap().rows.len(), self.blobs.len());
        container
    }
}

/// An id that sorts among the first, or the last.
fn id_starting(byte: u8) -> Id {
    let mut id = base::random_id();
    id.0[..8].fill(byte);
    id
}
