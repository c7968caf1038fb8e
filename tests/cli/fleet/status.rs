//! `status` tells a source with a recent, complete backup from all others.

use super::{assert_valid_metrics, configured, metric};
use crate::sandbox::Sandbox;

/// The host and state of each source.
fn states(sandbox: &Sandbox, options: &[&str], code: i32) -> Vec<String> {
    let objects = sandbox.run(&[&["status", "--json"], options].concat()).exits(code).objects("status");
    let describe = |each: &serde_json::Value| format!("{} {}", each["host"], each["state"]).replace('"', "");
    objects.iter().map(describe).collect()
}

#[test]
fn a_backup_that_is_old_absent_or_from_the_future_gives_1() {
    let sandbox = configured("");
    sandbox.run(&["status"]).exits(1).says("no backup");
    assert_valid_metrics(
        &sandbox.run(&["status", "--prometheus"]).exits(1).prints("dedup_status_ok 0").text(),
    );
    sandbox.backup(&["src", "--host", "web"]);
    assert_eq!(sandbox.ok(&["-q", "status"]).text(), "");
    sandbox.backup(&["src", "--host", "db", "--time", "27h"]);
    sandbox.backup(&["src", "--host", "db", "--time", "2999-01-01"]);
    assert_eq!(states(&sandbox, &[], 1), ["db old", "web ok"]);
    assert_eq!(states(&sandbox, &["--max-age", "2d"], 0), ["db ok", "web ok"]);
    assert_eq!(states(&sandbox, &["--host", "web", "--host", "mail"], 1), ["mail none", "web ok"]);
    let table = sandbox.run(&["-q", "status"]).exits(1).prints("27 h").prints("1 later snapshot: future");
    assert!(!table.text().contains("web"));
}

#[test]
fn an_emptied_source_is_no_complete_backup_even_on_another_machine() {
    let mut sandbox = configured("");
    for n in 0..20 {
        sandbox.write(format!("disk/{n}"), "x");
        sandbox.write(format!("src/{n}"), "x");
    }
    let good = sandbox.backup(&["src", "disk", "--time", "3d"]);
    std::fs::remove_dir_all(sandbox.path("disk")).unwrap();
    sandbox.mkdir("disk");
    sandbox.run(&["backup", "src", "disk"]).exits(3);
    sandbox.set("XDG_CACHE_HOME", sandbox.path("other-cache"));
    let status = sandbox.run(&["status", "--json"]).exits(1).objects("status").remove(0);
    assert_eq!((&status["snapshot"], &status["bytes"]), (&good["snapshot"], &good["bytes"]));
    assert_eq!(status["flaws"], serde_json::json!(["emptied"]));
}

#[test]
fn a_list_of_paths_may_grow_but_a_dropped_path_is_noticed() {
    let sandbox = configured("");
    sandbox.write("more/file", "x");
    sandbox.backup(&["src", "--host", "grown", "--time", "3d"]);
    sandbox.backup(&["src", "more", "--host", "grown"]);
    sandbox.backup(&["src", "more", "--host", "shrunk", "--time", "3d"]);
    sandbox.backup(&["src", "--host", "shrunk"]);
    assert_eq!(states(&sandbox, &[], 1), ["grown ok", "shrunk old", "shrunk ok"]);
}

#[test]
fn prometheus_takes_any_path() {
    let sandbox = configured("");
    sandbox.backup(&["src", "--host", "web", "--as-path", "/srv", "--time", "@1700000000"]);
    sandbox.backup(&["src", "--host", "web", "--as-path", "/a \"b\"\\\n,é"]);
    let text = sandbox.run(&["status", "--prometheus"]).exits(1).text();
    assert_valid_metrics(&text);
    let labels = r#"{host="web",source="/srv"}"#;
    assert_eq!(metric(&text, &format!("dedup_backup_last_complete_timestamp_seconds{labels}")), 1.7e9);
    assert_eq!(metric(&text, &format!("dedup_backup_ok{labels}")), 0.0);
    assert_eq!(metric(&text, &format!("dedup_backup_size_bytes{labels}")), 7.0);
}
