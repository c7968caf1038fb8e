//! False key records, removal records and notes for prune.

use super::{History, id_starting, stored};
use dedup::base::{self, Id};
use dedup::crypto::{KeyDerivation, MasterKey, Secret};
use dedup::format::keys::{self, KeyRecord};
use dedup::format::snapshot::removal::{self, RemovalRecord};
use dedup::format::{Kind, record};

#[test]
fn false_key_records_lock_nobody_out() {
    let mut history = History::new(&[], 1);
    let repo = history.repo();
    let password = Secret::from_text(b"open sesame");
    dedup::store::keys::add(&*repo.storage, &repo.config.id, &repo.master, &password).unwrap();
    let other_key = MasterKey::secret(base::random().into());
    for secret in [&Secret::from_key_file(&history.sandbox.read("key")).unwrap(), &password] {
        let id = id_starting(0);
        let mut record = KeyRecord::new(&id, &repo.config.id, &other_key, secret).unwrap();
        repo.storage.write(&keys::file_name(&id), &record.encode()).unwrap();
        record.stretch = KeyDerivation::Argon2id { memory_kib: 1 << 20, passes: 64, lanes: 1 };
        repo.storage.write(&keys::file_name(&id_starting(0)), &record.encode()).unwrap();
    }
    repo.storage.write(&keys::file_name(&Id::default()), b"junk").unwrap();
    drop(repo);
    history.assert_intact();

    history.sandbox.unset("DEDUP_KEY_FILE");
    history.sandbox.set("DEDUP_PASSWORD", "open sesame");
    // Trying a costly record would take more memory than this.
    let mut limited = history.sandbox.command_under(&["prlimit", "--data=1000000000"], &["snapshots"]);
    crate::sandbox::Run::of(&mut limited).exits(0).prints(&history.ids[0][..8]);
}

#[test]
fn a_false_key_record_does_not_hide_the_mirror_of_a_damaged_one() {
    let history = History::new(&["--format", "2", "--parity", "10%"], 1);
    let sandbox = &history.sandbox;
    let true_record = sandbox.files("repo/keys").remove(0);
    let repo = history.repo();
    let secret = Secret::from_key_file(&sandbox.read("key")).unwrap();
    let id = id_starting(0);
    let other_key = MasterKey::secret(base::random().into());
    let record = KeyRecord::new(&id, &repo.config.id, &other_key, &secret).unwrap();
    // The false record gets a mirror too.
    repo.storage.write(&keys::file_name(&id), &record.encode()).unwrap();
    drop(repo);
    let bytes = sandbox.read(&true_record);
    sandbox.write(&true_record, "junk");

    sandbox.ok(&["snapshots"]).says("parity stood in");
    history.assert_intact();
    sandbox.ok(&["repair"]);
    assert_eq!(sandbox.read(&true_record), bytes);
}

#[test]
fn false_removal_records_remove_nothing() {
    let history = History::new(&["--format", "2"], 3);
    let sandbox = &history.sandbox;
    let live: Vec<_> = history.ids.iter().map(|id| Id::parse(id).unwrap()).collect();
    let [a, b, c, invented] = [(); 4].map(|()| base::random_id());
    let links = [(a, b), (b, a), (live[0], live[0]), (live[1], a), (live[2], live[0]), (c, invented)];
    let records = links.map(|(snapshot, other)| RemovalRecord {
        snapshot,
        predecessor: Some(other),
        replacement: Some(other),
        ..Default::default()
    });
    history.repo().write_sealed(&removal::file_name(&base::random_id()), removal::encode(&records)).unwrap();
    history.repo().write_sealed(&removal::file_name(&base::random_id()), b"\xffjunk".to_vec()).unwrap();

    sandbox.run(&["forget", "--keep-last", "3", "--prune"]);
    history.assert_intact();
    sandbox.run(&["check"]).exits(1).says("dedup repair");
    sandbox.ok(&["repair", "--accept-missing"]);
    sandbox.ok(&["prune"]);
    sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}

#[test]
fn notes_that_call_live_blobs_lost_or_purged_delete_nothing() {
    let mut history = History::new(&[], 2);
    let repo = history.repo();
    let containers = Kind::ALL.map(|kind| stored(&repo, kind)).concat();
    let mut ids: Vec<Id> = containers.iter().flat_map(|(_, blobs)| blobs.iter().map(|(id, _)| *id)).collect();
    ids.push(Id::default());
    for folder in ["lost", "purge"] {
        repo.write_sealed(&format!("{folder}/{}", base::random_id()), record::encode(&ids)).unwrap();
        repo.write_sealed(&format!("{folder}/{}", base::random_id()), b"junk".to_vec()).unwrap();
    }
    drop(repo);
    history.add_night();
    let sandbox = &history.sandbox;
    sandbox.ok(&["prune"]).says("dedup rewrite");
    history.assert_intact();
    sandbox.ok(&["rewrite", "--exclude", "nothing"]);
    assert_eq!(sandbox.ok(&["-q", "prune"]).stderr, "");
    assert!(sandbox.files("repo/lost").is_empty() && sandbox.files("repo/purge").is_empty());
    sandbox.ok(&["check", "--read-data"]);
    history.assert_intact();
}
