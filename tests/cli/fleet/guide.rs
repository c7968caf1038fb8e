//! The commands of `docs/fleet.md`, run as they are written there. Each machine is a folder.

use super::{PingServer, assert_valid_metrics, text_of};
use crate::sandbox::{Run, Sandbox, random_bytes};
use std::fs;
use std::process::{Command, Stdio};

const PAGE: &str = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/fleet.md"));
const PROGRAM: &str = env!("CARGO_BIN_EXE_dedup");
const SERVERS: [&str; 3] = ["web", "db", "mail"];

/// As sshd would, it runs the command that the host has forced for the client's key.
const SSH: &str = r#"#!/bin/sh
while [ "$1" != -- ]; do shift; done
home=$HOME/../../${2%.example.org}/home
line=$(grep -F -f "$HOME/.ssh/backup.pub" "$home/.ssh/authorized_keys") || { echo 'Permission denied' >&2; exit 255; }
HOME=$home exec sh -c "$(echo "$line" | cut -d '"' -f 2)"
"#;

struct Fleet {
    sandbox: Sandbox,
    monitor: PingServer,
}

impl Fleet {
    /// Runs a block, with the machine's own folders in place of the system's.
    fn on(&self, machine: &str, block: &str) -> Run {
        let root = self.sandbox.stored(machine);
        let script = block
            .replace("/usr/local/bin/dedup", PROGRAM)
            .replace("https://monitor.example.org", &self.monitor.address)
            .replace("/var/lib/prometheus/node-exporter", &root)
            .replace(
                "\"/etc\", \"/srv\"]",
                &format!("\"{root}/etc\", \"{root}/srv\"]\nhost = \"{machine}\""),
            );
        let mut shell = Command::new("sh");
        shell.args(["-ec", &script]).stdin(Stdio::null()).env_clear();
        shell.env("PATH", format!("{}:/usr/bin:/bin", self.sandbox.stored("bin")));
        let home = self.sandbox.mkdir(format!("{machine}/home"));
        Run::of(shell.env("HOME", &home).current_dir(home))
    }

    /// What the page asks for in words.
    fn carry(&self, from: &str, to: &str) {
        self.sandbox.write(to, self.sandbox.read(from));
    }
}

#[test]
fn the_guide_leads_from_nothing_to_a_recovered_server() {
    let blocks: Vec<_> =
        PAGE.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1).collect();
    let [ssh_key, admit, create, night, status, thin_out, recover] = blocks[..] else {
        panic!("a block is untested")
    };
    let fleet = Fleet { sandbox: Sandbox::bare(), monitor: PingServer::start(200) };
    let sandbox = &fleet.sandbox;
    for (name, script) in [("ssh", SSH), ("systemctl", "#!/bin/sh\necho \"$@\" >>~/services")] {
        // A file that this process wrote could be held open by another test's fork, and then not be run.
        let draft = sandbox.write(format!("drafts/{name}"), script);
        assert!(Command::new("install").arg(draft).arg(sandbox.mkdir("bin")).status().unwrap().success());
    }
    std::os::unix::fs::symlink(PROGRAM, sandbox.path("bin/dedup")).unwrap();

    for machine in SERVERS.into_iter().chain(["admin"]) {
        fleet.on(machine, ssh_key).exits(0);
        for host in ["nas", "offsite"] {
            fleet.carry(&format!("{machine}/home/.ssh/backup.pub"), &format!("{host}/home/{machine}.pub"));
        }
    }
    fleet.on("nas", admit).exits(0);
    fleet.on("offsite", admit).exits(0);
    fleet.on("admin", create).exits(0);
    for (seed, server) in (0..).zip(SERVERS) {
        fleet.on("admin", status).exits(1);
        sandbox.write(format!("{server}/etc/hostname"), server);
        sandbox.write(format!("{server}/srv/app/data"), random_bytes(seed, 200_000));
        fleet.carry("admin/home/backup.key", &format!("{server}/home/backup.key"));
        assert!(!fleet.on(server, night).exits(0).stderr.contains("warning"));
        assert_eq!(text_of(sandbox, &format!("{server}/home/services")), "stop app\nstart app\n");
        assert_eq!(fleet.monitor.heard(), ["/ping/SECRET/start", "/ping/SECRET"]);
    }
    sandbox.write("db/srv/app/later", "from the second night");
    let quiet = fleet.on("db", "dedup -q run").exits(0);
    assert_eq!(quiet.text() + &quiet.stderr, "");
    assert_valid_metrics(&text_of(sandbox, "db/dedup.prom"));
    fleet.on("web", "dedup forget latest").exits(1).says("append-only");
    fleet.on("admin", status).exits(0);
    fleet.on("admin", thin_out).exits(0);

    fleet.carry("admin/home/backup.key", "new/home/backup.key");
    for dead in ["db/home", "nas", "admin"] {
        fs::remove_dir_all(sandbox.path(dead)).unwrap();
    }
    fleet.on("new", ssh_key).exits(0);
    fleet.carry("new/home/.ssh/backup.pub", "offsite/home/db.pub");
    fs::remove_file(sandbox.path("offsite/home/.ssh/authorized_keys")).unwrap();
    fleet.on("offsite", admit).exits(0);
    fleet.on("new", recover).exits(0);
    for source in ["db/etc", "db/srv"] {
        let recovered = sandbox.path(format!("new/home/recovered{}", sandbox.stored(source)));
        crate::mirror::assert_same(&sandbox.path(source), &recovered);
    }
}
