//! Imports from a restic repository on remote storage, named as restic names it.

use super::bucket::Bucket;
use super::{KEYS, sftp};
use crate::restic::{restic, with_restic};
use crate::sandbox::{Sandbox, random_bytes};
use std::sync::Arc;

#[test]
fn packs_are_read_in_a_few_large_requests_and_nothing_is_written() {
    let Some(mut sandbox) = with_restic(Sandbox::new(), "2") else { return };
    for number in 0..600 {
        sandbox.write(format!("src/{}/{number}", number % 60), random_bytes(number, 3000));
    }
    sandbox.write("src/large", random_bytes(1000, 9_000_000));
    restic(&sandbox, "", &["backup", &sandbox.stored("src")]);
    let bucket = Arc::new(Bucket::default());
    for name in sandbox.names("old") {
        bucket.put(&format!("old/{name}"), &sandbox.read(format!("old/{name}")));
    }
    let proxy = bucket.serve();
    for (name, value) in KEYS {
        sandbox.set(&format!("DEDUP_FROM_{name}"), value);
    }
    let requests =
        proxy.watch(|| sandbox.ok(&["import", "restic", &format!("s3:{}/bucket/old", proxy.url())]));
    assert!(requests.iter().all(|(line, _)| line.starts_with("GET")), "{requests:?}");
    assert!(requests.len() < 40, "{requests:?}");
    assert!(requests.iter().map(|(_, bytes)| bytes).sum::<usize>() < 15_000_000, "{requests:?}");
    sandbox.assert_restores("src");

    if sftp::server().is_some() {
        // The server refuses every change.
        sftp::replace_ssh(&mut sandbox, "exec $server -R");
        sandbox.set("DEDUP_REPO", sandbox.path("second"));
        sandbox.ok(&["init"]);
        sandbox.ok(&["import", "restic", &format!("sftp:me@host:{}", sandbox.stored("old"))]);
        sandbox.assert_restores("src");
    }
}
