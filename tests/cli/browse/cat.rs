//! `cat` gives exact bytes or an error, and its archives unpack to the source.

use super::{damaged, has, shell, varied};
use crate::mirror;
use crate::sandbox::{Sandbox, is_root};
use std::ffi::OsStr;
use std::os::unix::{ffi::OsStrExt, fs::symlink};

#[test]
fn every_kind_of_file_is_printed_exactly_or_explained() {
    let sandbox = varied();
    for name in ["edited", "empty", "block", "sparse", "second"] {
        let printed = sandbox.ok(&["cat", &format!("latest:src/{name}")]).stdout;
        assert!(printed == sandbox.read(format!("src/{name}")), "{name}");
    }
    assert_eq!(
        shell(&sandbox, "dedup cat \"$(dedup search -l middle -g sparse)\" | tr -d '\\0'").text(),
        "middle"
    );
    for (name, cause) in
        [("sub", "--tar"), ("link", "symbolic link to /"), ("fifo", "fifo"), ("no", "has no")]
    {
        assert!(sandbox.run(&["cat", &format!("latest:src/{name}")]).exits(1).says(cause).stdout.is_empty());
    }
    assert_eq!(shell(&sandbox, "dedup cat latest:src/edited | head -c 1").exits(0).stderr, "");
}

#[test]
fn an_archive_unpacks_to_the_source() {
    let sandbox = varied();
    sandbox.mkdir("out");
    shell(&sandbox, "dedup cat latest:src --tar > a.tar; tar -xpf a.tar --xattrs -C out").exits(0);
    mirror::assert_same(&sandbox.path("src"), &sandbox.path("out/src"));
    let names = |what: &str| shell(&sandbox, &format!("dedup cat --tar {what} | tar -t")).exits(0).text();
    assert_eq!(names("latest:src/block"), "block\n");
    assert_eq!(names("latest:src/sub -g 'un*'"), "sub/\nsub/unlinked\n");
    assert_eq!(names("latest -g sparse"), format!("{}\n", &sandbox.stored("src/sparse")[1..]));
}

#[test]
fn damage_stops_the_output_before_a_wrong_byte() {
    let sandbox = damaged();
    let (run, whole) = (sandbox.run(&["cat", "latest:src/harmed"]), sandbox.read("src/harmed"));
    assert!(run.stdout.len() < whole.len() && whole.starts_with(&run.stdout));
    run.exits(1).says("src/harmed").says("dedup check");
    sandbox.ok(&["cat", "latest:src/sound"]).prints("sound");
    shell(&sandbox, "dedup cat latest:src --tar > a.tar").exits(1).says("incomplete");
    shell(&sandbox, "tar -tf a.tar").exits(2);
}

#[test]
fn acls_capabilities_and_long_names_arrive_by_the_commands_in_the_manual() {
    if !has("bsdtar") || !has("setfacl") {
        return;
    }
    let sandbox = Sandbox::new();
    for name in [[0xe9; 150].to_vec(), "é".repeat(75).into()] {
        let long = sandbox.write(sandbox.path("src").join(OsStr::from_bytes(&name)), "long");
        std::fs::hard_link(&long, long.with_extension("twin")).unwrap();
        symlink(&long, long.with_extension("link")).unwrap();
    }
    sandbox.write("src/shared/plain", "older than the default ACL");
    let program = sandbox.write("src/program", "x");
    shell(
        &sandbox,
        "setfacl -m u:12345:rw,g:3000000:r src/program; setfacl -m d:u:12345:rx,g:7:x src/shared",
    )
    .exits(0);
    if is_root() {
        // Version 2, effective, with CAP_NET_RAW permitted.
        let capability = [0x0200_0001, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
        rustix::fs::setxattr(program, "security.capability", &capability, rustix::fs::XattrFlags::empty())
            .unwrap();
    }
    sandbox.backup(&["src"]);
    let manual = include_str!("../../../docs/restore.md");
    let commands: Vec<_> =
        manual.lines().filter(|line| line.starts_with("dedup cat latest:/srv --tar |")).collect();
    assert_eq!(commands.len(), 2);
    for (number, command) in commands.iter().enumerate() {
        let out = sandbox.mkdir(format!("out{number}"));
        let run = shell(&sandbox, &format!("cd out{number}; {}", command.replace("/srv", "../src")));
        assert_eq!(run.exits(0).stderr, "", "{command}");
        mirror::assert_same(&sandbox.path("src"), &out.join("src"));
    }
}
