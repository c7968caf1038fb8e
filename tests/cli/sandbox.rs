//! A temporary directory with its own home, cache, repository and key, in which the binary runs.
//!
//! Paths given to its methods and to the binary are relative to that directory. By habit, tests
//! put their sources in `src` and restore to `out`.

use serde_json::Value;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, lchown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

/// The program under test. `TEST_BINARY` names another, such as an earlier release.
pub fn binary() -> PathBuf {
    std::env::var_os("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_dedup").into()).into()
}

/// The user and group that stand in for an ordinary user when the tests run as root.
const NOBODY: u32 = 65534;

pub struct Sandbox {
    root: PathBuf,
    environment: BTreeMap<String, OsString>,
    binary: PathBuf,
    user: Option<u32>,
    _directory: tempfile::TempDir,
}

impl Sandbox {
    /// With an encrypted repository in `repo`.
    pub fn new() -> Self {
        Self::with_init(&[])
    }

    /// As [`Self::new`], in the format of the first release.
    pub fn of_format_1() -> Self {
        Self::with_init(&["--format", "1"])
    }

    /// With a repository made by `dedup init OPTIONS`. Unless those name a format, `TEST_FORMAT` may.
    pub fn with_init(options: &[&str]) -> Self {
        let mut sandbox = Self::bare();
        sandbox.ok(&["key", "new", "key"]);
        sandbox.set("DEDUP_KEY_FILE", sandbox.path("key"));
        sandbox.set("DEDUP_REPO", sandbox.path("repo"));
        let format = std::env::var("TEST_FORMAT").ok();
        let mut init = vec!["init"];
        if let Some(format) = &format {
            init.extend(["--format", format]);
        }
        sandbox.ok(&[&init, options].concat());
        sandbox
    }

    /// A fresh machine: a home, but no repository and no secret.
    pub fn bare() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path().canonicalize().unwrap();
        let places = [
            ("HOME", "home"),
            ("XDG_DATA_HOME", "data"),
            ("XDG_CACHE_HOME", "cache"),
            ("XDG_CONFIG_HOME", "config"),
            ("XDG_STATE_HOME", "state"),
        ];
        let mut environment: BTreeMap<_, OsString> =
            places.iter().map(|(name, place)| (name.to_string(), root.join(place).into())).collect();
        environment.insert("TZ".into(), "UTC".into());
        environment.insert("PATH".into(), std::env::var_os("PATH").unwrap_or_default());
        fs::create_dir(root.join("home")).unwrap();
        Self { root, environment, binary: binary(), user: None, _directory: directory }
    }

    pub fn set(&mut self, variable: &str, value: impl Into<OsString>) {
        self.environment.insert(variable.into(), value.into());
    }

    pub fn unset(&mut self, variable: &str) {
        self.environment.remove(variable);
    }

    /// From now on the binary runs as an ordinary user, who is given all that exists so far.
    pub fn drop_privileges(&mut self) {
        if !is_root() {
            return;
        }
        for path in descendants(&self.root).iter().chain([&self.root]) {
            lchown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        // The build directory may be closed to that user. A copy made by this process could be
        // held open by another test's fork, and then not be run.
        self.binary = self.path("dedup");
        if fs::hard_link(binary(), &self.binary).is_err() {
            assert!(Command::new("cp").arg(binary()).arg(&self.binary).status().unwrap().success());
        }
        self.user = Some(NOBODY);
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    /// The path under which a snapshot stores `relative`.
    pub fn stored(&self, relative: &str) -> String {
        self.path(relative).to_str().unwrap().into()
    }

    /// Writes a file, and makes its parents.
    pub fn write(&self, relative: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(relative);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, relative: impl AsRef<Path>) -> Vec<u8> {
        let path = self.path(relative);
        fs::read(&path).unwrap_or_else(|e| panic!("cannot read {}: {e}", path.display()))
    }

    pub fn mkdir(&self, relative: impl AsRef<Path>) -> PathBuf {
        fs::create_dir_all(self.path(&relative)).unwrap();
        self.path(relative)
    }

    pub fn chmod(&self, relative: impl AsRef<Path>, mode: u32) {
        fs::set_permissions(self.path(relative), fs::Permissions::from_mode(mode)).unwrap();
    }

    /// The whole paths of all but the directories below `relative`, sorted.
    pub fn files(&self, relative: &str) -> Vec<PathBuf> {
        descendants(&self.path(relative)).into_iter().filter(|path| !is_directory(path)).collect()
    }

    /// The same as [`Self::files`], as text and relative to `relative`.
    pub fn names(&self, relative: &str) -> Vec<String> {
        let top = self.path(relative);
        let name = |path: &PathBuf| path.strip_prefix(&top).unwrap().to_string_lossy().into();
        self.files(relative).iter().map(name).collect()
    }

    /// The binary, ready to run, with no input and both outputs piped.
    pub fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(arguments);
        self.confine(command)
    }

    /// The binary behind another program and its arguments, such as `prlimit` or `strace`.
    pub fn command_under(&self, wrapper: &[&str], arguments: &[&str]) -> Command {
        let mut command = Command::new(wrapper[0]);
        command.args(&wrapper[1..]).arg(&self.binary).args(arguments);
        self.confine(command)
    }

    fn confine(&self, mut command: Command) -> Command {
        command.current_dir(&self.root).env_clear().envs(&self.environment);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// Runs the binary with a new, empty file system on the directory `point`, which only it sees,
    /// after the shell commands `setup`. `None` where the system does not allow that.
    pub fn run_with_mount(&self, point: &str, setup: &str, arguments: &[&str]) -> Option<Run> {
        let unshare = |then: &str| {
            let mut command = Command::new("unshare");
            let script = format!("mount -t tmpfs none \"$0\" && {then}");
            command.args(["--map-root-user", "--mount", "sh", "-c", &script, point]);
            command.arg(&self.binary).args(arguments);
            command.current_dir(&self.root).env_clear().envs(&self.environment).output()
        };
        if !unshare("true").is_ok_and(|output| output.status.success()) {
            skip("it cannot mount a file system");
            return None;
        }
        Some(unshare(&format!("{setup} && exec \"$@\"")).unwrap().into())
    }

    pub fn run(&self, arguments: &[&str]) -> Run {
        Run::of(&mut self.command(arguments))
    }

    /// Runs the binary, which must succeed.
    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> Run {
        self.run(arguments).exits(0)
    }

    /// Runs the binary with one write to its standard input for each of `parts`.
    pub fn pipe<'a>(&self, arguments: &[&str], parts: impl IntoIterator<Item = &'a [u8]> + Send) -> Run {
        let mut child = self.command(arguments).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            // A binary that stops reading shows in its exit code.
            scope.spawn(move || parts.into_iter().try_for_each(|part| input.write_all(part)));
            child.wait_with_output().unwrap().into()
        })
    }

    /// Runs `dedup backup ARGUMENTS`, which must succeed, and gives its JSON summary.
    #[track_caller]
    pub fn backup(&self, arguments: &[&str]) -> Value {
        self.ok(&[&["--json", "backup"], arguments].concat()).summary()
    }

    /// Restores `source` as the latest snapshot holds it into `target`.
    pub fn restore(&self, source: &str, target: &str, options: &[&str]) -> Run {
        let source = format!("latest:{}", self.stored(source));
        self.run(&[&["restore", &source, "--target", target], options].concat())
    }

    /// Checks that the directory `source` comes back from the latest snapshot as it is now.
    #[track_caller]
    pub fn assert_restores(&self, source: &str) {
        let target = (0..).map(|n| format!("mirror-{n}")).find(|name| !self.path(name).exists()).unwrap();
        self.restore(source, &target, &[]).exits(0);
        crate::mirror::assert_same(&self.path(source), &self.path(target));
    }

    /// The objects of `dedup snapshots --json`, oldest first.
    #[track_caller]
    pub fn snapshots(&self) -> Vec<Value> {
        self.ok(&["snapshots", "--json"]).objects("snapshot")
    }
}

