//! SFTP against OpenSSH's `sftp-server`, which a script starts in place of `ssh`.

use super::{fill, machine};
use crate::sandbox::{Sandbox, skip};
use std::collections::BTreeMap;
use std::path::Path;

const SERVERS: [&str; 4] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/libexec/sftp-server",
];

pub fn stand_in(sandbox: &Sandbox) -> Vec<String> {
    vec!["sh".into(), sandbox.stored("ssh")]
}

pub fn server() -> Option<&'static str> {
    SERVERS.into_iter().find(|path| Path::new(path).exists())
}

/// Has `script` run in place of `ssh`, with the server's path in `$server`.
pub fn replace_ssh(sandbox: &mut Sandbox, script: &str) {
    let server = server().unwrap_or("false");
    sandbox.write("ssh", format!("server={server}\n{script}\n"));
    sandbox.set("DEDUP_SSH_COMMAND", shlex::try_join(stand_in(sandbox).iter().map(String::as_str)).unwrap());
}

/// With a new repository in `repo`, reached by SFTP through a server that is given `options`.
pub fn machine_with_server(options: &str) -> Option<Sandbox> {
    if server().is_none() {
        skip("sftp-server is not installed");
        return None;
    }
    let mut sandbox = machine("");
    sandbox.set("DEDUP_REPO", format!("sftp://me@host{}", sandbox.stored("repo")));
    replace_ssh(&mut sandbox, &format!("exec $server {options}"));
    sandbox.ok(&["init"]);
    Some(sandbox)
}

/// A second backup fails under `script` with `words`, harms nothing, and works afterwards.
fn fails_cleanly(script: &str, words: &str) -> Option<Sandbox> {
    let mut sandbox = machine_with_server("")?;
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    fill(&sandbox, 2);
    replace_ssh(&mut sandbox, &format!("echo >>logins\n{script}"));
    sandbox.set("DEDUP_RETRIES", "1");
    sandbox.set("DEDUP_TIMEOUT", if words.contains("timed out") { "2s" } else { "30s" });
    sandbox.run(&["backup", "src"]).exits(1).says(words);
    assert!(sandbox.read("logins").len() <= 12);

    replace_ssh(&mut sandbox, "exec $server");
    sandbox.unset("DEDUP_TIMEOUT");
    assert_eq!(sandbox.snapshots().len(), 1);
    sandbox.ok(&["prune", "--lock-wait", "0"]);
    assert!(sandbox.names("repo").iter().all(|name| !name.contains("tmp")));
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
    sandbox.ok(&["check", "--read-data"]);
    Some(sandbox)
}

/// Passes on the first hundred reads of its input, each as it comes, of 4 KiB at most.
const SOME_INPUT: &str = "dd bs=4096 count=100 2>/dev/null";

#[test]
fn a_server_that_fills_up_is_named_as_the_cause() {
    fails_cleanly("trap '' XFSZ; ulimit -f 200; exec $server", "may be full");
}

#[test]
fn a_server_that_keeps_dropping_gets_a_bounded_number_of_tries() {
    let script = format!("{SOME_INPUT} | $server; echo 'Connection closed by remote host' >&2");
    fails_cleanly(&script, "(Connection closed by remote host); gave up after 1 retries");
}

#[test]
fn a_server_that_stalls_times_out() {
    fails_cleanly(&format!("{{ {SOME_INPUT}; cat >/dev/null; true; }} | $server"), "timed out");
}

#[test]
fn a_refused_login_is_not_tried_again() {
    let script = "echo 'me@host: Permission denied (publickey).' >&2; exit 255";
    let Some(sandbox) = fails_cleanly(script, "Permission denied (publickey)") else { return };
    assert_eq!(sandbox.read("logins").len(), 1);
}

