//! No stored bytes make a parser panic, or allocate out of proportion to them.
//!
//! Seals and checksums are made anew for each input, so that it reaches the parser behind them.

mod engine;
mod index;
mod protocol;
mod restic;
mod snapshots;
mod tar_import;
mod tar_oracle;

use crate::sandbox::{random_bytes, random_text};
use dedup::base::wire::Put;
use dedup::base::{Id, Silent};
use dedup::crypto::Secret;
use dedup::format::attrs::{Attrs, AttrsReader, AttrsWriter};
use dedup::format::codec::{self, Codec};
use dedup::format::config::Config;
use dedup::format::container::{self, Container, ContainerBuilder, Row, Table};
use dedup::format::patch::Patch;
use dedup::format::recipe::{self, Node};
use dedup::format::{Content, Item, Kind, Link, Piece, Settings, Target, Tree, keys, record, tree};
use dedup::fs::{Special, Time};
use dedup::similarity::signature::Signature;
use dedup::similarity::{Signed, index as signatures};
use dedup::storage::Memory;
use dedup::storage::remote::lease_name::LeaseName;
use dedup::store::{Packer, Reader, Repo, Resources, Store};
use engine::{ALLOWANCE, fuzz, largest_allocation};
use std::{fs, sync::Arc};

/// A few bytes may rightly decompress to a whole region.
const LARGEST_REGION: usize = 16 << 20;
const CODECS: [Codec; 3] = [Codec::Zstd(3), Codec::Lz4, Codec::None];

fn id(seed: u64) -> Id {
    Id::from_digest(&random_bytes(seed, Id::LEN))
}

fn links() -> Vec<Link> {
    let node = Link { size: 1 << 33, target: Target::Node(id(3)) };
    vec![Link::chunk(id(1), 5000), Link::chunk(id(2), 90), Link::hole(4096), node]
}

fn repo(secret: Option<&Secret>, resources: Resources) -> Repo {
    Repo::create(Arc::new(Memory::default()), Settings::default(), secret, resources).unwrap()
}

/// The name and the stored bytes of the one file in a folder.
fn only_file(repo: &Repo, folder: &str) -> (String, Vec<u8>) {
    let name = format!("{folder}/{}", repo.list(folder).unwrap()[0].0);
    (name.clone(), repo.storage.read(&name).unwrap())
}

#[test]
fn container_tables() {
    let repo = repo(None, Resources::default());
    let mut builder = ContainerBuilder::new(&repo.master, Kind::Content, 0);
    let row = |at| Row { id: id(at), start: at as u32 * 70, len: 70, region: 0, marker: 9, is_cut: at == 0 };
    for codec in CODECS {
        builder.add_region(&codec.compress(&b"a line\n".repeat(20)), &[row(0), row(1)]);
    }
    let start = builder.size();
    let (container, bytes, _) = builder.finish();
    let seed = bytes[start..bytes.len() - 4 - dedup::crypto::TAG_LEN].to_vec();
    fuzz("container table", 20_000, ALLOWANCE, &[seed], |input| {
        let Some(table) = Table::decode(input) else { return false };
        let mut raw = Vec::new();
        for (number, region) in table.regions.iter().enumerate() {
            assert!(region.sealed_len as usize <= LARGEST_REGION);
            let is_read = region.sealed_len < 1000
                && container
                    .region_from(&repo.master, &table, number, &mut raw, container::read_from(&bytes))
                    .is_ok();
            assert!(
                !is_read || container.check_blobs(&repo, &table, number, &raw).is_err() || raw.is_empty()
            );
        }
        true
    });
}

#[test]
fn regions_in_each_codec() {
    let (repo, text) = (repo(None, Resources::default()), random_text(1, 200).repeat(3));
    let container = Container { kind: Kind::Content, id: id(1), size: 0, section: 0 };
    let seal = repo.master.seal(&container.name());
    let seeds = CODECS.map(|codec| {
        let mut seed = Vec::new();
        [2, 100 << 1 | 1, 500 << 1].into_iter().for_each(|number| seed.number(number));
        [seed, codec.compress(&text)].concat()
    });
    fuzz("region", 10_000, LARGEST_REGION, &seeds, |input| {
        let (mut stored, mut raw) = ([&[0; 4], input].concat(), Vec::new());
        seal.close(0, &mut stored, 4);
        let Some(blobs) = container.open_region(&repo.master, 0, &mut stored, &mut raw) else { return false };
        assert_eq!(blobs.iter().map(|(len, _)| *len as usize).sum::<usize>(), raw.len());
        true
    });
}

