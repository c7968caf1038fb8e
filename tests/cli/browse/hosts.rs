//! Repositories that several hosts share, and `latest~N` among their snapshots.

use super::mount::Mount;
use super::terminal::screen;
use super::{has, ids, shell, text};
use crate::sandbox::Sandbox;
use serde_json::json;

/// Two hosts take turns. Each has both texts of `src/file`, in another order.
fn shared() -> Sandbox {
    let sandbox = Sandbox::new();
    for (host, line) in [("web", "key one\n"), ("db", "key two\n"), ("web", "key two\n"), ("db", "key one\n")]
    {
        sandbox.write("src/file", line);
        sandbox.write("src/own", format!("only {host}\n"));
        sandbox.backup(&["src", "--host", host]);
    }
    sandbox
}

#[test]
fn json_and_terminals_name_the_hosts_and_pipes_do_not() {
    let sandbox = shared();
    sandbox.ok(&["index", "build"]);
    for command in ["search only", "search -l only", "index query only", "find own", "history src/own"] {
        let files = shell(&sandbox, &format!("dedup --json {command}")).exits(0).objects("file");
        let mut hosts: Vec<_> = files.iter().map(|file| file["hosts"].to_string()).collect();
        hosts.sort();
        assert_eq!(hosts, [r#"["db"]"#, r#"["web"]"#], "{command}");
        assert!(!shell(&sandbox, &format!("dedup {command}")).text().contains('['), "{command}");
        if has("script") {
            let seen = screen(&sandbox, &format!("NO_COLOR=1 dedup -q {command} --host db"));
            assert!(seen.contains("[db]") && !seen.contains("[web]"), "{seen}");
        }
    }
    assert_eq!(sandbox.ok(&["--json", "find", "file"]).objects("file")[0]["hosts"], json!(["db", "web"]));
    let hosts = sandbox.ok(&["--json", "stats"]).objects("host");
    assert_eq!((&hosts[1]["host"], &hosts[1]["logical_bytes"]), (&json!("web"), &json!(2 * (8 + 9))));
    assert!(!sandbox.ok(&["stats"]).text().contains("web"));
    if has("script") {
        assert!(screen(&sandbox, "NO_COLOR=1 dedup stats").contains("[web] 2 snapshots"));
    }
}

#[test]
fn each_host_has_the_history_that_it_would_have_alone() {
    let sandbox = shared();
    let history = |filter| shell(&sandbox, &format!("dedup history src/file -p {filter} | grep -v ^SNAP"));
    assert_eq!(history("").exits(0).text(), history("--host db").text() + &history("--host web").text());
}

#[test]
fn scripts_get_a_version_once_however_many_hosts_have_it() {
    let sandbox = shared();
    let saved = sandbox.snapshots();
    let expected = [json!([saved[0]["id"], saved[3]["id"]]), json!([saved[1]["id"], saved[2]["id"]])];
    for options in [&["--json"][..], &["--json", "-p"]] {
        let versions = sandbox.ok(&[&["history", "src/file"], options].concat()).objects("file");
        let holders: Vec<_> = versions.iter().map(|version| version["snapshots"].clone()).collect();
        assert_eq!(holders, expected);
        assert_eq!(versions[0]["hosts"], json!(["db", "web"]));
    }
    let table = sandbox.ok(&["history", "src/file"]).says("several hosts (db, web)");
    assert_eq!(table.text().lines().count(), 3);
}

#[test]
fn a_mount_has_a_folder_for_each_host() {
    let sandbox = shared();
    sandbox.backup(&["src", "--host", "../odd"]);
    let Some(_mount) = Mount::new(&sandbox) else { return };
    assert_eq!(shell(&sandbox, "ls mnt").text(), "by-date\nby-host\nby-id\nlatest\n");
    assert_eq!(shell(&sandbox, "LC_ALL=C ls -A mnt/by-host").text(), "..%2Fodd\ndb\nweb\n");
    assert_eq!(shell(&sandbox, "cat mnt/by-host/web/latest/$PWD/src/file").text(), "key two\n");
    assert_eq!(shell(&sandbox, "cat mnt/by-host/db/2*/$PWD/src/own").text(), "only db\nonly db\n");
}

#[test]
fn latest_counts_back_among_its_own_host_and_paths() {
    let sandbox = shared();
    sandbox.backup(&["src/own", "--host", "db"]);
    sandbox.backup(&["src", "--host", "db"]);
    let ids = ids(&sandbox);
    let named = |options: &[&str]| {
        let run = sandbox.ok(&[&["--json", "snapshots", "--snapshot"], options].concat());
        text(&run.objects("snapshot")[0], "id")
    };
    assert_eq!(named(&["latest~0"]), ids[5]);
    assert_eq!(named(&["latest~1"]), ids[3]);
    assert_eq!(named(&["latest~2"]), ids[1]);
    assert_eq!(named(&["latest~1", "--host", "web"]), ids[0]);
    assert_eq!(sandbox.ok(&["cat", "latest~2:src/file"]).text(), "key two\n");
    assert_eq!(sandbox.ok(&["cat", "latest~2:src/file", "--snapshot", &ids[1]]).text(), "key two\n");
    sandbox.ok(&["diff", "latest~2", "latest~1", "-p"]).prints("-key two\n+key one");
    sandbox.ok(&["diff", "latest~2", "latest", "-p"]).prints("-key two\n+key one");
    sandbox.run(&["ls", "latest~3"]).exits(1).says("follows 2 snapshots");
    for bad in ["latest~", "latest~-1", "latest~x", "latest~99999999999999999999999"] {
        sandbox.run(&["forget", bad]).exits(1).says("no snapshot is named");
    }
    sandbox.ok(&["forget", "latest~1"]);
    assert_eq!(super::ids(&sandbox), [&ids[..3], &ids[4..]].concat());
}
