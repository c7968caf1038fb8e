//! Choosing what to restore, what is in the target already, and damage.

use crate::sandbox::{Sandbox, random_bytes};
use crate::{library, mirror};
use dedup::base::Silent;
use dedup::format::attrs::Attrs;
use dedup::format::{Content, Item, Kind, Snapshot};
use dedup::store::{Packer, Store};
use dedup::walk::Entry;
use dedup::walk::build::{DirWriter, RootLinks, put_root};
use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

fn backed_up(names: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    names.iter().for_each(|name| _ = sandbox.write(format!("src/{name}"), name));
    sandbox.backup(&["src"]);
    sandbox
}

#[test]
fn a_whole_snapshot_goes_to_a_new_folder_with_its_full_paths() {
    let sandbox = backed_up(&["dir/file"]);
    let id = sandbox.snapshots()[0]["id"].as_str().unwrap().to_string();
    sandbox.ok(&["restore", &id[..5]]);
    let inside = sandbox.path(format!("restored-{}{}", &id[..8], sandbox.stored("src")));
    mirror::assert_same(&sandbox.path("src"), &inside);
}

#[test]
fn a_path_names_a_directorys_contents_or_one_file() {
    let sandbox = backed_up(&["dir/a", "dir/with:colon", "other"]);
    sandbox.assert_restores("src/dir");
    sandbox.restore("src/dir/with:colon", "one", &[]).exits(0);
    assert_eq!(sandbox.names("one"), ["with:colon"]);
    sandbox.restore("src/absent", "none", &[]).exits(1).says("has no");
    sandbox.run(&["restore", "nonesuch", "--target", "none"]).exits(1).says("nonesuch");
    assert!(!sandbox.path("none").exists());
}

#[test]
fn globs_choose_what_is_restored() {
    let sandbox = backed_up(&["a/x.c", "a/y.h", "b/z.c", "c/w.h"]);
    sandbox.restore("src", "one", &["--include", "*.c", "--exclude", "b"]).exits(0);
    assert_eq!(sandbox.names("one"), ["a/x.c"]);
    assert!(!sandbox.path("one/c").exists());
    sandbox.restore("src", "two", &["--exclude", "*.c"]).exits(0);
    assert_eq!(sandbox.names("two"), ["a/y.h", "c/w.h"]);
    sandbox.restore("src", "three", &["--include", "/b", "--include", &sandbox.stored("src/c")]).exits(0);
    assert_eq!(sandbox.names("three"), ["b/z.c", "c/w.h"]);
    sandbox.restore("src", "four", &["--include", "*.rs"]).exits(1).says("nothing");
}

#[test]
fn a_file_that_differs_is_replaced_only_with_overwrite() {
    let sandbox = backed_up(&["edited", "lost"]);
    fs::hard_link(sandbox.write("out/edited", "EDITED"), sandbox.path("elsewhere")).unwrap();
    sandbox.write("out/extra", "extra");
    sandbox.restore("src", "out", &[]).exits(3).says("out/edited").says("--overwrite");
    assert_eq!([sandbox.read("out/edited"), sandbox.read("out/lost")], [&b"EDITED"[..], b"lost"]);
    sandbox.restore("src", "out", &["--overwrite"]).exits(0);
    assert_eq!([sandbox.read("out/edited"), sandbox.read("elsewhere")], [b"edited", b"EDITED"]);
    assert_eq!(sandbox.names("out"), ["edited", "extra", "lost"]);
}

#[test]
fn overwrite_never_deletes_a_directory_that_holds_files() {
    let sandbox = backed_up(&["name"]);
    sandbox.write("out/name/precious", "x");
    sandbox.restore("src", "out", &["--overwrite"]).exits(3).says("out/name");
    assert_eq!(sandbox.names("out"), ["name/precious"]);
}

#[test]
fn a_dry_run_changes_nothing() {
    let sandbox = backed_up(&["dir/new", "edited"]);
    sandbox.restore("src", "out", &["--dry-run"]).exits(0).prints("would restore out/dir/new");
    assert!(!sandbox.path("out").exists());
    sandbox.write("out/edited", "other");
    let before = mirror::describe(&sandbox.path("out"));
    sandbox
        .restore("src", "out", &["--dry-run", "--overwrite"])
        .exits(0)
        .prints("would overwrite out/edited");
    mirror::assert_matches(&before, &sandbox.path("out"));
}

#[test]
fn read_only_directories_and_links_restore_again_and_again() {
    let mut sandbox = Sandbox::new();
    let file = sandbox.write("src/top/closed/file", "x");
    fs::hard_link(&file, sandbox.path("src/top/twin")).unwrap();
    symlink("file", sandbox.path("src/top/closed/link")).unwrap();
    sandbox.chmod(&file, 0o444);
    sandbox.chmod("src/top/closed", 0o555);
    sandbox.drop_privileges();
    sandbox.backup(&["src"]);
    for options in [&[][..], &[], &["--overwrite"]] {
        sandbox.restore("src", "out", options).exits(0);
        mirror::assert_same(&sandbox.path("src"), &sandbox.path("out"));
    }
    sandbox.chmod("out/top/closed/file", 0o644);
    sandbox.write("out/top/closed/file", "y");
    sandbox.restore("src", "out", &["--overwrite"]).exits(0);
    mirror::assert_same(&sandbox.path("src"), &sandbox.path("out"));
}

