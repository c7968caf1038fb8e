//! A repository with every feature on at once, for the full runs of the sweeps, the matrix and the model.

use crate::sandbox::{Sandbox, random_bytes};
use dedup::base::Silent;
use dedup::format::{Format, Item};
use dedup::index::Manifest;
use dedup::store::catalogue::Chain;
use dedup::store::{Reader, Repo, Snapshots, Store};

/// The smallest with which bundles are made.
pub const CHUNK_SIZE: usize = 4096;
/// Sections fill at once, so that there is a catalogue.
pub const SECTION_SIZE: u32 = 2;
/// The folder of a source that holds what [`add_media`] writes.
pub const MEDIA: &str = "media";
const PHOTO_SIZE: usize = 20_000;

/// Whether commands use the repository's directory, or go through `dedup serve`.
#[derive(Clone, Copy, Debug)]
pub enum Route {
    Disk,
    Server,
}

/// With an encrypted repository of format 2 in `repo`, whose index looks inside files.
pub fn machine(parity: &str, route: Route) -> Sandbox {
    let mut sandbox = Sandbox::with_init(&[
        "--format=2",
        &format!("--parity={parity}"),
        &format!("--chunk-size={CHUNK_SIZE}"),
        &format!("--section-size={SECTION_SIZE}"),
    ]);
    if let Route::Server = route {
        sandbox.set("DEDUP_REPO", "ssh://me@host/");
        crate::remote::served::force(&mut sandbox, "");
    }
    sandbox.ok(&["index", "build", "-z"]);
    sandbox
}

/// Gives `src` a new photo, which becomes a bundle, and a document that holds `word` only once it is opened.
pub fn add_media(sandbox: &Sandbox, seed: u64, word: &str) {
    sandbox.write(format!("src/{MEDIA}/photo"), random_bytes(seed, PHOTO_SIZE));
    let styled: String = word.chars().map(|letter| format!("{{\\b {letter}}}")).collect();
    sandbox.write(format!("src/{MEDIA}/letter.rtf"), format!("{{\\rtf1 {styled} number{seed} \\par}}"));
}

/// The text that a search inside files sees of these bytes.
pub fn text_of(bytes: &[u8]) -> Vec<u8> {
    match bytes.strip_prefix(b"{\\rtf1") {
        Some(body) => String::from_utf8_lossy(body).replace("{\\b ", "").replace('}', "").into(),
        None => bytes.into(),
    }
}

/// Fails unless the snapshots of `src` do use each feature.
pub fn assert_in_use(sandbox: &Sandbox, repo: &Repo) {
    assert!(repo.config.format == Format::Two && repo.config.encrypted && repo.parity.is_some());
    assert!(!Chain::load(repo).unwrap().volumes.is_empty(), "no catalogue");
    assert!(Manifest::load(repo).unwrap().unwrap().1.extractor.is_some(), "no documents in the index");
    let snapshots = Snapshots::load(repo).unwrap().readable;
    assert!(snapshots.iter().any(|each| each.is_pinned && each.label_generation > 0), "no labels");

    let store = Store::open(repo, &Silent).unwrap();
    let mut reader = Reader::new(&store);
    let (mut has_bundle, mut has_patch) = (false, false);
    for snapshot in &snapshots {
        for name in sandbox.names("src") {
            let path = sandbox.stored(&format!("src/{name}"));
            let Ok(entry) = reader.require(snapshot, path.as_bytes()) else { continue };
            let Item::File(content) = entry.item else { continue };
            if name.ends_with("photo") {
                has_bundle |= reader.extents(content.recipe).unwrap().len() == 1;
            } else {
                has_patch |= content.recipe != content.identity;
            }
        }
    }
    assert!(has_bundle && has_patch, "a bundle: {has_bundle}, a patch: {has_patch}");
}
