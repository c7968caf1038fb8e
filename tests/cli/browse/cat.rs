//! `cat` gives exact bytes or an error, and its archives unpack to the source.

use super::{damaged, shell, varied};
use crate::mirror;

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