#[test]
fn links_in_the_target_are_never_followed() {
    let sandbox = backed_up(&["dangling", "dir/file", "file"]);
    sandbox.write("outside/file", "precious");
    for (name, target) in [("dangling", "outside/new"), ("dir", "outside"), ("file", "outside/file")] {
        symlink(sandbox.path(target), sandbox.mkdir("out").join(name)).unwrap();
    }
    let outside = mirror::describe(&sandbox.path("outside"));
    sandbox.restore("src", "out", &[]).exits(3);
    sandbox.restore("src", "out", &["--overwrite"]).exits(0);
    mirror::assert_matches(&outside, &sandbox.path("outside"));
    for name in ["dangling", "dir", "file"] {
        mirror::assert_same(&sandbox.path("src").join(name), &sandbox.path("out").join(name));
    }
}

#[test]
fn a_parent_that_the_backup_made_up_leaves_a_real_directory_its_mode() {
    let sandbox = Sandbox::new();
    sandbox.backup(&["--stdin-name", "/private/dump", "--", "echo", "x"]);
    let directory = sandbox.mkdir("out/private");
    sandbox.chmod(&directory, 0o700);
    sandbox.ok(&["restore", "latest", "--target", "out"]);
    assert_eq!(sandbox.read("out/private/dump"), b"x\n");
    assert_eq!(directory.metadata().unwrap().mode() & 0o7777, 0o700);
}

#[test]
fn a_stored_name_that_leads_out_of_its_directory_is_refused() {
    let sandbox = Sandbox::new();
    let repo = library::open(&sandbox);
    for name in ["..", "../escaped", "a/b", &sandbox.stored("jail/escaped")] {
        let store = Store::open(&repo, &Silent).unwrap();
        let build = |packer: &Packer| {
            let (mut writer, attrs) = (DirWriter::default(), Attrs { mode: 0o755, ..Attrs::default() });
            let item = Item::File(Content::default());
            writer.push(&Entry { name: name.into(), item, attrs: attrs.clone() });
            let root = writer.finish(Vec::new(), attrs, packer, &mut store.finder())?;
            put_root(&root, packer, &mut store.finder())
        };
        let (RootLinks { tree, attrs }, _) = Packer::run(&store, build).unwrap();
        let mut snapshot = Snapshot { tree, attrs, ..Snapshot::default() };
        snapshot.commit(&repo).unwrap();
        sandbox.run(&["restore", &snapshot.id.to_string(), "--target", "jail/out"]).exits(3).says("lead out");
        assert!(sandbox.files("jail").is_empty());
    }
}

#[test]
fn a_lost_container_costs_only_its_files_and_the_next_backup_heals_them() {
    let sandbox = Sandbox::new();
    sandbox.write("src/small", random_bytes(1, 1000));
    fs::hard_link(sandbox.path("src/small"), sandbox.path("src/twin")).unwrap();
    sandbox.write("src/large", random_bytes(2, 100_000));
    sandbox.backup(&["src"]);
    let containers = sandbox.files(&format!("repo/{}", Kind::Content.folder()));
    sandbox.write("src/large", [random_bytes(2, 100_000), random_bytes(3, 9 << 20)].concat());
    sandbox.write("src/sound", "sound");
    sandbox.backup(&["src"]);
    containers.iter().for_each(|path| fs::remove_file(path).unwrap());

    let run = sandbox.restore("src", "out", &["--json"]).exits(3);
    let mut lost: Vec<_> =
        run.objects("error").iter().map(|e| e["path"].as_str().unwrap().to_string()).collect();
    lost.sort();
    assert_eq!(lost, ["out/large", "out/small", "out/twin"]);
    assert_eq!(sandbox.names("out"), ["sound"]);

    sandbox.write("out/small", "the only copy");
    sandbox.restore("src", "out", &["--overwrite"]).exits(3);
    assert_eq!(sandbox.read("out/small"), b"the only copy");

    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_flipped_byte_is_never_restored_even_without_encryption() {
    let sandbox = Sandbox::with_init(&["--no-encryption", "--compression", "none"]);
    sandbox.write("src/file", random_bytes(1, 100_000));
    sandbox.backup(&["src"]);
    let container = sandbox.files(&format!("repo/{}", Kind::Content.folder())).remove(0);
    let mut bytes = sandbox.read(&container);
    bytes[50_000] ^= 1;
    sandbox.write(container, bytes);
    sandbox.restore("src", "out", &[]).exits(3).says("out/file");
    assert!(sandbox.files("out").is_empty());
}
