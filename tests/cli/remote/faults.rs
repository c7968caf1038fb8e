//! A bad way to S3 leads to success or a clear error, and never to loss.

use super::proxy::{Act, Proxy};
use super::{Cloud, fill, forget_cache};
use crate::sandbox::Sandbox;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const QUICK_FAULTS: [(Act, &str); 5] = [
    (Act::Drop, "connection"),
    (Act::DropAnswer, "connection"),
    (Act::Truncate, "connection"),
    (Act::Answer(500, "InternalError"), "500 Internal Server Error (InternalError"),
    (Act::Answer(503, "SlowDown"), "503 Service Unavailable (SlowDown"),
];

/// Runs a new repository through its life while every third request is spoilt.
pub fn outlasts_passing_faults(sandbox: &mut Sandbox, proxy: &Proxy) {
    static FAULTS: [Act; 2] = [Act::Stall, Act::StallMidway];
    let count = AtomicUsize::new(0);
    proxy.follow(move |_| match count.fetch_add(1, Relaxed) {
        n @ (10 | 40) => FAULTS[n / 40],
        n if n % 3 == 0 => QUICK_FAULTS[n / 3 % QUICK_FAULTS.len()].0,
        _ => Act::Pass,
    });
    sandbox.set("DEDUP_TIMEOUT", "2s");
    for seed in [1, 2] {
        fill(sandbox, seed);
        sandbox.backup(&["src"]);
    }
    sandbox.ok(&["forget", "--keep-last", "1", "--prune"]);
    forget_cache(sandbox);
    sandbox.assert_restores("src");
    sandbox.ok(&["search", "NEEDLE"]);
    proxy.mend();
    assert_eq!(sandbox.snapshots().len(), 1);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn passing_faults_end_in_success() {
    let Cloud { proxy, mut sandbox, .. } = Cloud::new();
    outlasts_passing_faults(&mut sandbox, &proxy);
}

#[test]
fn a_lasting_fault_fails_a_backup_after_the_set_number_of_retries() {
    let Cloud { proxy, mut sandbox, .. } = Cloud::used();
    sandbox.set("DEDUP_RETRIES", "2");
    for (seed, (act, cause)) in (2..).zip(QUICK_FAULTS) {
        let folder = ["/data/", "/log/"][seed as usize % 2];
        fill(&sandbox, seed);
        proxy.spoil("PUT", folder, act);
        let requests = proxy.watch(|| sandbox.run(&["backup", "src"]).exits(1).says(cause).says("2 retries"));
        assert_eq!(
            requests.iter().filter(|(line, _)| line.starts_with("PUT") && line.contains(folder)).count(),
            3
        );
    }
    proxy.spoil("", "", Act::Stall);
    sandbox.set("DEDUP_RETRIES", "0");
    sandbox.set("DEDUP_TIMEOUT", "1s");
    sandbox.run(&["backup", "src"]).exits(1).says("timed out");

    proxy.mend();
    sandbox.unset("DEDUP_TIMEOUT");
    assert_eq!(sandbox.snapshots().len(), 1);
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_server_in_trouble_is_not_taken_for_damage() {
    let Cloud { bucket, proxy, mut sandbox } = Cloud::used();
    sandbox.set("DEDUP_RETRIES", "0");
    let before = bucket.keys("");
    for (act, cause) in [
        (Act::Answer(503, "SlowDown"), "SlowDown"),
        (Act::Answer(403, "ExpiredToken"), "ExpiredToken"),
        (Act::Answer(404, ""), "404"),
    ] {
        for folder in ["/repo/data/", "/repo/log/", "/repo/snapshots/", "/repo/keys/"] {
            proxy.spoil("GET", folder, act);
            for (command, code) in [
                (&["repair"][..], 1),
                (&["prune"], 1),
                (&["restore", "latest", "--overwrite"], 1),
                (&["search", "NEEDLE"], 2),
            ] {
                sandbox.mkdir("cache");
                forget_cache(&sandbox);
                sandbox.run(command).exits(code).says(cause);
            }
        }
    }
    assert_eq!(bucket.keys(""), before);
}

#[test]
fn a_listing_that_is_cut_short_or_loops_deletes_nothing() {
    let Cloud { bucket, proxy, mut sandbox } = Cloud::used();
    sandbox.set("DEDUP_RETRIES", "1");
    // These sort first, so the snapshot is on the second page.
    (0..1000).for_each(|n| bucket.put(&format!("repo/snapshots/-{n}"), b""));
    let before = bucket.keys("");
    const MORE: &str = "<IsTruncated>true</IsTruncated><NextContinuationToken>";
    type Edit = fn(&str) -> String;
    let edits: [(Edit, &str); 6] = [
        (|xml| xml[..xml.find("<Contents>").unwrap()].into(), "cut short"),
        (|xml| xml.replace("NextContinuationToken", "Other"), "cut short"),
        (|_| "<html></html>".into(), "cut short"),
        (|_| String::new(), "cut short"),
        (|_| format!("<ListBucketResult>{MORE}same</NextContinuationToken></ListBucketResult>"), "repeats"),
        (|xml| xml.replace(&format!("{MORE}repo"), &format!("{MORE}a{}", fastrand::u64(..))), "repeats"),
    ];
    for (edit, cause) in edits {
        proxy.spoil("GET", "prefix=repo/snapshots/", Act::Edit(edit));
        sandbox.run(&["prune"]).exits(1).says("cannot list s3://bucket/repo/snapshots").says(cause);
        assert_eq!(bucket.keys(""), before);
    }
    proxy.mend();
    sandbox.ok(&["prune"]);
    sandbox.assert_restores("src");
}

#[test]
fn damage_in_the_bucket_is_found_whatever_the_cache_holds() {
    for folder in ["repo/log/", "repo/data/", "repo/snapshots/"] {
        let Cloud { bucket, sandbox, .. } = &Cloud::used();
        let key = bucket.keys(folder).remove(0);
        *bucket.objects.lock().get_mut(&key).unwrap().0.iter_mut().nth_back(10).unwrap() ^= 1;
        sandbox.run(&["check"]).exits(1).prints(&key["repo/".len()..]);
    }
}

#[test]
fn a_read_only_cache_hides_no_damage() {
    let Cloud { bucket, proxy: _proxy, mut sandbox } = Cloud::used();
    sandbox.drop_privileges();
    for path in sandbox.files("cache") {
        sandbox.chmod(&path, 0o400);
        sandbox.chmod(path.parent().unwrap(), 0o500);
    }
    let key = bucket.keys("repo/snapshots/").remove(0);
    *bucket.objects.lock().get_mut(&key).unwrap().0.iter_mut().nth_back(10).unwrap() ^= 1;
    sandbox.run(&["check"]).exits(1).prints(&key["repo/".len()..]);
}

#[test]
fn the_cache_never_stands_in_for_a_file_that_is_gone_and_its_damage_is_harmless() {
    let Cloud { bucket, sandbox, .. } = &Cloud::used();
    let copies = sandbox.files("cache").into_iter().filter(|path| path.iter().any(|part| part == "copies"));
    let copies: Vec<_> = copies.collect();
    assert!(copies.len() >= 4, "{copies:?}");
    for path in copies {
        let mut bytes = sandbox.read(&path);
        assert!(!bytes.windows(5).any(|window| window == b"notes"));
        bytes[9] ^= 1;
        sandbox.write(path, bytes);
    }
    sandbox.assert_restores("src");
    bucket.objects.lock().retain(|key, _| !key.contains("/data/") && !key.contains("/log/"));
    sandbox.backup(&["src"]);
    forget_cache(sandbox);
    sandbox.assert_restores("src");
}