impl Drop for Sandbox {
    /// An ordinary user cannot empty a read-only directory.
    fn drop(&mut self) {
        let mut pending = vec![self.root.clone()];
        while let Some(directory) = pending.pop() {
            let _ = fs::set_permissions(&directory, fs::Permissions::from_mode(0o700));
            pending.extend(children(&directory).filter(|path| is_directory(path)));
        }
    }
}

/// A finished run of the binary.
#[derive(Debug)]
pub struct Run {
    /// `None` if a signal killed it.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        Self { code: output.status.code(), stdout: output.stdout, stderr }
    }
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout: {}\nstderr: {}", self.text(), self.stderr);
        self
    }

    /// Checks that standard error holds `words`.
    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "no {words:?} in stderr: {}", self.stderr);
        self
    }

    /// Checks that standard output holds `words`.
    #[track_caller]
    pub fn prints(self, words: &str) -> Self {
        assert!(self.text().contains(words), "no {words:?} in stdout: {}", self.text());
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    /// The JSON lines of one type. Every line must be an object that has a type.
    #[track_caller]
    pub fn objects(&self, kind: &str) -> Vec<Value> {
        let parse = |line| serde_json::from_str::<Value>(line).unwrap_or_else(|e| panic!("{e}: {line}"));
        let lines = str::from_utf8(&self.stdout).unwrap().lines();
        lines.map(parse).filter(|object| object["type"].as_str().unwrap() == kind).collect()
    }

    #[track_caller]
    pub fn summary(&self) -> Value {
        let mut summaries = self.objects("summary");
        assert_eq!(summaries.len(), 1, "stdout: {}", self.text());
        summaries.remove(0)
    }
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Says that the current test, or a part of it, is skipped. The runner would hide `eprintln!`.
/// Where `CI` is set it fails instead, so that a green run has tried everything.
pub fn skip(reason: &str) {
    assert!(std::env::var_os("CI").is_none(), "this test cannot run, because {reason}");
    let thread = std::thread::current();
    let _ = writeln!(std::io::stderr(), "skipped {}: {reason}", thread.name().unwrap_or("a test"));
}

/// Bytes that neither compress nor repeat.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Lines of made-up words in lower case.
pub fn random_text(seed: u64, len: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let next = |_| match random.u8(..64) {
        0 => b'\n',
        1..10 => b' ',
        _ => random.u8(b'a'..=b'z'),
    };
    (0..len).map(next).collect()
}

fn is_directory(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|meta| meta.is_dir())
}

fn children(directory: &Path) -> impl Iterator<Item = PathBuf> {
    directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path())
}

fn descendants(directory: &Path) -> Vec<PathBuf> {
    let mut found: Vec<_> = children(directory).collect();
    let below: Vec<_> = found.iter().filter(|path| is_directory(path)).flat_map(|p| descendants(p)).collect();
    found.extend(below);
    found.sort();
    found
}
