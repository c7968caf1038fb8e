//! The commands of `docs/cron.md`, run as they are written there.

use super::{config::FILE, has, ids, shell};
use crate::sandbox::Sandbox;

const PAGE: &str = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/cron.md"));

#[test]
fn the_documented_jobs_work() {
    let blocks: Vec<_> =
        PAGE.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1).collect();
    let [config, setup, nightly, service, timer, dump, scan] = blocks[..] else {
        panic!("a block is untested")
    };
    let sandbox = Sandbox::bare();
    sandbox.write(FILE, config);
    for name in ["work/notes", "work/main.o", "work/scratch/big", "work/node_modules/x", "photos/cat.jpg"] {
        sandbox.write(format!("home/{name}"), format!("the text of {name}"));
    }
    sandbox.mkdir("home/disk");
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_dedup"), sandbox.mkdir("home/.cargo/bin").join("dedup"))
        .unwrap();
    shell(&sandbox, setup).exits(0).prints("would save");

    // Cron takes the line after five fields of time, and mails whatever it prints.
    let mail = |line: &str| {
        let command = line.splitn(6, ' ').last().unwrap();
        assert!(!command.contains('%'), "cron ends a command at a percent sign");
        let run = shell(&sandbox, &format!("PATH=/usr/bin:/bin; cd; {command}")).exits(0);
        run.text() + &run.stderr
    };
    assert_eq!(mail(nightly), "");
    let first = sandbox.snapshots().remove(0);
    assert_eq!(first["files"], 2);
    let start = service.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    shell(&sandbox, start.strip_prefix("/usr/local/bin/").unwrap()).exits(0);
    // Only a unit of the system can name a user and wait for the network.
    for line in ["User=%i", "Wants=network-online.target", "After=network-online.target"] {
        assert!(service.lines().any(|own| own == line), "{line}");
    }
    assert!(timer.lines().any(|line| line.starts_with("OnCalendar=") && line.ends_with(" UTC")));
    let newest = ids(&sandbox).pop().unwrap();
    assert_ne!(newest, first["id"]);

    sandbox.write("home/words.txt", "unheard\r\n");
    assert_eq!(mail(scan), "");
    sandbox.write("home/words.txt", "unheard\r\nwork/notes\r\n");
    assert_eq!(mail(scan), format!("{}:{}\n", &newest[..8], sandbox.stored("home/work/notes")));

    if has("sqlite3") {
        sandbox.run(&["run", "shop"]).exits(1);
        shell(&sandbox, "sqlite3 ~/shop.db \"create table t(x); insert into t values ('kept')\"").exits(0);
        assert_eq!(shell(&sandbox, dump).exits(0).stderr, "");
        assert_eq!(shell(&sandbox, "sqlite3 ~/restored.db 'select x from t'").text(), "kept\n");
    }
}
