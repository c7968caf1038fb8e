//! The commands of `docs/cron.md`, run as they are written there, and the systemd units that it describes.

use super::{config::FILE, has, ids, shell};
use crate::sandbox::Sandbox;

const PAGE: &str = include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/cron.md"));
const SERVICE: &str = include_str!("../../../packaging/dedup@.service");
const TIMER: &str = include_str!("../../../packaging/dedup@.timer");

#[test]
fn the_documented_jobs_work() {
    let blocks: Vec<_> =
        PAGE.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap().1).collect();
    let [config, setup, nightly, dump, scan] = blocks[..] else { panic!("a block is untested") };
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
    assert_eq!(mail(nightly), "");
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

        sandbox.write("home/work/notes", "edited at noon");
        shell(&sandbox, setting(SERVICE, "ExecStart")).exits(0);
        sandbox.ok(&["search", "edited at noon"]);
    }
}

fn setting<'a>(unit: &'a str, key: &str) -> &'a str {
    unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).expect(key)
}

#[test]
fn the_page_describes_the_units_as_they_are() {
    assert!(PAGE.contains(&format!("`{}`", setting(SERVICE, "ExecStart"))));
    let time = setting(TIMER, "OnCalendar");
    assert!(time.ends_with(" UTC") && PAGE.contains(time));
    assert_eq!(setting(TIMER, "Persistent"), "true");
    // Only a unit of the system can name a user and wait for the network.
    assert_eq!(setting(SERVICE, "User"), "%i");
    assert_eq!(setting(SERVICE, "Wants"), "network-online.target");
    assert_eq!(setting(SERVICE, "After"), "network-online.target");
}