#[test]
fn codecs() {
    let text = random_text(1, 700).repeat(3);
    fuzz("codec", 10_000, ALLOWANCE, &CODECS.map(|codec| codec.compress(&text)), |input| {
        codec::decompress(input, text.len(), &mut Vec::new()).is_some()
    });
}

#[test]
fn list_nodes() {
    fuzz("list node", 50_000, ALLOWANCE, &[recipe::encode_list(&links())], |input| {
        let Some(links) = recipe::decode_list(input) else { return false };
        assert_eq!(recipe::decode_list(&recipe::encode_list(&links)).unwrap(), links);
        Node::List(links).size().is_some()
    });
}

#[test]
fn patches() {
    let pieces = [(1, 0, 100), (9, 0, 12), (1, 112, 4888), (2, 0, 90), (9, 12, 5), (8, 700, 300), (1, 7, 1)];
    let pieces = pieces.map(|(chunk, start, len)| Piece { chunk: id(chunk), start, len }).to_vec();
    let (listed, plain) = (links(), Patch { pieces, hash: id(5), dictionary: None });
    let seeds = [plain.encode(&[]), Patch { dictionary: Some(id(6)), ..plain }.encode(&listed)];
    fuzz("patch", 50_000, ALLOWANCE, &seeds, |input| {
        let listed = if Patch::dictionary_of(input).is_some() { &listed[..] } else { &[] };
        let Some(patch) = Patch::decode(input, listed) else { return false };
        assert!(patch.size() <= dedup::format::patch::MAX_SIZE);
        assert_eq!(Patch::decode(&patch.encode(listed), listed), Some(patch));
        true
    });
}

#[test]
fn trees() {
    let (links, mut seed) = (links(), Vec::new());
    let items = [
        Item::File(Content::plain(links[0])),
        Item::File(Content { recipe: links[3], identity: links[2] }),
        Item::Dir(links[1]),
        Item::Symlink(b"../target".into()),
        Item::Special(Special::Fifo),
        Item::Special(Special::BlockDevice(8, 300)),
    ];
    let names = ["-", ".,", "a", "b.c", "d", "e"];
    names.iter().zip(&items).for_each(|(name, item)| tree::encode_entry(&mut seed, name.as_bytes(), item));
    fuzz("tree", 50_000, ALLOWANCE, &[seed], |input| {
        let Ok(tree) = Tree::decode(input.into()) else { return false };
        for (name, item) in tree.iter() {
            assert!(!matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0));
            assert_eq!(tree.find(name), Some(item));
        }
        true
    });
}

#[test]
fn attributes() {
    let encode = |records: &[Attrs]| {
        let mut writer = AttrsWriter::default();
        records.iter().for_each(|record| writer.push(record));
        writer.bytes
    };
    let mtime = Time { seconds: 1 << 31, nanos: 999_999_999 };
    let file = Attrs { mode: 0o644, uid: 1000, mtime, inode: 77, volume: Some(1), ..Attrs::default() };
    let xattrs = vec![(b"user.key".into(), b"value".into())];
    let folder = Attrs { mode: 0o755, xattrs, children: links()[0], ..Attrs::default() };
    fuzz("attributes", 50_000, ALLOWANCE, &[encode(&[file.clone(), folder, file])], |input| {
        let records: Vec<_> = AttrsReader::new(input.into()).collect();
        assert!(AttrsReader::new(encode(&records)).eq(records.iter().cloned()));
        records.len() >= 3
    });
}

#[test]
fn a_link_to_no_attributes_is_malformed() {
    let record = |size: u8| AttrsReader::new([&[16, 0, 0, 0, 0, 0, 1, size][..], &id(1).0].concat()).next();
    assert!(record(1).is_some() && record(0).is_none());
}

#[test]
fn maintenance_records() {
    fuzz("list of ids", 30_000, ALLOWANCE, &[record::encode(&vec![id(1), id(2), id(3)])], |input| {
        record::decode::<Vec<Id>>("a list", input).is_ok_and(|ids| ids.len() * Id::LEN < input.len())
    });
}

#[test]
fn a_short_record_that_claims_a_long_text_gets_no_room_for_it() {
    let bytes = [&[252][..], &(200u32 << 20).to_le_bytes(), b"text"].concat();
    let (decoded, largest) = largest_allocation(|| record::decode::<String>("a record", &bytes));
    assert!(decoded.is_err() && largest < ALLOWANCE, "{largest}");
}