#[test]
fn a_connection_that_drops_once_is_made_again() {
    let Some(mut sandbox) = machine_with_server("") else { return };
    fill(&sandbox, 1);
    let script = format!("[ -e dropped ] && exec $server; echo >dropped; {SOME_INPUT} | $server");
    replace_ssh(&mut sandbox, &script);
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_server_without_extensions_serves_too() {
    let Some(sandbox) = machine_with_server("-P posix-rename,fsync,statvfs") else { return };
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    sandbox.write("repo/config.copy", "spoilt");
    sandbox.run(&["check"]).exits(1);
    sandbox.ok(&["repair"]);
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_read_only_server_allows_restores_and_refuses_backups() {
    let Some(mut sandbox) = machine_with_server("") else { return };
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    replace_ssh(&mut sandbox, "exec $server -R");
    sandbox.assert_restores("src");
    sandbox.run(&["backup", "src"]).exits(1).says("Permission denied");
}

#[test]
fn a_folder_that_cannot_be_entered_is_not_taken_for_an_empty_one() {
    let Some(mut sandbox) = machine_with_server("") else { return };
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    sandbox.drop_privileges();
    let before = sandbox.names("repo/data");
    sandbox.chmod("repo/snapshots", 0o600);
    sandbox.run(&["prune"]).exits(1).says("Permission denied");
    assert_eq!(sandbox.names("repo/data"), before);
}

#[test]
fn a_path_below_home_and_with_shell_syntax_is_only_a_path() {
    let Some(mut sandbox) = machine_with_server("-d \"$HOME\"") else { return };
    sandbox.set("DEDUP_REPO", "sftp://host/~/-a b;$(touch x)/repo");
    sandbox.ok(&["init"]);
    assert!(sandbox.path("home/-a b;$(touch x)/repo/config").exists());
}

#[test]
fn writes_reach_a_server_that_states_no_limits_in_order() {
    let Some(mut sandbox) = machine_with_server("") else { return };
    replace_ssh(&mut sandbox, "exec $server -P limits -e -l DEBUG1 2>>requests");
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    let (mut ends, mut writes) = (BTreeMap::new(), 0);
    let log = String::from_utf8(sandbox.read("requests")).unwrap();
    for line in log.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        let [.., "write", file, "(handle", _, "off", offset, "len", len] = words[..] else { continue };
        let end = ends.entry(file).or_insert(0);
        assert_eq!(offset.parse::<u64>().unwrap(), *end, "{line}");
        *end += len.parse::<u64>().unwrap();
        writes += 1;
    }
    assert!(writes > 30, "{log}");
    sandbox.assert_restores("src");
}

/// As ProFTPD does by default.
#[test]
fn a_server_that_lets_no_file_be_written_twice_serves_too() {
    let Some(mut sandbox) = machine_with_server("") else { return };
    fill(&sandbox, 1);
    // The mask makes each new file read-only. It would do the same to folders, so they are made first.
    sandbox.backup(&["src"]);
    replace_ssh(&mut sandbox, "exec $server -u 0222 -P posix-rename");
    fill(&sandbox, 2);
    sandbox.write("repo/config.copy", "spoilt");
    sandbox.drop_privileges();
    sandbox.ok(&["repair"]);
    // The upload outlasts the lease, which therefore has to be renewed.
    sandbox.set("DEDUP_LEASE", "8s");
    sandbox.backup(&["src", "--limit-upload", "140K"]);
    sandbox.assert_restores("src");
    sandbox.ok(&["check", "--read-data"]);
}

#[test]
fn a_login_banner_is_named() {
    let script = "echo 'Welcome to the NAS'; exec $server";
    let Some(sandbox) = fails_cleanly(script, "a banner, \"Welcome to the NAS\"") else { return };
    assert_eq!(sandbox.read("logins").len(), 1);
}

#[test]
fn a_file_that_the_server_may_not_read_is_not_damage() {
    let Some(mut sandbox) = machine_with_server("") else { return };
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    sandbox.drop_privileges();
    let before = sandbox.names("repo");
    sandbox.chmod(&sandbox.files("repo/data")[0], 0);
    for command in ["check", "repair"] {
        let run = sandbox.run(&[command]).exits(1).says("Permission denied");
        assert!(!(run.text() + &run.stderr).contains("damage"), "{run:?}");
    }
    assert_eq!(sandbox.names("repo"), before);
}
