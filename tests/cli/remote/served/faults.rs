//! A connection that ends at each request in turn, a server that dies or stalls, and damage behind it.

use super::guards::contents;
use super::{force, open, replace_ssh, served_machine, server, used_machine};
use crate::sandbox::{Run, Sandbox, random_text, skip};
use dedup::base::Error;
use std::collections::BTreeMap;
use std::fs;

/// Passes on so many requests, and then ends the connection: before the next, in the middle of it,
/// after it and before its answer, or by killing the server while that is at work on it.
const RELAY: &str = r#"
import os, subprocess, sys
count, way = int(sys.argv[1]), sys.argv[2]
server = subprocess.Popen(sys.argv[3:], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
cat = subprocess.Popen("cat", stdin=server.stdout)
os.close(1)
source, sink = sys.stdin.buffer, os.fdopen(os.dup(server.stdin.fileno()), "wb")
sink.write(source.readline())
while head := source.read(4):
    message = source.read(int.from_bytes(head, "little"))
    size = 0
    if message[0] == 5:
        at = next(n for n in range(1, 11) if message[n] < 128) + 1
        size = sum((byte & 127) << 7 * n for n, byte in enumerate(message[at + 1 + message[at] :]))
    request = head + message + source.read(size)
    if count == 0:
        open("struck", "w").close()
        cat.kill()
        cat.wait()
        request = {"before": b"", "middle": request[:-1]}.get(way, request)
    sink.write(request)
    sink.flush()
    if count == 0:
        break
    count -= 1
if way == "kill":
    server.kill()
sink.close()
server.stdin.close()
server.wait()
"#;

pub const WAYS: [&str; 4] = ["before", "middle", "after", "kill"];

pub fn put_back(sandbox: &Sandbox, files: &BTreeMap<String, Vec<u8>>) {
    for folder in ["repo", "cache", "state"] {
        let _ = fs::remove_dir_all(sandbox.path(folder));
    }
    files.iter().for_each(|(name, bytes)| _ = sandbox.write(format!("repo/{name}"), bytes));
}

/// With two small snapshots.
fn scene(options: &str) -> Sandbox {
    let sandbox = served_machine(options);
    sandbox.write("src/kept", random_text(9, 9000));
    for seed in [1, 2] {
        sandbox.write("src/replaced", random_text(seed, 9000));
        sandbox.backup(&["src"]);
    }
    sandbox
}

/// Runs `command` with a connection that ends at request number `call`. `None` if it succeeds with fewer.
pub fn cut_off(
    sandbox: &mut Sandbox,
    options: &str,
    command: &[&str],
    call: usize,
    way: &str,
) -> Option<Run> {
    sandbox.write("relay.py", RELAY);
    sandbox.set("DEDUP_RETRIES", "0");
    let script =
        format!("echo >>logins; exec python3 -IS relay.py {call} {way} {}", server(sandbox, options));
    replace_ssh(sandbox, &script);
    sandbox.write("logins", "");
    let run = sandbox.run(command);
    force(sandbox, options);
    if fs::remove_file(sandbox.path("struck")).is_err() {
        run.exits(0);
        assert!(call > 15, "{call}");
        return None;
    }
    println!("{way} at request {call}: {run:?}");
    assert!(matches!(run.code, Some(0 | 1 | 11)));
    assert_eq!(sandbox.read("logins").len(), 1, "it connected again");
    Some(run)
}

/// Breaks `command` at each request, in one of `stride` of the ways.
fn sweep(options: &str, command: &[&str], stride: usize) {
    if std::process::Command::new("python3").arg("-V").output().is_err() {
        return skip("python3 is not installed");
    }
    let mut sandbox = scene(options);
    sandbox.write("new/file", random_text(3, 9000));
    let start = contents(&sandbox, "repo");
    let newest = sandbox.snapshots()[1]["id"].as_str().unwrap().to_string();
    let cases = (0..).flat_map(|call| (call % stride..4).step_by(stride).map(move |way| (call, WAYS[way])));
    for (call, way) in cases {
        put_back(&sandbox, &start);
        let Some(run) = cut_off(&mut sandbox, options, command, call, way) else { return };
        assert!(!run.stderr.contains("damaged"));
        if command[0] == "backup" {
            let names = sandbox.names("repo/snapshots");
            let saved = Vec::from_iter(names.iter().filter(|name| name.len() == 40));
            let arrivals = sandbox.names("repo/arrivals");
            assert!(saved.iter().all(|id| arrivals.iter().any(|arrival| arrival.ends_with(*id))));
            assert!(run.code != Some(0) || saved.len() == 3);
        }
        sandbox.ok(&["check", "--read-data", "-r", "repo"]);
        sandbox.ok(command);
        sandbox.ok(&["check", "--read-data"]);
        let shown = sandbox.ok(&["cat", &format!("{newest}:{}", sandbox.stored("src/replaced"))]);
        assert!(shown.stdout == sandbox.read("src/replaced"));
    }
}

const BACKUP: &[&str] = &["backup", "new"];
const PRUNE: &[&str] = &["forget", "--keep-last", "1", "--prune", "--max-unused", "0"];

#[test]
fn a_backup_that_is_cut_off_at_each_request_loses_nothing() {
    sweep("--append-only", BACKUP, 4);
}

#[test]
fn a_prune_that_is_cut_off_at_each_request_loses_nothing() {
    sweep("", PRUNE, 4);
}

#[test]
#[ignore = "slow"]
fn each_way_of_being_cut_off_at_each_request() {
    sweep("--append-only", BACKUP, 1);
    sweep("", PRUNE, 1);
}

#[test]
fn a_server_that_stalls_costs_the_lock_and_nothing_is_committed() {
    let mut sandbox = used_machine("");
    let script = format!("echo $$ >>pid; exec {}", server(&sandbox, ""));
    replace_ssh(&mut sandbox, &script);
    sandbox.set("DEDUP_TIMEOUT", "2s");
    // The command runs once the backup has the lock.
    let stall = ["backup", "--stdin-name", "/x", "--", "sh", "-c", "kill -STOP $(cat pid); echo text"];
    sandbox.run(&stall).exits(11).says("lost the lock").says("timed out");
    sandbox.unset("DEDUP_TIMEOUT");
    assert_eq!(sandbox.snapshots().len(), 1);
    sandbox.ok(&["prune", "-r", "repo", "--lock-wait", "30s"]);
}

/// The same commands on the directory itself are the oracle.
#[test]
fn each_harm_to_each_file_looks_through_the_server_as_it_does_on_its_disk() {
    let sandbox = scene("--append-only");
    let start = contents(&sandbox, "repo");
    let file = format!("latest:{}", sandbox.stored("src/replaced"));
    let mut found = 0;
    for (name, bytes) in start.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let mut flipped = bytes.clone();
        flipped[bytes.len() / 2] ^= 1;
        for harmed in [Some(&flipped[..]), Some(&bytes[..bytes.len() / 2]), Some(&[]), None] {
            let outcomes = |location| {
                put_back(&sandbox, &start);
                match harmed {
                    Some(bytes) => _ = sandbox.write(format!("repo/{name}"), bytes),
                    None => fs::remove_file(sandbox.path("repo").join(name)).unwrap(),
                }
                let run = |command: [&str; 2]| sandbox.run(&[&command[..], &["-r", location]].concat());
                let (shown, checked) = (run(["cat", &file]), run(["check", "--read-data"]));
                (checked.code, shown.code, shown.stdout)
            };
            let served = outcomes("ssh://host/");
            assert!(served == outcomes("repo"), "{name}, with {:?} bytes", harmed.map(<[u8]>::len));
            found += usize::from(served.0 != Some(0));
        }
    }
    assert!(found > 25, "{found}");
}

