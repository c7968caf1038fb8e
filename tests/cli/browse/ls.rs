//! `ls` lists what `find` and `stat` see in the source.

use super::{save, shell, text, treeless, varied};
use crate::sandbox::Sandbox;

#[test]
fn a_listing_agrees_with_the_source() {
    let sandbox = varied();
    let listed = shell(&sandbox, "dedup ls -R0 latest:src | sort -z").exits(0);
    assert_eq!(listed.stdout, shell(&sandbox, "find \"$PWD/src\" -mindepth 1 -print0 | sort -z").stdout);
    for name in ["block", "empty", "sub/unlinked"] {
        let expected = shell(&sandbox, &format!("stat -c '%A %u %g %s %.19y %n' \"$PWD/src/{name}\"")).text();
        let line = sandbox.ok(&["ls", "-l", &format!("latest:src/{name}")]).text();
        assert_eq!(line.split_whitespace().collect::<Vec<_>>().join(" "), expected.trim());
    }
    sandbox.ok(&["ls", "-l", "latest:src"]).prints("drwxrwx--T").prints("src/link -> /");
    let entries = sandbox.ok(&["ls", "--json"]).objects("entry");
    let entry = |name| entries.iter().find(|entry| text(entry, "path").contains(name)).unwrap();
    assert_eq!((&entry("/block")["mode"], &entry("/block")["size"]), (&0o4751.into(), &512.into()));
    assert_eq!(entry("/empty")["mtime"], "1969-12-31T23:59:59.25Z");
    assert_eq!(entry("/fifo")["kind"], "fifo");
    assert!(entry("/odd ")["path_b64"].is_string());
}

#[test]
fn a_directory_is_listed_alone_unless_globs_reach_below() {
    let sandbox = Sandbox::new();
    ["src/a.c", "src/sub/b.c", "src/sub/b.h", "home/x"].iter().for_each(|name| _ = sandbox.write(name, ""));
    sandbox.backup(&["src", "home"]);
    let names = |arguments: &[&str]| sandbox.ok(arguments).text().replace(&sandbox.stored(""), "");
    assert_eq!(names(&["ls", "latest:src"]), "src/a.c\nsrc/sub\n");
    assert_eq!(names(&["ls", "latest:src", "-g", "*.c"]), "src/a.c\nsrc/sub/b.c\n");
    assert_eq!(names(&["ls", "latest:src", "-g", "!sub"]), "src/a.c\n");
    assert_eq!(names(&["ls", "latest:~"]), "home/x\n");
}

#[test]
fn first_mistakes_are_explained() {
    let sandbox = Sandbox::new();
    sandbox.run(&["ls"]).exits(1).says("dedup backup");
    sandbox.write("src/file", "");
    save(&sandbox);
    sandbox.run(&["ls", "/etc"]).exits(2).says("latest:/");
    sandbox.run(&["ls", "src"]).exits(2).says("latest:/");
    sandbox.run(&["backup", "scr"]).exits(1).says("scr: No such file or directory; check the path");
    sandbox.run(&["ls", "latest:/etc"]).exits(1).says("it is a backup of");
    sandbox.run(&["ls", "latest:src/fiel"]).exits(1).says("dedup find");
    treeless().run(&["ls"]).exits(1).says("lost");
}
