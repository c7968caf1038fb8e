//! What `docs/s3-protection.md` promises of its policy, of versions and of Object Lock.

use super::bucket::Bucket;
use super::proxy::{Message, Proxy};
use super::{Cloud, fill, s3_machine};
use crate::sandbox::Sandbox;
use parking_lot::Mutex;
use serde_json::Value;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Whether the page's policy allows a request, with the test's bucket and prefix for the page's.
fn is_allowed(request: &Message) -> bool {
    let page = include_str!("../../../docs/s3-protection.md");
    let text = page.split("```json").nth(1).unwrap().split("```").next().unwrap();
    let text = text.replace("arn:aws:s3:::my-bucket", "/bucket").replace("laptop", "repo");
    let policy: Value = serde_json::from_str(&text).unwrap();
    let (method, resource) = method_and_path(request);
    let action = match method {
        "GET" if resource == "/bucket" => "s3:ListBucket",
        "GET" => "s3:GetObject",
        "PUT" => "s3:PutObject",
        "DELETE" => "s3:DeleteObject",
        _ => return false,
    };
    let covers = |pattern: &Value| match pattern.as_str().unwrap().strip_suffix('*') {
        Some(start) => resource.starts_with(start),
        None => pattern == resource,
    };
    policy["Statement"].as_array().unwrap().iter().any(|statement| {
        statement["Effect"] == "Allow"
            && statement["Action"].as_array().unwrap().iter().any(|allowed| allowed == action)
            && statement["Resource"].as_array().unwrap().iter().any(covers)
    })
}

fn method_and_path(request: &Message) -> (&str, &str) {
    let mut words = request.line.split([' ', '?']);
    (words.next().unwrap(), words.next().unwrap().trim_end_matches('/'))
}

fn restricted_client(bucket: &Arc<Bucket>) -> (Sandbox, Proxy) {
    let bucket = bucket.clone();
    let proxy = Proxy::new(move |request| {
        if is_allowed(request) { bucket.answer(request) } else { Message::error(403, "AccessDenied") }
    });
    (s3_machine(&proxy, "s3://bucket/repo"), proxy)
}

#[test]
fn the_policy_allows_backups_and_no_removal() {
    let owner = Cloud::new();
    let (client, _proxy) = restricted_client(&owner.bucket);
    for night in 0..2 {
        fill(&client, night);
        assert_eq!(client.ok(&["-q", "backup", "src"]).stderr, "");
    }
    client.assert_restores("src");
    client.ok(&["search", "NEEDLE"]);
    assert_eq!(owner.bucket.keys("repo/locks/"), [""; 0]);

    let before = owner.bucket.keys("");
    client.run(&["forget", "--keep-last", "1"]).exits(1).says("AccessDenied");
    client.run(&["forget", "latest", "--prune"]).exits(1).says("AccessDenied");
    let after = owner.bucket.keys("");
    assert!(before.iter().all(|key| after.contains(key)));
    assert_eq!(client.snapshots().len(), 2);
    client.ok(&["check", "--read-data"]);

    owner.sandbox.ok(&["forget", "--keep-last", "1"]).prints("leaving 1");
    client.run(&["prune", "--max-unused", "0"]).exits(1).says("AccessDenied");
    owner.sandbox.ok(&["prune"]);
    client.ok(&["check", "--read-data"]);
    client.assert_restores("src");
}

#[test]
fn the_policy_allows_indexing_and_the_owner_deletes_the_older_files() {
    let owner = Cloud::new();
    let (client, _proxy) = restricted_client(&owner.bucket);
    for night in 0..2 {
        fill(&client, night);
        assert_eq!(client.ok(&["-q", "backup", "--index", "src"]).stderr, "");
    }
    client.ok(&["index", "build", "--rebuild"]);
    assert_eq!(owner.bucket.keys("repo/index/").len(), 3);
    owner.sandbox.ok(&["prune"]);
    assert_eq!(owner.bucket.keys("repo/index/").len(), 1);
    client.ok(&["index", "query", "needle"]);
    client.ok(&["check", "--read-data"]);
}

#[test]
fn the_policy_alone_does_not_stop_overwriting() {
    let owner = Cloud::used();
    for key in owner.bucket.keys("repo/data/") {
        let request = Message { line: format!("PUT /bucket/{key} HTTP/1.1"), ..Message::default() };
        assert!(is_allowed(&request));
        owner.bucket.answer(&request);
    }
    owner.sandbox.run(&["check", "--read-data"]).exits(1).says("damaged");
}

#[test]
fn with_object_lock_upkeep_works_and_the_versions_give_back_an_earlier_state() {
    // Each write or delete in turn. A locked bucket keeps them all.
    let versions = Arc::new(Mutex::new(Vec::<Message>::new()));
    let bucket = Arc::new(Bucket::default());
    let (served, kept) = (bucket.clone(), versions.clone());
    let proxy = Proxy::new(move |request| {
        if request.line.contains("versionId") {
            return Message::error(403, "AccessDenied");
        }
        if request.is("PUT", "") && !request.headers.contains_key("x-amz-checksum-sha256") {
            return Message::error(400, "InvalidRequest");
        }
        if !request.is("GET", "") {
            kept.lock().push(request.clone());
        }
        served.answer(request)
    });
    let mut sandbox = s3_machine(&proxy, "s3://bucket/repo");
    sandbox.ok(&["init"]);
    for night in 0..2 {
        fill(&sandbox, night);
        sandbox.backup(&["src"]);
    }
    sandbox.ok(&["forget", "--keep-last", "1", "--prune"]);
    sandbox.ok(&["check", "--read-data"]);

    let before_the_harm = versions.lock().len();
    sandbox.ok(&["forget", "latest", "--prune"]);
    assert_eq!(bucket.keys("repo/data/"), [""; 0]);

    let mut files = BTreeMap::new();
    for version in &versions.lock()[..before_the_harm] {
        match method_and_path(version) {
            ("PUT", path) => files.insert(path.to_string(), version.body.clone()),
            (_, path) => files.remove(path),
        };
    }
    for (path, bytes) in files {
        sandbox.write(path.replace("/bucket/repo", "recovered"), bytes);
    }
    sandbox.set("DEDUP_REPO", "recovered");
    sandbox.ok(&["check", "--read-data"]);
    sandbox.assert_restores("src");
}
