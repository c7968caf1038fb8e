//! `mount`, through the kernel.

use super::{damaged, ids, shell, varied};
use crate::mirror;
use crate::sandbox::{Run, Sandbox, random_text, skip};
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Child;

/// A running `dedup mount mnt`.
pub struct Mount(Option<Child>);

impl Mount {
    /// `None` where the machine has no FUSE, or does not let this user mount.
    pub fn new(sandbox: &Sandbox) -> Option<Self> {
        Self::with(sandbox, &[])
    }

    pub fn with(sandbox: &Sandbox, options: &[&str]) -> Option<Self> {
        let mut child = sandbox.command(&[&["mount", "mnt"], options].concat()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        if line.contains("Ctrl-C") {
            return Some(Self(Some(child)));
        }
        let run = Run::from(child.wait_with_output().unwrap()).exits(1).says("it needs FUSE");
        skip(&format!("this machine has no usable FUSE: {}", run.stderr.trim()));
        None
    }

    /// The most memory that the process has held so far, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.as_ref().unwrap().id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() << 10
    }

    fn interrupt(&mut self) -> Option<Run> {
        let child = self.0.take()?;
        kill_process(Pid::from_child(&child), Signal::INT).unwrap();
        Some(child.wait_with_output().unwrap().into())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.interrupt();
    }
}

fn inside(sandbox: &Sandbox, snapshot: &str, name: &str) -> PathBuf {
    sandbox.path(format!("mnt/{snapshot}{}", sandbox.stored(name)))
}

#[test]
fn a_mount_shows_the_source_with_its_attributes_and_unmounts_while_in_use() {
    let sandbox = varied();
    let ids = ids(&sandbox);
    let Some(mut mount) = Mount::new(&sandbox) else { return };
    shell(&sandbox, "diff -r --no-dereference -x fifo src \"mnt/latest/$PWD/src\"").exits(0);
    mirror::assert_same(&sandbox.path("src"), &inside(&sandbox, "latest", "src"));
    assert_eq!(shell(&sandbox, "ls mnt").text(), "by-date\nby-id\nlatest\n");
    let linked = shell(&sandbox, "readlink mnt/by-date/$(ls mnt/by-date | head -1) mnt/latest").text();
    assert_eq!(linked, format!("../by-id/{}\nby-id/{}\n", &ids[0][..8], &ids[1][..8]));
    let first = fs::read(inside(&sandbox, &format!("by-id/{}", ids[0]), "src/edited")).unwrap();
    assert!(first == random_text(1, 5 << 20));
    let refusal = fs::write(inside(&sandbox, "latest", "src/empty"), "x").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
    let _held = File::open(inside(&sandbox, "latest", "src/block")).unwrap();
    assert_eq!(mount.interrupt().unwrap().exits(0).stderr, "");
    assert_eq!(sandbox.path("mnt").read_dir().unwrap().count(), 0);
}

#[test]
fn reads_at_random_places_are_exact() {
    let sandbox = varied();
    let Some(_mount) = Mount::new(&sandbox) else { return };
    let mut random = fastrand::Rng::with_seed(1);
    for name in ["src/edited", "src/sparse"] {
        let (file, whole) = (File::open(inside(&sandbox, "latest", name)).unwrap(), sandbox.read(name));
        for _ in 0..100 {
            let (at, mut buffer) = (random.usize(..whole.len()), vec![0; random.usize(1..40_000)]);
            let len = file.read_at(&mut buffer, at as u64).unwrap();
            assert!(buffer[..len] == whole[at..whole.len().min(at + buffer.len())], "{name} at {at}");
        }
    }
}

#[test]
fn damage_is_an_io_error_that_names_its_file() {
    let sandbox = damaged();
    let Some(mut mount) = Mount::new(&sandbox) else { return };
    let error = fs::read(inside(&sandbox, "latest", "src/harmed")).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(rustix::io::Errno::IO.raw_os_error()));
    assert_eq!(fs::read(inside(&sandbox, "latest", "src/sound")).unwrap(), b"sound");
    mount.interrupt().unwrap().says("src/harmed");
}

#[test]
fn an_unmount_from_outside_ends_the_command_and_a_full_directory_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.run(&["mount", "repo"]).exits(1).says("not empty");
    let Some(mut mount) = Mount::new(&sandbox) else { return };
    shell(&sandbox, "fusermount3 -u mnt || umount mnt").exits(0);
    assert!(mount.0.take().unwrap().wait().unwrap().success());
}

#[test]
fn a_passing_shortage_of_descriptors_is_no_damage_and_the_next_read_succeeds() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", "content");
    sandbox.backup(&["src"]);
    let Some(mut mount) = Mount::new(&sandbox) else { return };
    let path = inside(&sandbox, "latest", "src/file");
    assert!(path.is_file());
    let pid = mount.0.as_ref().map(Pid::from_child);
    let ample = rustix::process::getrlimit(Resource::Nofile);
    prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), ..ample }).unwrap();
    assert!(fs::read(&path).is_err());
    prlimit(pid, Resource::Nofile, ample).unwrap();
    assert_eq!(fs::read(&path).unwrap(), b"content");
    let run = mount.interrupt().unwrap().says("Too many open files");
    assert!(!run.stderr.contains("dedup check"), "{}", run.stderr);
}
