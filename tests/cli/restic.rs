//! `import restic`. The real restic makes the repositories, and its restore is the oracle.
//!
//! `TEST_RESTIC` may name another program than the `restic` on the path.

use crate::mirror;
use crate::sandbox::{Run, Sandbox, is_root, random_bytes, random_text, skip};
use rustix::fs::{CWD, FileType, Mode, XattrFlags, makedev, mknodat, setxattr};
use serde_json::{Value, json};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, chown, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

const PASSWORD: &str = "old pässword";

fn program() -> String {
    std::env::var("TEST_RESTIC").unwrap_or("restic".into())
}

fn restic_command(sandbox: &Sandbox, folder: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program());
    command.current_dir(sandbox.path(folder)).env("RESTIC_PASSWORD", PASSWORD).env("TZ", "UTC");
    command.args(["--no-cache", "--quiet", "-r", &sandbox.stored("old")]).args(arguments);
    command
}

/// Runs restic in `folder`, on the repository `old`.
pub fn restic(sandbox: &Sandbox, folder: &str, arguments: &[&str]) -> String {
    let output = restic_command(sandbox, folder, arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// Adds an empty restic repository.
pub fn with_restic(mut sandbox: Sandbox, version: &str) -> Option<Sandbox> {
    if Command::new(program()).arg("version").output().is_err() {
        skip("restic is not installed");
        return None;
    }
    restic(&sandbox, "", &["init", "--repository-version", version]);
    sandbox.set("RESTIC_PASSWORD", PASSWORD);
    Some(sandbox)
}

fn back_up(sandbox: &Sandbox, day: u32, options: &[&str]) {
    let time = format!("2020-01-{day:02} 12:00:00");
    restic(sandbox, "", &[&["backup", &sandbox.stored("src"), "--time", &time], options].concat());
}

fn import(sandbox: &Sandbox, options: &[&str]) -> Run {
    sandbox.run(&[&["import", "restic", "old", "--json"], options].concat())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// `imported` is an object that the import has printed.
fn assert_restores_as_restic_does(sandbox: &Sandbox, imported: &Value) {
    let id = text(&imported["snapshot"]);
    let theirs = format!("theirs-{id}");
    restic(sandbox, "", &["restore", text(&imported["source"]), "--target", &theirs]);
    sandbox.ok(&["restore", &format!("{id}:{}", sandbox.stored("src")), "--target", id]);
    mirror::assert_same(&sandbox.path(theirs + &sandbox.stored("src")), &sandbox.path(id));
}

fn write_odd_files(sandbox: &Sandbox) {
    for name in
        [&b"quo\"te\\ \n\t\x01\x7f"[..], b"latin \xe9\xff", "ü\u{200b}\u{e0001}😀<&>".as_bytes(), b"\\x41"]
    {
        sandbox.write(PathBuf::from("src/names").join(OsStr::from_bytes(name)), name);
    }
    sandbox.write("src/empty", "");
    sandbox.mkdir("src/hollow");
    sandbox.write("src/large", random_bytes(1, 6_000_000));
    sandbox.write("src/docs/notes", random_text(2, 60_000));
    sandbox.write("src/docs/same", random_text(3, 40_000));
    let sparse = fs::File::create(sandbox.path("src/sparse")).unwrap();
    sparse.write_all_at(b"middle", 9 << 20).unwrap();
    sparse.set_len(20 << 20).unwrap();
    fs::hard_link(sandbox.write("src/still/twin", "twice"), sandbox.path("src/docs/twin")).unwrap();
    symlink("docs/notes", sandbox.path("src/link")).unwrap();
    mknodat(CWD, sandbox.path("src/fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    // Not every file system or container allows these.
    let _ =
        mknodat(CWD, sandbox.path("src/device"), FileType::CharacterDevice, Mode::RUSR, makedev(300, 70_000));
    let _ = setxattr(sandbox.path("src/docs/same"), "user.note", b"\0\xff", XattrFlags::empty());
    let _ = Command::new("setfacl").args(["-m", "u:1:r,d:u:2:rw"]).arg(sandbox.path("src/hollow")).output();
    if is_root() {
        chown(sandbox.path("src/empty"), Some(1), Some(2)).unwrap();
    }
    sandbox.chmod("src/empty", 0o6751);
    sandbox.chmod("src/still", 0o1777);
}

#[test]
fn each_snapshot_restores_as_restic_restores_it_and_live_backups_carry_on() {
    let Some(sandbox) = with_restic(Sandbox::new(), "2") else { return };
    write_odd_files(&sandbox);
    back_up(&sandbox, 1, &["--tag", "b,a"]);
    sandbox.write("src/docs/notes", [random_text(2, 60_000), b"\nthe needle\n".to_vec()].concat());
    back_up(&sandbox, 2, &[]);
    let before = mirror::describe(&sandbox.path("old"));
    let run = import(&sandbox, &[]).exits(0);
    mirror::assert_matches(&before, &sandbox.path("old"));

    let imported = run.objects("import");
    assert_eq!(imported[1]["read_bytes"], 60_012);
    for each in &imported {
        assert_restores_as_restic_does(&sandbox, each);
    }
    let sparse = sandbox.path(text(&imported[0]["snapshot"])).join("sparse");
    assert!(sparse.metadata().unwrap().blocks() * 512 < 3 << 20);
    let files = sandbox.files("old/data").into_iter().map(|file| file.metadata().unwrap().len());
    assert!(run.summary()["source_bytes"].as_u64().unwrap() > files.sum());
    sandbox.ok(&["search", "the needle"]).prints("docs/notes");

    let live = sandbox.backup(&["src"]);
    assert!(live["added_bytes"].as_u64().unwrap() < 20_000, "{live}");
    let snapshots = sandbox.snapshots();
    assert_eq!(snapshots[0]["tags"], json!(["a", "b"]));
    assert!(text(&snapshots[0]["time"]).starts_with("2020-01-01T12:00:00"));
    assert_eq!(snapshots[1]["tags"], json!([]));
    sandbox.ok(&["check", "--read-data"]);
    sandbox.ok(&["forget", "--keep-last", "1"]);
    assert_eq!(sandbox.snapshots().len(), 1, "they are one series");
}

#[test]
fn a_second_run_adds_only_what_is_new_in_either_format() {
    let Some(mut sandbox) = with_restic(Sandbox::new(), "1") else { return };
    sandbox.write("src/kept/file", random_text(1, 50_000));
    sandbox.write("src/secret", "to be rewritten");
    for day in 1..=3 {
        sandbox.write("src/day", day.to_string());
        back_up(&sandbox, day, &[]);
    }
    for format in ["1", "2"] {
        sandbox.set("DEDUP_REPO", sandbox.path(format));
        sandbox.ok(&["init", "--format", format]);
        assert_eq!(import(&sandbox, &["--dry-run"]).exits(0).objects("import").len(), 3);
        assert!(sandbox.snapshots().is_empty());
        let first = import(&sandbox, &["--until", "2020-01-02"]).exits(0).objects("import");
        let second = import(&sandbox, &[]).exits(0).objects("import");
        assert_eq!((first.len(), second.len()), (2, 1));
        assert_eq!((&second[0]["read_bytes"], &second[0]["files"]), (&json!(1), &json!(3)));
        sandbox.assert_restores("src");

        sandbox.ok(&["rewrite", "--exclude", "secret"]);
        sandbox.ok(&["forget", text(&sandbox.snapshots()[0]["id"])]);
        sandbox.ok(&["prune"]);
        let summary = import(&sandbox, &[]).exits(0).summary();
        assert_eq!((&summary["snapshots_present"], &summary["snapshots_forgotten"]), (&json!(2), &json!(1)));
        import(&sandbox, &["--forgotten", &text(&first[0]["source"])[..8]]).exits(0);
        assert_eq!(sandbox.snapshots().len(), 3);
        sandbox.ok(&["check"]);
    }
    restic(&sandbox, "", &["tag", "--add", "later"]);
    assert_eq!(import(&sandbox, &["--tag", "later"]).exits(0).summary()["snapshots_present"], 3);
}

#[test]
fn relative_sources_and_streams_get_their_absolute_paths() {
    let Some(sandbox) = with_restic(Sandbox::new(), "2") else { return };
    let file = sandbox.write("src/sub/file", "below");
    sandbox.write("src/src/inner", "of the same name");
    for (folder, source) in [("", "src"), ("src", "."), ("src/src", "../sub/file")] {
        restic(&sandbox, folder, &["backup", source]);
    }
    let mut stream = restic_command(&sandbox, "", &["backup", "--stdin", "--stdin-filename", "dump.sql"]);
    assert!(stream.stdin(fs::File::open(file).unwrap()).output().unwrap().status.success());
    import(&sandbox, &[]).exits(0);

    let file = sandbox.stored("src/sub/file");
    let sources = [sandbox.stored("src"), sandbox.stored("src"), file.clone(), "/dump.sql".into()];
    for (snapshot, source) in sandbox.snapshots().iter().zip(&sources) {
        assert_eq!(snapshot["paths"], json!([source]));
        let path = if source == "/dump.sql" { source } else { &file };
        assert_eq!(sandbox.ok(&["cat", &format!("{}:{path}", text(&snapshot["id"]))]).text(), "below");
    }
    assert_eq!(sandbox.snapshots().len(), 4);
}

fn flip_byte(file: &Path, at: usize) {
    let mut bytes = fs::read(file).unwrap();
    bytes[at] ^= 1;
    fs::remove_file(file).unwrap();
    fs::write(file, bytes).unwrap();
}

#[test]
fn damage_costs_only_what_has_no_other_copy() {
    let Some(mut sandbox) = with_restic(Sandbox::new(), "2") else { return };
    sandbox.write("src/a/good", "sound");
    back_up(&sandbox, 1, &[]);
    let first_packs = sandbox.files("old/data");
    sandbox.write("src/b/bad", random_bytes(1, 100_000));
    back_up(&sandbox, 2, &[]);
    let mut packs = sandbox.files("old/data");
    packs.retain(|pack| !first_packs.contains(pack));
    packs.sort_by_key(|pack| pack.metadata().unwrap().len());
    let mut import_anew = |name: &str| {
        sandbox.set("DEDUP_REPO", sandbox.path(name));
        sandbox.ok(&["init"]);
        import(&sandbox, &[])
    };

    flip_byte(&packs[1], 5000);
    let run = import_anew("data").exits(3).says("src/b/bad");
    assert_eq!(run.objects("error").len(), 1);
    assert_eq!(run.objects("import")[1]["files"], 1);

    // This hits one of the trees above that file. Which of them comes first in the pack is up to restic.
    flip_byte(&packs[0], 20);
    let run = import_anew("tree").exits(3).says(packs[0].file_name().unwrap().to_str().unwrap());
    assert_eq!((&run.objects("import")[0]["files"], &run.summary()["errors"]), (&json!(1), &json!(1)));
    flip_byte(&packs[0], 20);

    // With no index, restic stores everything again. The first copies are then found by their headers.
    fs::rename(sandbox.path("old/index"), sandbox.mkdir("aside")).unwrap();
    sandbox.mkdir("old/index");
    back_up(&sandbox, 3, &["--force"]);
    let aside = sandbox.files("aside");
    for file in &aside {
        fs::copy(file, sandbox.path("old/index").join(file.file_name().unwrap())).unwrap();
    }
    sandbox.set("DEDUP_REPO", sandbox.path("copies"));
    sandbox.ok(&["init"]);
    import(&sandbox, &[]).exits(0);
    for file in sandbox.files("old/index") {
        flip_byte(&file, 40);
    }
    flip_byte(&sandbox.files("old/snapshots")[0], 40);
    sandbox.set("DEDUP_REPO", sandbox.path("headers"));
    sandbox.ok(&["init"]);
    let summary =
        import(&sandbox, &[]).exits(3).says("headers take its place").says("is not imported").summary();
    assert_eq!((&summary["snapshots_imported"], &summary["errors"]), (&json!(2), &json!(1)));
    sandbox.assert_restores("src");
}

#[test]
fn the_password_comes_as_it_does_to_restic() {
    let Some(mut sandbox) = with_restic(Sandbox::new(), "2") else { return };
    sandbox.run(&["import", "restic", "repo"]).exits(1).says("no restic repository");
    sandbox.run(&["import", "restic", "rest:http://127.0.0.1/"]).exits(2).says("rclone:");
    sandbox.unset("RESTIC_PASSWORD");
    import(&sandbox, &[]).exits(12).says("RESTIC_PASSWORD");
    sandbox.set("RESTIC_PASSWORD", "wrong");
    import(&sandbox, &[]).exits(12).says("opens no key");
    sandbox.set("RESTIC_PASSWORD_FILE", sandbox.write("password", format!("\u{feff} {PASSWORD}\r\n\n")));
    sandbox.ok(&["import", "restic", "local:old"]);
    sandbox.set("RESTIC_PASSWORD_FILE", "absent");
    sandbox.set("RESTIC_PASSWORD_COMMAND", "cat password");
    import(&sandbox, &["0123"]).exits(1).says("no snapshot named '0123'");
}
