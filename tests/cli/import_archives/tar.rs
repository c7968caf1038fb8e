use super::{assert_restores_as, program, write_varied_tree};
use crate::sandbox::{Sandbox, random_bytes, random_text};
use serde_json::json;
use tar::EntryType::{self, Directory, Link, Regular, Symlink};

/// Each member has a name, a type, and its content or its target.
fn archive(members: &[(&str, EntryType, &str)]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for &(name, kind, text) in members {
        let mut header = tar::Header::new_gnu();
        let content = if kind == Regular { text } else { "" };
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        if kind != Regular {
            header.as_old_mut().linkname[..text.len()].copy_from_slice(text.as_bytes());
        }
        header.set_entry_type(kind);
        header.set_mode(0o755);
        header.set_uid(rustix::process::geteuid().as_raw().into());
        header.set_gid(rustix::process::getegid().as_raw().into());
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

fn restored_names(sandbox: &Sandbox) -> Vec<String> {
    sandbox.ok(&["restore", "latest:/", "--target", "out"]);
    sandbox.names("out")
}

#[test]
fn each_format_restores_as_gnu_tar_extracts_it() {
    let sandbox = Sandbox::new();
    write_varied_tree(&sandbox);
    let writers: [&[&str]; 4] = [
        &["tar", "--format=gnu", "--sparse", "--gzip"],
        &["tar", "--format=pax", "--sparse", "--xattrs", "--acls"],
        &["tar", "--format=pax", "--sparse-version=0.0", "--acls"],
        &["tar", "--format=pax", "--sparse-version=0.1"],
    ];
    for (number, writer) in writers.iter().enumerate() {
        let (file, theirs) = (format!("{number}.tar"), format!("theirs-{number}"));
        program(&sandbox, &[writer, &["-cf", &file, "src"][..]].concat());
        sandbox.mkdir(&theirs);
        program(&sandbox, &["tar", "-xpf", &file, "--xattrs", "--acls", "-C", &theirs]);
        sandbox.ok(&["import", "tar", &file]);
        assert_restores_as(&sandbox, "/src", &format!("{theirs}/src"));
    }
}

#[test]
fn what_bsdtar_writes_restores_as_the_original() {
    let sandbox = Sandbox::new();
    write_varied_tree(&sandbox);
    program(&sandbox, &["setfattr", "-n", "user.a b=%", "-v", "escaped", "src/large"]);
    program(&sandbox, &["bsdtar", "--format=pax", "--zstd", "-cf", "a.tar", "src"]);
    sandbox.ok(&["import", "tar", "a.tar"]);
    assert_restores_as(&sandbox, "/src", "src");
}

#[test]
fn our_own_tar_gives_the_same_tree_through_a_pipe() {
    let sandbox = Sandbox::new();
    write_varied_tree(&sandbox);
    program(&sandbox, &["touch", "-d", "1969-12-31 23:59:58.25", "src/a.b"]);
    sandbox.backup(&["src"]);
    let bytes = sandbox.ok(&["cat", "--tar", &format!("latest:{}", sandbox.stored("src"))]).stdout;
    let top = sandbox.path("");
    sandbox.pipe(&["import", "tar", "-", "--as-path", top.to_str().unwrap()], [&bytes[..]]).exits(0);
    sandbox.assert_restores("src");
    let snapshots = sandbox.snapshots();
    assert_eq!(snapshots.len(), 2);
    assert_eq!(snapshots[0]["paths"], snapshots[1]["paths"]);
}

#[test]
fn the_last_member_of_a_name_wins_and_links_keep_what_they_meant() {
    let sandbox = Sandbox::new();
    let members = [
        ("top/first", Regular, "old"),
        ("top/link", Link, "top/first"),
        ("top/chain", Link, "./top/link"),
        ("top/link", Link, "top/link"),
        ("top/first", Regular, "new"),
        ("top/late", Link, "top/first"),
        ("top/was-file", Regular, "gone"),
        ("top/was-file/", Directory, ""),
        ("top/was-file/inner", Regular, "inner"),
        ("top/was-folder/", Directory, ""),
        ("top/was-folder", Regular, "file"),
        ("top/", Directory, ""),
    ];
    sandbox.write("a.tar", archive(&members));
    sandbox.mkdir("theirs");
    program(&sandbox, &["tar", "-xpf", "a.tar", "--delay-directory-restore", "-C", "theirs"]);
    sandbox.ok(&["import", "tar", "a.tar"]);
    assert_restores_as(&sandbox, "/top", "theirs/top");
}

#[test]
fn no_member_lands_outside_the_snapshot_or_behind_a_link() {
    let sandbox = Sandbox::new();
    let members = [
        ("../above", Regular, "x"),
        ("/absolute/file", Regular, "x"),
        ("link", Symlink, "absolute"),
        ("link/through", Regular, "x"),
        ("hard", Link, "../above"),
        ("dangling", Link, "absent"),
        ("replaced/child", Regular, "x"),
        ("replaced", Regular, "x"),
    ];
    sandbox.write("a.tar", archive(&members));
    let run = sandbox.run(&["import", "tar", "a.tar", "--as-path", "/in"]).exits(3);
    run.says("../above").says("/in/link/through").says("/in/hard").says("/in/dangling");
    assert_eq!(restored_names(&sandbox), ["in/absolute/file", "in/link", "in/replaced"]);
}

#[test]
fn damage_costs_only_the_members_concerned() {
    let whole = archive(&[("one", Regular, "1"), ("two", Regular, "22"), ("three", Regular, "333")]);
    let mut flipped = whole.clone();
    flipped[1024 + 110] ^= 1;
    let cases: [(&[u8], &str, &[&str]); 3] = [
        (&flipped, "/two", &["one", "three"]),
        (&whole[..2561], "/three", &["one", "two"]),
        (&whole[..2048], "whatever followed two", &["one", "two"]),
    ];
    for (bytes, words, kept) in cases {
        let sandbox = Sandbox::new();
        sandbox.write("a.tar", bytes);
        sandbox.run(&["import", "tar", "a.tar"]).exits(3).says(words);
        assert_eq!(restored_names(&sandbox), kept);
    }
}

#[test]
fn what_is_no_tar_gives_no_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.write("text", random_text(1, 5000));
    sandbox.run(&["import", "tar", "text"]).exits(3).says("not a tar archive");
    sandbox.run(&["import", "tar", "-"]).exits(3).says("no members");
    sandbox.run(&["import", "tar", "absent"]).says("cannot read absent");
    assert!(sandbox.snapshots().is_empty());
}

#[test]
fn successive_tars_form_a_series_that_is_imported_once() {
    let sandbox = Sandbox::new();
    let mut bytes = random_bytes(1, 600_000);
    for (file, day) in [("z.tar", "2020-01-01 00:00Z"), ("a.tar", "2020-01-02 00:00Z")] {
        // No chunk stays as it was.
        for byte in bytes.iter_mut().step_by(2000) {
            *byte = byte.wrapping_add(1);
        }
        sandbox.write("src/data", &bytes);
        program(&sandbox, &["tar", "--format=ustar", "-cf", file, "src"]);
        program(&sandbox, &["touch", "-d", day, file]);
    }
    let import = ["import", "tar", "a.tar", "z.tar", "--host", "old", "--json"];
    let added = sandbox.ok(&import).summary()["added_bytes"].as_u64().unwrap();
    assert!(added < 700_000, "{added}");
    assert!(sandbox.ok(&import).objects("import").is_empty());
    let snapshots = sandbox.snapshots();
    assert_eq!(snapshots.len(), 2);
    assert!(snapshots[1]["time"].as_str().unwrap().starts_with("2020-01-02T00:00:00"));
    assert_eq!(snapshots[1]["paths"], json!(["/src"]));
    assert_eq!(sandbox.ok(&["cat", "latest:/src/data"]).stdout, bytes);
}

#[test]
fn members_that_outgrow_the_memory_come_out_whole() {
    let sandbox = Sandbox::new();
    let names: Vec<String> = (0..12_000).map(|number| format!("{}/{number}", number % 97)).collect();
    let mut members = Vec::new();
    for (number, name) in names.iter().enumerate() {
        // The second half is chains of links into the first.
        members.push(if number < 6000 {
            (&name[..], Regular, &name[..])
        } else {
            (&name[..], Link, &names[number - 1000][..])
        });
    }
    sandbox.write("a.tar", archive(&members));
    sandbox.ok(&["import", "tar", "a.tar", "--memory", "32M"]);
    assert_eq!(restored_names(&sandbox).len(), names.len());
    for (number, name) in names.iter().enumerate() {
        let first = if number < 6000 { number } else { 5000 + number % 1000 };
        assert_eq!(sandbox.read(format!("out/{name}")), names[first].as_bytes());
    }
}

#[test]
fn an_incremental_archive_is_incomplete_in_every_run_and_cannot_push_out_the_full_one() {
    for format in ["--format=gnu", "--format=pax"] {
        let sandbox = Sandbox::new();
        sandbox.write("src/old", "unchanged");
        // tar takes a file for changed if it has the time at which the last run began.
        std::thread::sleep(std::time::Duration::from_millis(50));
        program(&sandbox, &["tar", format, "-g", "snar", "-cf", "full.tar", "src"]);
        sandbox.write("src/new", "added");
        program(&sandbox, &["tar", format, "-g", "snar", "-cf", "next.tar", "src"]);
        sandbox.ok(&["import", "tar", "full.tar"]);
        sandbox.run(&["import", "tar", "next.tar"]).exits(3).says("is incremental");
        sandbox.run(&["import", "tar", "next.tar"]).exits(3).says("without some of its files");
        sandbox.ok(&["forget", "--keep-last", "1"]);
        sandbox.ok(&["search", "unchanged"]);
    }
}
