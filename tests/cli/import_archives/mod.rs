//! Imports of tar files and borg archives, compared with what the real programs extract.

mod borg;
mod tar;

use crate::mirror;
use crate::sandbox::{Run, Sandbox, is_root, random_bytes, random_text};
use std::ffi::OsStr;
use std::os::unix::{ffi::OsStrExt, fs::FileExt, fs::symlink};
use std::process::Command;

/// Runs another program in the sandbox, and checks that it succeeds.
#[track_caller]
fn program(sandbox: &Sandbox, words: &[&str]) -> Run {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).current_dir(sandbox.path("")).env("LC_ALL", "C.UTF-8");
    Run::of(&mut command).exits(0)
}

/// Fills `src` with all that an archive can hold.
fn write_varied_tree(sandbox: &Sandbox) {
    let long = format!("src/{0}/{0}/file", "long-ü".repeat(20));
    sandbox.write(&long, "far down");
    sandbox.write("src/text", random_text(1, 50_000));
    sandbox.write("src/large", random_bytes(2, 1_200_000));
    sandbox.write("src/empty", "");
    // These two sort differently as paths and as names.
    sandbox.write("src/a/b", "below");
    sandbox.write("src/a.b", "beside");
    sandbox.write(OsStr::from_bytes(b"src/odd\xff\nname"), "odd");
    std::fs::hard_link(sandbox.path(&long), sandbox.path("src/second-name")).unwrap();
    std::fs::hard_link(sandbox.path(&long), sandbox.path("src/third-name")).unwrap();
    symlink("target/".repeat(30), sandbox.path("src/link")).unwrap();
    let sparse = std::fs::File::create(sandbox.path("src/sparse")).unwrap();
    for region in 1..8 {
        sparse.write_all_at(b"island", region * 100_000).unwrap();
    }
    sparse.set_len(1 << 20).unwrap();
    program(sandbox, &["mkfifo", "src/fifo"]);
    program(sandbox, &["touch", "-d", "1960-01-01", "src/empty"]);
    program(sandbox, &["setfattr", "-n", "user.key", "-v", "0x00ff0a", "src/text"]);
    program(sandbox, &["setfacl", "-m", "u:4321:rw,g:root:r", "src/text"]);
    program(sandbox, &["setfacl", "-d", "-m", "u:4321:rx", "src/a"]);
    if is_root() {
        program(sandbox, &["mknod", "src/device", "c", "1", "3"]);
        program(sandbox, &["chown", "3000000:77", "src/a.b"]);
    }
}

/// Checks that the stored path `stored` of the latest snapshot restores as the directory `expected`.
#[track_caller]
fn assert_restores_as(sandbox: &Sandbox, stored: &str, expected: &str) {
    let target = tempfile::tempdir_in(sandbox.path("")).unwrap().path().to_path_buf();
    sandbox.ok(&["restore", &format!("latest:{stored}"), "--target", target.to_str().unwrap()]);
    mirror::assert_same(&sandbox.path(expected), &target);
}