#[test]
fn a_bad_sector_is_damage_and_other_trouble_on_the_server_is_not() {
    let mut sandbox = used_machine("");
    if !std::process::Command::new("strace").arg("true").output().is_ok_and(|output| output.status.success())
    {
        return skip("strace cannot run");
    }
    let mut failing = |filter: &str, call: &str, error: &str| {
        let strace =
            format!("strace -f -o /dev/null {filter} -e trace={call} -e inject={call}:error={error}");
        let script = format!("exec {strace} {}", server(&sandbox, ""));
        replace_ssh(&mut sandbox, &script);
        let storage = open(&sandbox, "");
        (storage.read("config"), storage.write(&format!("data/{error}"), b"bytes"))
    };
    let config = "-P \"$(dirname \"$0\")/repo/config\"";
    let bad_sector = failing(config, "pread64", "EIO").0.unwrap_err();
    assert!(bad_sector.affects_one_item() && !bad_sector.is_missing_file(), "{bad_sector}");
    assert!(matches!(failing(config, "pread64", "EACCES").0, Err(Error::Unavailable { .. })));
    let full = failing("", "fsync", "ENOSPC").1;
    assert!(
        matches!(full, Err(Error::Unavailable { cause: std::io::ErrorKind::StorageFull, .. })),
        "{full:?}"
    );
    sandbox.run(&["backup", "src"]).exits(1).says("No space left");
    assert!(sandbox.names("repo").iter().all(|name| !name.contains("tmp") && name != "data/ENOSPC"));
}
