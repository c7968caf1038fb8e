//! The server's guards, tried by a client that does not keep to the rules.

use super::client::*;
use super::{machine, used_machine};
use crate::remote::wait_until;
use crate::sandbox::{Run, Sandbox, random_bytes};
use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Stdio;

const APPEND_ONLY: &[&str] = &["--append-only"];
const DONE: Answer = Ok(Vec::new());

fn id(number: u32) -> String {
    format!("{number:040x}")
}

pub fn contents(sandbox: &Sandbox, folder: &str) -> BTreeMap<String, Vec<u8>> {
    let read = |name: String| (name.clone(), sandbox.read(format!("{folder}/{name}")));
    sandbox.names(folder).into_iter().map(read).collect()
}

/// With what the server takes for a repository.
fn with_config() -> Sandbox {
    let sandbox = machine("repo");
    sandbox.write("repo/config", "");
    sandbox
}

#[test]
fn no_name_path_or_link_leads_outside() {
    let sandbox = with_config();
    let private = sandbox.write("outside/private", "kept");
    sandbox.write("outside/.dedup-tmp-123456789012", "kept");
    symlink(sandbox.path("outside"), sandbox.path("repo/log")).unwrap();
    symlink(&private, sandbox.mkdir("repo/data").join("link")).unwrap();
    symlink(sandbox.path("outside/new"), sandbox.path("repo/lock")).unwrap();
    let before = contents(&sandbox, "outside");

    let mut client = RawClient::open(&sandbox, &[]);
    let long = "a".repeat(256);
    let odd =
        ["../outside/private", "data/../../outside", private.to_str().unwrap(), ".", "a//b", "a/", "a\0b"];
    let odd = odd.into_iter().chain(["a\nb", "a\\b", "ä", "a/b/c/d", ".dedup-quota", &long]);
    let linked = ["log", "log/private", "log/new", "data/link"];
    for (name, failure) in odd.map(|name| (name, REFUSED)).chain(linked.map(|name| (name, UNAVAILABLE))) {
        for code in [READ, LIST, LIST_FOLDERS, REMOVE] {
            assert_eq!(client.call(code, &string(name)), Err(failure), "{code} {name}");
        }
        assert_eq!(client.write(name, b"new"), Err(failure), "{name}");
    }
    assert_eq!(client.call(LIST, &string("data")), Err(UNAVAILABLE));
    assert_eq!(client.call(LIST_FOLDERS, &string("")), Ok([string("data"), number(0)].concat()));
    for code in [REMOVE_UNFINISHED, LOCK_SHARED] {
        assert_eq!(client.call(code, &[]), Err(UNAVAILABLE));
    }
    assert_eq!(client.call(REMOVE, &string("lock")), Err(REFUSED));
    client.close().exits(0);

    for path in ["..", "/../outside", "a/../../outside", "/log", "log/new", "a\0b"] {
        assert_eq!(RawClient::try_open(&sandbox, &[], path).err(), Some(REFUSED), "{path}");
    }
    let mut client = RawClient::try_open(&sandbox, &[], &sandbox.stored("outside")).unwrap();
    assert_eq!(client.call(READ, &string("private")), Err(MISSING));
    assert_eq!(contents(&sandbox, "outside"), before);
}

