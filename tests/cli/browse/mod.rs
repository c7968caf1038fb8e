//! Browsing, recovery, configuration and scheduled runs.

mod aliases;
mod cat;
mod config;
mod cron;
mod diff;
mod du;
mod filters;
mod find;
mod growth;
mod holes;
mod hosts;
mod ls;
mod manual;
pub mod mount;
mod run;
mod scale;
mod stats;
mod tag;
pub mod terminal;

use crate::sandbox::{Run, Sandbox, is_root, random_bytes, random_text, skip};
use rustix::fs::{self as raw, AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use serde_json::Value;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, lchown, symlink};
use std::process::{Command, Stdio};

/// Runs a line in `sh`, in the sandbox and its environment, with `dedup` on the path.
fn shell(sandbox: &Sandbox, line: &str) -> Run {
    let model = sandbox.command(&[""; 0]);
    let variables = model.get_envs().filter_map(|(name, value)| Some((name, value?)));
    let folder = std::path::Path::new(model.get_program()).parent().unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!("PATH=$0:$PATH\n{line}")]).arg(folder);
    Run::of(shell.env_clear().envs(variables).current_dir(sandbox.path("")).stdin(Stdio::null()))
}

/// Whether a program that a test needs is installed. If not, says so.
pub fn has(program: &str) -> bool {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    let is_there = std::env::split_paths(&folders).any(|folder| folder.join(program).exists());
    if !is_there {
        skip(&format!("this machine has no {program}"));
    }
    is_there
}

fn text(object: &Value, field: &str) -> String {
    object[field].as_str().unwrap_or_else(|| panic!("no {field} in {object}")).into()
}

/// Backs up `src`, and gives the snapshot's id.
fn save(sandbox: &Sandbox) -> String {
    text(&sandbox.backup(&["src"]), "snapshot")
}

fn ids(sandbox: &Sandbox) -> Vec<String> {
    sandbox.snapshots().iter().map(|snapshot| text(snapshot, "id")).collect()
}

/// Two snapshots of a `src` that has one of everything. The second stores `src/edited` as patches.
fn varied() -> Sandbox {
    let sandbox = Sandbox::new();
    let mut edited = random_text(1, 5 << 20);
    sandbox.write("src/edited", &edited);
    save(&sandbox);
    (0..edited.len()).step_by(30_011).for_each(|at| edited[at] = b'#');
    sandbox.write("src/edited", &edited);
    sandbox.write("src/empty", "");
    sandbox.write("src/block", random_bytes(2, 512));
    sandbox.mkdir("src/bare");
    let long = sandbox.write(format!("src/{0}/{0}", "n".repeat(150)), "long");
    sandbox.write(OsStr::from_bytes(b"src/odd \xff\n\x1b[2J"), "odd");
    symlink(long, sandbox.path("src/link")).unwrap();
    let first = sandbox.write("src/sub/first", "linked");
    fs::hard_link(&first, sandbox.path("src/second")).unwrap();
    sandbox.write("src/sub/unlinked", "linked");
    let sparse = fs::File::create(sandbox.path("src/sparse")).unwrap();
    sparse.set_len(3 << 20).and_then(|()| sparse.write_all_at(b"middle", 1 << 20)).unwrap();
    raw::mknodat(CWD, sandbox.path("src/fifo"), FileType::Fifo, Mode::RUSR, 0).unwrap();
    // Not every file system takes these, and a comparison holds either way.
    let _ = raw::setxattr(&first, "user.a=b%", b"\0\n\xff", XattrFlags::empty());
    if is_root() {
        let _ = lchown(sandbox.path("src/block"), Some(3_000_000), Some(7));
    }
    sandbox.chmod("src/block", 0o4751);
    sandbox.chmod("src/bare", 0o1770);
    for (name, tv_sec) in [("src/empty", -1), ("src/sub/unlinked", 9_250_000_000)] {
        let time = Timespec { tv_sec, tv_nsec: 250_000_000 };
        let times = Timestamps { last_access: time, last_modification: time };
        raw::utimensat(CWD, sandbox.path(name), &times, AtFlags::empty()).unwrap();
    }
    assert!(sandbox.backup(&["src", "--similarity", "always"])["similar_bytes"].as_u64().unwrap() > 0);
    sandbox
}

/// One snapshot, in which a part of `src/harmed` is damaged and `src/sound` is not.
fn damaged() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/harmed", random_bytes(1, 7 << 20));
    save(&sandbox);
    let containers = sandbox.files(&format!("repo/{}", dedup::format::Kind::Content.folder()));
    let largest = containers.iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    sandbox.write("src/sound", "sound");
    save(&sandbox);
    let mut bytes = sandbox.read(largest);
    let at = bytes.len() * 3 / 4;
    bytes[at] ^= 1;
    fs::remove_file(largest).and_then(|()| fs::write(largest, bytes)).unwrap();
    sandbox
}

/// One snapshot of `src/file`, whose trees are lost.
fn treeless() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "x");
    save(&sandbox);
    let containers = sandbox.files(&format!("repo/{}", dedup::format::Kind::Log.folder()));
    containers.iter().for_each(|path| fs::remove_file(path).unwrap());
    sandbox
}

/// Makes random changes below `src`, among so few names and contents that they recur.
fn mutate(sandbox: &Sandbox, random: &mut fastrand::Rng) {
    for _ in 0..6 {
        let mut path = sandbox.mkdir("src");
        for _ in 0..random.usize(1..4) {
            if !path.symlink_metadata().is_ok_and(|meta| meta.is_dir()) {
                let _ = fs::remove_file(&path);
                fs::create_dir(&path).unwrap();
            }
            path.push(["a", "a b", "b.c", "B.c"][random.usize(..4)]);
        }
        let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
        match random.u8(..8) {
            0 => {}
            1 => symlink(["x", "y"][random.usize(..2)], &path).unwrap(),
            _ => fs::write(&path, ["", "one", "two", "three"][random.usize(..4)]).unwrap(),
        }
    }
}

/// The kind and content of each path below `src`, read with none of the product's code.
type State = std::collections::BTreeMap<String, (&'static str, Vec<u8>)>;

fn state(sandbox: &Sandbox) -> State {
    let (mut state, mut pending) = (State::new(), vec![sandbox.path("src")]);
    while let Some(folder) = pending.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let held = match path.read_link() {
                Ok(target) => ("symlink", target.as_os_str().as_bytes().to_vec()),
                _ if path.is_dir() => ("directory", Vec::new()),
                _ => ("file", fs::read(&path).unwrap()),
            };
            pending.extend((held.0 == "directory").then(|| path.clone()));
            state.insert(path.to_str().unwrap().into(), held);
        }
    }
    state
}
