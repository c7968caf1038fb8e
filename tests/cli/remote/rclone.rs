//! `rclone:REMOTE:PATH`, over rclone's local remote and over WebDAV on loopback.

use super::{conformance, machine, wait_until};
use crate::hooked::Hooked;
use crate::library;
use crate::sandbox::{Sandbox, skip};
use dedup::base::{Error, Silent};
use dedup::storage::remote::{Options, rclone};
use dedup::storage::{Access, Lock};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

/// A machine whose rclone knows the remotes in `config`, and the command that runs that rclone.
fn with_remotes(location: &str, config: &str) -> Option<(Sandbox, Vec<String>)> {
    if Command::new("rclone").arg("version").output().is_err() {
        skip("rclone is not installed");
        return None;
    }
    let mut sandbox = machine(location);
    let path = sandbox.write("rclone.conf", config);
    sandbox.set("RCLONE_CONFIG", &path);
    Some((sandbox, vec!["rclone".into(), format!("--config={}", path.display())]))
}

#[test]
fn a_local_remote_conforms() {
    let Some((sandbox, command)) = with_remotes("rclone:here:repo", "[here]\ntype = local\n") else { return };
    let location = format!("rclone:here:{}", sandbox.stored("some place"));
    conformance::calls(|| rclone::open(&location, command.clone(), Options::default()).unwrap());
    sandbox.ok(&["init"]);
    conformance::commands(&sandbox);
    sandbox.ok(&["check", "--read-data", "-r", "repo"]);
}

struct WebDavServer(Child);

impl Drop for WebDavServer {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_webdav_remote_conforms() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let config = format!("[dav]\ntype = webdav\nurl = http://{address}\npacer_min_sleep = 10us\n");
    let Some((sandbox, command)) = with_remotes("rclone:dav:deep/repo", &config) else { return };
    let mut server = Command::new("rclone");
    server
        .args(["serve", "webdav", &command[1], "--addr", &address.to_string()])
        .arg(sandbox.mkdir("served"));
    let _server = WebDavServer(server.stderr(Stdio::null()).spawn().unwrap());
    wait_until(|| TcpStream::connect(address).is_ok());
    conformance::calls(|| {
        rclone::open("rclone:dav:some place", command.clone(), Options::default()).unwrap()
    });
    sandbox.ok(&["init"]);
    conformance::commands(&sandbox);
}

#[test]
fn mistakes_are_named() {
    let Some((mut sandbox, _)) = with_remotes("rclone:nowhere:repo", "") else { return };
    sandbox.run(&["init"]).exits(1).says("didn't find section");
    sandbox.run(&["init", "-r", "rclone:folder"]).exits(2).says("rclone:REMOTE:PATH");
    sandbox.set("DEDUP_RCLONE_COMMAND", "absent-rclone");
    sandbox.run(&["init"]).exits(1).says("cannot run absent-rclone");
    // A folder of that name stays a folder.
    sandbox.ok(&["init", "-r", "./rclone:nowhere:repo"]);
    sandbox.ok(&["snapshots"]);
}

/// Says what a lease says of a provider that keeps no times.
struct DoubtedLock;

impl Lock for DoubtedLock {
    fn doubt(&self) -> Option<&'static str> {
        Some("it keeps no times")
    }
}

#[test]
fn a_provider_that_keeps_no_times_takes_backups_and_refuses_to_delete() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "text");
    let mut storage = Hooked::new(&sandbox, |_, _| Ok(()));
    storage.lock = Some(|| Box::new(DoubtedLock));
    let mut repo = library::open_on(&sandbox, Arc::new(storage));
    library::backup(&sandbox, &repo, &Silent).unwrap();
    let refusal = repo.lock(Access::Exclusive, &Silent).unwrap_err();
    assert!(matches!(&refusal, Error::Refused(why) if why.contains("it keeps no times")), "{refusal}");
}