#[test]
fn an_append_only_server_changes_no_file_and_takes_only_names_of_the_format() {
    let sandbox = used_machine("--append-only");
    std::fs::remove_file(sandbox.path("repo/config.copy")).unwrap();
    let before = contents(&sandbox, "repo");
    let mut client = RawClient::open(&sandbox, APPEND_ONLY);
    assert_eq!(client.call(LOCK_SHARED, &[]), Ok(vec![1]));
    for (name, bytes) in &before {
        assert_eq!(client.write(name, b"other"), Err(REFUSED), "{name}");
        assert_eq!(client.call(REMOVE, &string(name)), Err(REFUSED), "{name}");
        assert_eq!(client.call(READ, &string(name)).as_ref(), Ok(bytes));
    }
    let foreign = "config.copy reserve lost parity locks/exclusive-86400-a-1-b arrivals/1-snapshots-ID arrivals/ID \
                   damaged/ID snapshots/x snapshots/ID/ID snapshots/ID-1 data/x/ID data/IDa parity/lost/ID other/ID";
    for name in foreign.split(' ') {
        assert_eq!(client.write(&name.replace("ID", &id(1)), b""), Err(REFUSED), "{name}");
    }
    for code in [LOCK_EXCLUSIVE, REMOVE_UNFINISHED] {
        assert_eq!(client.call(code, &[]), Err(REFUSED));
    }
    for path in ["/locks", "/arrivals", "/snapshots/x"] {
        assert_eq!(RawClient::try_open(&sandbox, APPEND_ONLY, path).err(), Some(REFUSED), "{path}");
    }
    assert!(contents(&sandbox, "repo") == before);

    let keys = (0..40).filter(|&number| client.write(&format!("keys/{}", id(number)), b"").is_ok());
    assert_eq!(keys.count(), 31);
}

#[test]
fn a_new_repository_cannot_shut_out_its_neighbour() {
    let mut sandbox = machine("ssh://host/group/first");
    super::force(&mut sandbox, "--append-only");
    let mut early = RawClient::open(&sandbox, APPEND_ONLY);
    assert_eq!(early.write("config", b""), Err(REFUSED));
    assert_eq!(early.call(LOCK_EXCLUSIVE, &[]), Ok(vec![1]));
    sandbox.ok(&["init"]);
    assert_eq!(early.write("config", b""), Err(REFUSED));
    assert_eq!(early.write(&format!("data/{}", id(1)), b""), Err(REFUSED));
    sandbox.run(&["init", "-r", "ssh://host/group"]).exits(1).says("only in an empty folder");
    sandbox.ok(&["init", "-r", "ssh://host/group/config"]);
    sandbox.ok(&["snapshots"]);
}

#[test]
fn of_two_uploads_to_one_name_the_first_to_finish_stays() {
    let sandbox = with_config();
    let name = format!("data/{}", id(1));
    let [mut slow, mut quick] = [(); 2].map(|()| RawClient::open(&sandbox, APPEND_ONLY));
    slow.begin_write(&name, 4);
    slow.send_raw(b"sl");
    wait_until(|| sandbox.files("repo/data").len() == 1);
    assert_eq!(quick.write(&name, b"quick"), DONE);
    slow.send_raw(b"ow");
    assert_eq!(slow.answer(), Err(REFUSED));
    assert_eq!(slow.write(&name, b"quick"), DONE);
    assert_eq!(contents(&sandbox, "repo/data"), [(id(1), b"quick".to_vec())].into());
}

#[test]
fn an_arrival_is_stamped_once_by_the_servers_clock() {
    let sandbox = with_config();
    sandbox.write(format!("repo/snapshots/{}", id(8)), "");
    sandbox.write(format!("repo/parity/removed/{}", id(9)), "");
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos();
    let (start, mut client) = (now(), RawClient::open(&sandbox, APPEND_ONLY));
    assert_ne!(client.write(&format!("parity/snapshots/{}", id(1)), b""), DONE, "a mirror comes second");
    let stamped = [("snapshots", 1), ("removed", 9), ("lost", 5), ("purge", 6)];
    let plain =
        [("parity/snapshots", 1), ("snapshots", 1), ("parity/snapshots", 8), ("parity", 7), ("log", 7)];
    for (folder, number) in [&stamped[..], &plain].concat() {
        assert_eq!(client.write(&format!("{folder}/{}", id(number)), b""), DONE, "{folder}");
    }
    let arrivals = sandbox.names("repo/arrivals");
    assert_eq!(arrivals.len(), stamped.len());
    for (arrival, (folder, number)) in arrivals.iter().zip(stamped) {
        assert!((start..now()).contains(&arrival[..20].parse().unwrap()));
        assert_eq!(arrival[20..], format!("-{folder}-{}", id(number)));
    }
}

