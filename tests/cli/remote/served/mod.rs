//! `dedup serve`, which a script starts in place of `ssh`, as a forced command would be.

mod append_only;
mod client;
mod every_feature;
mod faults;
mod guards;

use super::conformance::{calls, commands};
use super::sftp::{replace_ssh, stand_in};
use super::{fill, machine};
use crate::sandbox::Sandbox;
use dedup::storage::Storage;
use dedup::storage::remote::{Options, served};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

pub use append_only::serves_a_host_and_refuses_the_rest;

const PROGRAM: &str = env!("CARGO_BIN_EXE_dedup");

/// A shell command that serves the folder `repo`.
fn server(sandbox: &Sandbox, options: &str) -> String {
    let quoted = |text: &str| shlex::try_quote(text).unwrap().into_owned();
    let program = crate::sandbox::binary();
    format!("{} serve {options} {}", quoted(program.to_str().unwrap()), quoted(&sandbox.stored("repo")))
}

pub fn force(sandbox: &mut Sandbox, options: &str) {
    let script = format!("exec {}", server(sandbox, options));
    replace_ssh(sandbox, &script);
}

/// With a new repository in `repo`, behind a server that is given `options`.
fn served_machine(options: &str) -> Sandbox {
    let mut sandbox = machine("ssh://me@host/");
    force(&mut sandbox, options);
    sandbox.ok(&["init"]);
    sandbox
}

/// With one snapshot of a few files.
fn used_machine(options: &str) -> Sandbox {
    let sandbox = served_machine(options);
    fill(&sandbox, 1);
    sandbox.backup(&["src"]);
    sandbox
}

fn open(sandbox: &Sandbox, path: &str) -> Arc<dyn Storage> {
    served::open(&format!("ssh://host/{path}"), stand_in(sandbox), Options::default()).unwrap()
}

#[test]
fn the_server_conforms() {
    let mut sandbox = machine("ssh://me@host/main");
    force(&mut sandbox, "");
    calls(|| open(&sandbox, "some place"));
    sandbox.ok(&["init"]);
    commands(&sandbox);
    sandbox.ok(&["check", "--read-data", "-r", "repo/main"]);
    assert!(!sandbox.path("repo/main/arrivals").exists() && !sandbox.path("repo/main/locks").exists());

    let storage = open(&sandbox, "main");
    let (before, now) = (SystemTime::now(), storage.now().unwrap());
    assert!(before <= now && now <= SystemTime::now() && !storage.is_append_only().unwrap());
}

#[test]
fn a_path_means_the_same_with_and_without_a_forced_command() {
    let mut sandbox = machine("");
    let name = "it's $(touch ran) `touch ran`; -x";
    let whole = format!("ssh://host{}/{name}", sandbox.stored("repo"));
    std::os::unix::fs::symlink(PROGRAM, sandbox.mkdir("bin").join("dedup")).unwrap();
    // As sshd does, it gives the last argument to a shell in the home directory.
    replace_ssh(
        &mut sandbox,
        "echo \"$*\" >arguments; for last; do :; done; PATH=$PWD/bin:$PATH; sh -c \"$last\"",
    );
    sandbox.ok(&["init", "-r", &whole]);
    sandbox.ok(&["snapshots", "-r", &format!("ssh://me@host:2222/~/repo/{name}")]);
    assert!(sandbox.read("arguments").ends_with(b" -l me -p 2222 -T -- host dedup serve /\n"));
    assert!(sandbox.path("repo").join(name).join("config").exists() && !sandbox.path("ran").exists());

    force(&mut sandbox, "");
    for location in [whole, format!("ssh://host/{name}"), format!("ssh://host/~/{name}")] {
        sandbox.ok(&["snapshots", "-r", &location]);
    }
    sandbox.run(&["snapshots", "-r", "ssh://host/"]).exits(10).says("at ssh://host/;");
    sandbox.run(&["snapshots", "-r", "ssh://host/../x"]).exits(1).says("leads outside");
    for location in ["ssh://-oProxyCommand=x/a", "ssh://a;b/c", "ssh://host"] {
        sandbox.run(&["snapshots", "-r", location]).exits(2).says("ssh://USER@HOST:PORT/PATH");
    }
}

#[test]
fn a_login_that_leads_to_no_server_says_why_at_the_first_try() {
    let mut sandbox = machine("ssh://host/");
    for (script, words) in [
        ("echo 'Welcome!'", "prints a banner, \"Welcome!\""),
        ("echo 'dedup protocol 2'", "speaks version 2"),
        ("echo 'sh: dedup: command not found' >&2", "dedup: command not found"),
    ] {
        sandbox.write("logins", "");
        replace_ssh(&mut sandbox, &format!("echo >>logins; {script}"));
        sandbox.run(&["snapshots"]).exits(1).says(words);
        assert_eq!(sandbox.read("logins").len(), 1);
    }
}

#[test]
fn transfers_keep_to_the_rate_limits() {
    let sandbox = served_machine("");
    fill(&sandbox, 1);
    // 1.2 MB cannot pass in under a second, however fast the machine is.
    for command in [&["backup", "src", "--limit-upload"][..], &["check", "--read-data", "--limit-download"]] {
        let start = Instant::now();
        sandbox.ok(&[command, &["1M"]].concat());
        assert!(start.elapsed() > Duration::from_secs(1), "{command:?}");
    }
}

#[test]
fn a_group_can_share_a_repository_behind_a_server_or_sftp() {
    use std::os::unix::fs::MetadataExt;
    for scheme in ["ssh", "sftp"] {
        let mut sandbox = machine("");
        sandbox.mkdir("repo");
        sandbox.chmod("repo", 0o2770);
        if scheme == "ssh" {
            sandbox.set("DEDUP_REPO", "ssh://me@host/");
            force(&mut sandbox, "--quota 1G");
        } else if super::sftp::server().is_some() {
            sandbox.set("DEDUP_REPO", format!("sftp://me@host{}", sandbox.stored("repo")));
            replace_ssh(&mut sandbox, "exec $server -u 077");
        } else {
            return crate::sandbox::skip("sftp-server is not installed");
        }
        sandbox.ok(&["init"]);
        fill(&sandbox, 1);
        sandbox.backup(&["src"]);
        assert!(sandbox.files("repo").len() > 3);
        for file in sandbox.files("repo") {
            for path in file.ancestors().take_while(|path| *path != sandbox.path("repo")) {
                let found = path.metadata().unwrap();
                assert_eq!(found.mode() & 0o7777, if found.is_dir() { 0o2770 } else { 0o660 }, "{path:?}");
            }
        }
    }
}