#[test]
fn configurations() {
    let seeds = CODECS.map(|compression| {
        let config = Config::new(Settings { compression, ..Settings::default() }, false).unwrap();
        config.encode(&dedup::crypto::MasterKey::public(&config.id))
    });
    fuzz("config", 20_000, ALLOWANCE, &seeds, |input| {
        let Ok(config) = Config::decode("config", input) else { return false };
        let Config { chunker, chunk_size, .. } = config;
        let key = dedup::crypto::MasterKey::public(&config.id).derive("chunker", b"");
        dedup::chunker::Chunker::new(chunker, chunk_size, &key).cut(input);
        true
    });
}

#[test]
fn key_records() {
    let secret = Secret::Random([7; 32].into());
    let repo = repo(Some(&secret), Resources::default());
    let (name, seed) = only_file(&repo, keys::FOLDER);
    let stretched = br#"{"created":1,"method":"argon2id","memory_kib":8,"passes":1,"lanes":1,"sealed":"00"}"#;
    fuzz("key record", 20_000, ALLOWANCE, &[seed, stretched.into()], |input| {
        repo.storage.write(&name, input).unwrap();
        if let Ok((_, master)) =
            dedup::store::keys::unlock(&*repo.storage, &repo.config.id, &secret, |_| true, None)
        {
            assert_eq!(master.derive("content", b""), repo.master.derive("content", b""));
        }
        dedup::store::keys::list(&*repo.storage).unwrap()[0].1.is_ok()
    });
}

#[test]
fn signature_files() {
    let repo = repo(None, Resources::default());
    let signed = |recipe| Signed {
        recipe,
        signatures: [4000, 7, 900].map(|offset| Signature { value: !offset, offset }).into(),
    };
    signatures::save(&repo, &[signed(links()[0]), signed(links()[3])]).unwrap();
    let seed = repo.read_sealed(&only_file(&repo, signatures::FOLDER).0).unwrap();
    fuzz("signatures", 50_000, ALLOWANCE, &[seed], |input| {
        let Some(files) = signatures::decode(input) else { return false };
        assert!(files.iter().all(|file| file.signatures.iter().all(|s| s.offset < file.recipe.size)));
        true
    });
}

#[test]
fn cache_runs() {
    let cache = tempfile::tempdir().unwrap();
    let repo = repo(None, Resources { cache: Some(cache.path().into()), ..Resources::default() });
    let (store, blobs) = (Store::open(&repo, &Silent).unwrap(), [b"one", b"two", b"six", b"ten"]);
    let put = |blob: &[u8; 3]| Packer::run(&store, |packer| packer.put_log(&mut store.finder(), blob));
    let ids = blobs.map(|blob| put(blob).unwrap().0);
    let folder = repo.cache_dir().unwrap().join("map");
    let runs = || fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    let unsummed = |bytes: Vec<u8>| bytes[..bytes.len() - 8].to_vec();
    let seeds: Vec<_> = runs().iter().map(|path| unsummed(fs::read(path).unwrap())).collect();
    fuzz("cache run", 500, ALLOWANCE, &seeds, |input| {
        runs().iter().for_each(|path| fs::remove_file(path).unwrap());
        let (path, sum) = (folder.join(id(1).to_string()), xxhash_rust::xxh3::xxh3_64(input));
        fs::write(&path, [input, &sum.to_le_bytes()].concat()).unwrap();
        let store = Store::open(&repo, &Silent).unwrap();
        let mut reader = Reader::new(&store);
        let mut found =
            |(id, blob): (&Id, &[u8; 3])| reader.blob(id).map(|read| assert_eq!(&read[..], blob)).ok();
        ids.iter().zip(blobs).filter_map(&mut found).count() == ids.len()
    });
}

#[test]
fn lease_names() {
    let seeds = ["shared-300-0123456789abcdef-4242-fedcba9876543210", "exclusive-1-here-1-00"];
    fuzz("lease name", 50_000, ALLOWANCE, &seeds.map(Vec::from), |input| {
        let name = String::from_utf8_lossy(input);
        let Some(claim) = LeaseName::parse(&name) else { return false };
        // No name makes a lease void that was just renewed, or of which the server tells no time.
        for renewed in [None, Some(7), Some(i64::MAX)] {
            assert!(claim.machine.is_empty() || !claim.is_void("", renewed, 7));
        }
        assert_eq!(claim.is_void("-", Some(i64::MIN), i64::MAX), claim.term < u64::MAX);
        assert_eq!(LeaseName::parse(&claim.name()), Some(claim));
        true
    });
}
