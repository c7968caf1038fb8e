//! The ping and the metrics file.

use super::{PingServer, assert_valid_metrics, configured, metric, text_of};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;

#[test]
fn the_monitor_hears_of_start_success_and_failure() {
    let server = PingServer::start(200);
    let profiles = "[profile.bad]\nbefore = 'false'\n[profile.good]";
    let sandbox = configured(&format!("paths = 'src'\nping = '{}/id?create=1'\n{profiles}", server.address));
    sandbox.ok(&["run", "good", "--dry-run"]);
    assert_eq!(sandbox.ok(&["run", "-q", "good"]).stderr, "");
    assert_eq!(server.heard(), ["/id/start?create=1", "/id?create=1"]);
    sandbox.run(&["run", "--all"]).exits(1);
    assert_eq!(server.heard(), ["/id/start?create=1", "/id/fail?create=1"]);
    assert_eq!(sandbox.snapshots().len(), 2);
}

#[test]
fn a_monitor_that_is_broken_or_silent_costs_a_warning_without_its_url() {
    let broken = PingServer::start(500);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent_address = format!("http://{}", silent.local_addr().unwrap());
    for (address, why) in [(&broken.address, "500"), (&silent_address, "did not answer")] {
        let sandbox = configured(&format!("paths = 'src'\nping = '{address}/swordfish'"));
        let run = sandbox.ok(&["run"]).says("warning: the ping").says(why);
        assert!(!(run.text() + &run.stderr).contains("swordfish"));
        assert_eq!(sandbox.snapshots().len(), 1);
    }
    for line in ["ping = 'localhost/swordfish'", "pign = 'https://localhost/swordfish'", "ping = swordfish"] {
        assert!(!configured(line).run(&["run"]).exits(2).says("line 1").stderr.contains("swordfish"));
    }
}

#[test]
fn the_metrics_keep_the_last_success_and_other_profiles() {
    let profiles = "[profile.a]\nbefore = 'test ! -e broken'\n[profile.'b \"\\']\nbefore = 'false'";
    let sandbox = configured(&format!("paths = 'src'\nmetrics-file = 'out/dedup.prom'\n{profiles}"));
    sandbox.ok(&["run", "a"]).says("warning: the metrics file");
    sandbox.mkdir("out");
    sandbox.run(&["run", "--all"]).exits(1);
    let last_success = "dedup_run_last_success_timestamp_seconds{profile=\"a\"}";
    let first = text_of(&sandbox, "out/dedup.prom");
    assert_valid_metrics(&first);
    assert_eq!(metric(&first, "dedup_run_success{profile=\"a\"}"), 1.0);
    assert_eq!(metric(&first, "dedup_run_size_bytes{profile=\"a\"}"), 7.0);
    assert!(metric(&first, last_success) > 1e9);

    let aged = first.replace(&metric(&first, last_success).to_string(), "1234567890");
    let path = sandbox.write("out/dedup.prom", &aged);
    std::fs::hard_link(&path, sandbox.path("as-a-reader-has-it")).unwrap();
    sandbox.write("broken", "");
    sandbox.run(&["run", "a"]).exits(1);
    let second = text_of(&sandbox, "out/dedup.prom");
    assert_valid_metrics(&second);
    assert_eq!(metric(&second, "dedup_run_success{profile=\"a\"}"), 0.0);
    assert_eq!(metric(&second, last_success), 1234567890.0);
    assert_eq!(metric(&second, r#"dedup_run_last_success_timestamp_seconds{profile="b \"\\"}"#), 0.0);
    assert_eq!(text_of(&sandbox, "as-a-reader-has-it"), aged);
    assert_eq!(sandbox.names("out"), ["dedup.prom"]);
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o644);
}