#[test]
fn servers_share_one_quota_and_see_what_is_freed() {
    let sandbox = with_config();
    let mut clients = [(); 3].map(|()| RawClient::open(&sandbox, &["--quota", "1M"]));
    let bytes = random_bytes(1, 100_000);
    let answers = Vec::from_iter((0..15).map(|n| clients[n % 3].write(&format!("data/{n}"), &bytes)));
    assert_eq!(answers, [vec![DONE; 10], vec![Err(OVER_QUOTA); 5]].concat());
    std::fs::remove_file(sandbox.path("repo/data/0")).unwrap();

    // An upload counts in full from its start.
    clients[0].begin_write("data/slow", bytes.len());
    wait_until(|| sandbox.files("repo/data").len() == 10);
    assert_eq!(clients[1].write("data/late", &bytes), Err(OVER_QUOTA));
    clients[0].send_raw(&bytes);
    assert_eq!(clients[0].answer(), DONE);
    let empty = (0..100).filter(|n| clients[2].write(&format!("data/empty{n}"), b"").is_ok()).count();
    assert!(empty < 5, "{empty}");
}

#[test]
fn requests_need_not_wait_for_answers_and_a_large_file_travels_whole() {
    let mut sandbox = with_config();
    let mut client = RawClient::open(&sandbox, APPEND_ONLY);
    (0..200).for_each(|number| client.begin_write(&format!("terms/{}", id(number)), 0));
    (0..200).for_each(|_| assert_eq!(client.answer(), DONE));
    let (name, bytes) = (format!("parity/{}", id(1)), random_bytes(1, 1 << 20).repeat(70));
    assert_eq!(client.write(&name, &bytes), DONE);
    super::force(&mut sandbox, "");
    assert!(super::open(&sandbox, "").read(&name).unwrap() == bytes);
}

#[test]
fn a_malformed_request_ends_the_connection_and_leaves_nothing() {
    let sandbox = with_config();
    let mut client = RawClient::start(&sandbox, &[]);
    client.send_raw(b"dedup protocol 2\n");
    client.close().exits(1).says("speaks version 2");
    let fails = |send: &dyn Fn(&mut RawClient), words| {
        let mut client = RawClient::open(&sandbox, &[]);
        send(&mut client);
        client.close().exits(1).says(words);
    };
    fails(&|client| client.send_raw(&[0xff; 4]), "too long");
    fails(&|client| client.send(99, &[]), "not valid");
    fails(&|client| client.send(READ, &string(b"\xff")), "not valid");
    fails(&|client| client.begin_write("data/a", (1 << 30) + 1), "not valid");
    fails(&|client| client.begin_write("data/a", 1 << 30), "broke off");
    assert_eq!(sandbox.names("repo"), ["config"]);
}

#[test]
fn a_silent_client_keeps_a_local_prune_out_only_until_the_timeout() {
    let mut sandbox = used_machine("");
    let mut client = RawClient::open(&sandbox, APPEND_ONLY);
    assert_eq!(client.call(LOCK_SHARED, &[]), Ok(vec![1]));
    sandbox.run(&["prune", "-r", "repo", "--lock-wait", "0"]).exits(11);
    client.close().exits(0);

    sandbox.set("DEDUP_LEASE", "5s");
    let mut idle =
        sandbox.command(&["backup", "--stdin-name", "/late"]).stdin(Stdio::piped()).spawn().unwrap();
    // This is more than a pipe holds, so the backup has the lock when it returns.
    idle.stdin.as_mut().unwrap().write_all(&[b'a'; 200_000]).unwrap();
    let mut silent = RawClient::open(&sandbox, &[]);
    assert_eq!(silent.call(LOCK_SHARED, &[]), Ok(vec![1]));
    silent.wait();
    silent.close().exits(1).says("nothing has moved for 5s");
    // The real client has been idle for as long, and has said that it is still there.
    Run::from(idle.wait_with_output().unwrap()).exits(0);
    sandbox.ok(&["prune", "-r", "repo", "--lock-wait", "0"]);
}
