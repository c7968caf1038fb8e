//! A backup leaves nothing out without a word, and its cost follows the job.

use crate::sandbox::{Run, Sandbox, random_bytes, skip};
use crate::{library, mirror};
use rustix::fs::XattrFlags;
use serde_json::json;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

fn with_files(names: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    for name in names {
        sandbox.write(name, name);
    }
    sandbox
}

/// Backs up with these arguments, and gives the run and the names of the files saved in `source`.
fn save(sandbox: &Sandbox, source: &str, options: &[&str]) -> (Run, Vec<String>) {
    let run = sandbox.ok(&[&["-q", "--json", "backup", source], options].concat());
    let target = run.summary()["snapshot"].as_str().unwrap().to_string();
    sandbox.restore(source, &target, &[]).exits(0);
    (run, sandbox.names(&target))
}

/// Runs the binary under strace, which writes to `trace`. `None` where that is not possible.
fn traced(sandbox: &Sandbox, options: &[&str], arguments: &[&str]) -> Option<Run> {
    let wrapper = [&["strace", "-f", "-qq", "-o", "trace"], options].concat();
    if !sandbox.command_under(&wrapper, &["--version"]).output().is_ok_and(|output| output.status.success()) {
        skip("it needs strace");
        return None;
    }
    Some(Run::of(&mut sandbox.command_under(&wrapper, arguments)))
}

#[test]
fn an_automounted_source_is_saved_whole_with_one_file_system() {
    let sandbox = with_files(&["src/below/file", "src/top"]);
    // Until it is opened, an automounted directory shows the automounter's device, which is the
    // first field of the answer. The source is looked at three times before that.
    let options =
        ["-P", &sandbox.stored("src"), "-e", "inject=newfstatat:poke_exit=@arg3=77770000:when=1..3"];
    let Some(run) = traced(&sandbox, &options, &["-q", "backup", "-x", "src"]) else { return };
    assert_eq!(run.exits(0).stderr, "");
    assert!(String::from_utf8_lossy(&sandbox.read("trace")).contains("INJECTED"));
    sandbox.assert_restores("src");
}

#[test]
fn mounts_that_are_left_out_are_named_and_warned_of_if_they_may_hold_data() {
    let sandbox = with_files(&["src/file"]);
    let disk = sandbox.stored("src/disk");
    for point in ["src/disk", "src/kernel", "src/run"] {
        sandbox.mkdir(point);
    }
    let setup = "mount --rbind /proc src/kernel && mount -t tmpfs none src/run";
    let backup = |options: &[&str]| {
        Some(
            sandbox
                .run_with_mount("src/disk", setup, &[&["backup", "-x", "src"], options].concat())?
                .exits(0),
        )
    };
    let Some(run) = backup(&[]) else { return };
    run.prints(&disk).prints("src/kernel");
    let run = backup(&["-q", "--json"]).unwrap().says(&format!("leaves out what is in {disk};"));
    let all = json!([disk, sandbox.stored("src/kernel"), sandbox.stored("src/run")]);
    assert_eq!(run.summary()["mounts_left_out"], all);
    for remedy in [&["--exclude", &disk][..], &["--exclude", "disk/*"], &["src/disk"]] {
        assert_eq!(backup(&[&["-q"], remedy].concat()).unwrap().stderr, "", "{remedy:?}");
    }
}

#[test]
fn a_rule_with_two_meanings_is_warned_of_and_each_has_a_spelling() {
    let sandbox = with_files(&["src/dev/project", "src/no-such-top/x"]);
    for rule in ["/dev", "/dev/*", "/{dev,proc}"] {
        let (run, names) = save(&sandbox, "src", &["--exclude", rule]);
        run.says(&sandbox.stored("src/dev")).says(&format!("'/{rule}'")).says(&format!("'.{rule}'"));
        assert_eq!(names, ["no-such-top/x"]);
    }
    let absolute = format!("/{}", sandbox.stored("src/dev"));
    for (rule, kept) in [
        ("./dev", &["no-such-top/x"][..]),
        ("//dev", &["dev/project", "no-such-top/x"]),
        (&absolute, &["no-such-top/x"]),
        ("/no-such-top", &["dev/project"]),
    ] {
        let (run, names) = save(&sandbox, "src", &["--exclude", rule]);
        assert_eq!(run.stderr, "", "{rule}");
        assert_eq!(names, kept, "{rule}");
    }
    assert_eq!(sandbox.ok(&["-q", "backup", "src", "--as-path", "/", "--exclude", "/dev"]).stderr, "");
}

#[test]
fn braces_without_a_comma_are_part_of_a_name() {
    let sandbox = with_files(&["src/a.py", "src/b.py{}", "src/A1-B2", "src/{A1-B2}", "src/x.o", "src/x.a"]);
    sandbox.write("rules", "*.py{}\n{A1-B2}\n*.{o,a}\n");
    assert_eq!(save(&sandbox, "src", &["--exclude-file", "rules"]).1, ["A1-B2", "a.py"]);
    sandbox.backup(&["src"]);
    let found = sandbox.ok(&["find", "{A1-B2}", "--json"]).objects("file");
    assert_eq!((found.len(), &found[0]["path"]), (1, &json!(sandbox.stored("src/{A1-B2}"))));
    sandbox.restore("src", "out", &["-g", "*.py{}"]).exits(0);
    assert_eq!(sandbox.names("out"), ["b.py{}"]);
}

#[test]
fn a_tilde_in_a_rule_is_the_home_directory_whatever_its_name() {
    let mut sandbox = with_files(&["h[1]/junk/x", "h[1]/junk2/keep", "h[1]/junk2/x", "h[1]/work/junk"]);
    sandbox.set("HOME", sandbox.path("h[1]"));
    sandbox.write("rules", "~/junk\n~/junk2/*\n!~/junk2/keep\n");
    assert_eq!(save(&sandbox, "h[1]", &["--exclude-file", "rules"]).1, ["junk2/keep", "work/junk"]);
}

#[test]
fn a_dry_run_lists_the_rules_that_matched_nothing() {
    let sandbox = with_files(&["src/app/cache/tmp/x", "src/a.o", "src/keep.o"]);
    sandbox.write("rules", "# a comment\n*.o\n!keep.o\ncache/tmp\n*.bak\n");
    let run = sandbox.ok(&["-q", "backup", "src", "--exclude-file", "rules", "--dry-run"]);
    let run = run
        .says("'cache/tmp' (rules:4) matched nothing, or only")
        .says("'**/cache/tmp'")
        .says("'*.bak' (rules:5)");
    assert_eq!(run.stderr.lines().count(), 2, "{}", run.stderr);
    assert_eq!(sandbox.ok(&["-q", "backup", "src", "--exclude-file", "rules"]).stderr, "");
}

#[test]
fn content_is_saved_when_extended_attributes_cannot_be_read() {
    for fault in
        ["listxattr:error=ENODATA", "listxattr:error=E2BIG", "getxattr:error=ENODATA", "getxattr:error=E2BIG"]
    {
        let sandbox = with_files(&["src/below/file"]);
        std::os::unix::fs::symlink("below", sandbox.path("src/link")).unwrap();
        for path in ["src/below", "src/below/file"] {
            rustix::fs::setxattr(sandbox.path(path), "user.mark", b"1", XattrFlags::empty()).unwrap();
        }
        let (call, error) = fault.split_once(':').unwrap();
        let inject = format!("inject=f{call},l{call}:{error}");
        let Some(run) = traced(&sandbox, &["-e", &inject], &["-q", "backup", "src"]) else { return };
        run.exits(0).says(&format!("extended attributes of {}", sandbox.stored("src/below/file")));
        sandbox.restore("src", "out", &[]).exits(0);
        assert_eq!(sandbox.names("out"), ["below/file", "link"], "{fault}");
        assert_eq!(sandbox.read("out/below/file"), b"src/below/file");
        if error.ends_with("E2BIG") {
            sandbox.backup(&["src"]);
            sandbox.assert_restores("src");
        }
    }
}

#[test]
fn diff_warns_of_extended_attributes_that_cannot_be_read_and_compares_the_rest() {
    let sandbox = with_files(&["src/below/edited", "src/below/marked", "src/closed"]);
    let mark = |path, name, value: &[u8]| {
        rustix::fs::setxattr(sandbox.path(path), name, value, XattrFlags::empty()).unwrap();
    };
    mark("src/below", "user.mark", b"1");
    mark("src/below/marked", "user.first", b"1");
    mark("src/below/marked", "user.second", b"1");
    sandbox.backup(&["src"]);
    sandbox.write("src/below/edited", "other content");
    sandbox.chmod("src/closed", 0o400);
    let changes = format!("M {}\nU {}\n", sandbox.stored("src/below/edited"), sandbox.stored("src/closed"));
    let arguments = ["-q", "diff", "latest", "--metadata"];
    let warning = format!("extended attributes of {}", sandbox.stored("src/below/marked"));
    for fault in [
        "llistxattr:error=ENODATA",
        "llistxattr:error=E2BIG",
        "lgetxattr:error=ENODATA",
        "lgetxattr:error=E2BIG",
    ] {
        let Some(run) = traced(&sandbox, &["-e", &format!("inject={fault}")], &arguments) else { return };
        assert_eq!(run.exits(0).says(&warning).text(), changes, "{fault}");
    }

    // The first read is of the directory's attribute. Of the file's two, one fails and the other differs.
    mark("src/below/marked", "user.first", b"2");
    mark("src/below/marked", "user.second", b"2");
    let Some(run) = traced(&sandbox, &["-e", "inject=lgetxattr:error=E2BIG:when=2"], &arguments) else {
        return;
    };
    run.exits(0).says(&warning).prints(&format!("U {}\n", sandbox.stored("src/below/marked")));
}

#[test]
fn a_file_under_a_lease_is_waited_for() {
    // As a file server does, it writes out what it has held back when asked to let go.
    const HOLDER: &str = "
import fcntl, os, signal, sys, time
file = os.open(sys.argv[1], os.O_WRONLY | os.O_APPEND)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('leased', flush=True)
signal.sigtimedwait([signal.SIGIO], 60)
time.sleep(0.2)
os.write(file, b' and more')
";
    let sandbox = with_files(&["src/leased", "src/other"]);
    let mut command = Command::new("python3");
    command.args(["-c", HOLDER, &sandbox.stored("src/leased")]).stdout(Stdio::piped());
    let Ok(mut holder) = command.spawn() else { return skip("it needs Python") };
    let mut line = String::new();
    BufReader::new(holder.stdout.take().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line, "leased\n");
    let run = sandbox.run(&["-q", "backup", "src"]);
    holder.wait().unwrap();
    assert_eq!(run.exits(0).stderr, "");
    assert_eq!(sandbox.read("src/leased"), b"src/leased and more");
    sandbox.assert_restores("src");
}

#[test]
fn a_file_with_many_names_is_read_once() {
    let sandbox = Sandbox::new();
    let sizes = [20 << 20, 100_000];
    for size in sizes {
        let first = sandbox.write(format!("src/0/{size}"), random_bytes(size as u64, size));
        for name in 1..100 {
            fs::hard_link(&first, sandbox.mkdir(format!("src/{name}")).join(size.to_string())).unwrap();
        }
    }
    let total: usize = sizes.iter().sum();
    assert_eq!(sandbox.backup(&["src", "--dry-run"])["read_bytes"], total);
    // A file that changed within the last tick of the clock is rightly read again.
    std::thread::sleep(std::time::Duration::from_millis(50));
    let arguments = ["backup", "src", "--json", "--threads", "8"];
    let options = ["-y", "-e", "trace=pread64", "-e", "status=successful"];
    let Some(run) = traced(&sandbox, &options, &arguments) else { return };
    assert_eq!(run.exits(0).summary()["read_bytes"], total);
    let trace = String::from_utf8(sandbox.read("trace")).unwrap();
    let reads = trace.lines().filter(|line| line.contains(&sandbox.stored("src/")));
    let read: usize = reads.map(|line| line.rsplit(' ').next().unwrap().parse::<usize>().unwrap()).sum();
    assert_eq!(read, total);
    sandbox.restore("src/99", "out", &[]).exits(0);
    let repo = library::open(&sandbox);
    for size in sizes {
        assert!(sandbox.read(format!("out/{size}")) == random_bytes(size as u64, size));
        let key =
            |name| library::entry(&repo, &sandbox.stored(&format!("src/{name}/{size}"))).link_key().unwrap();
        assert_eq!(key(0), key(99));
    }
}

#[test]
fn the_deepest_tree_of_the_longest_names_is_saved_within_the_memory() {
    let sandbox = Sandbox::new();
    let top = sandbox.mkdir("src");
    let mut directory = File::open(&top).unwrap();
    // The sandbox's own path takes the remaining levels.
    for _ in top.components().count()..2048 {
        let next = mirror::shortcut(&directory).join("d".repeat(255));
        fs::create_dir(&next).unwrap();
        directory = File::open(next).unwrap();
    }
    fs::write(mirror::shortcut(&directory).join("file"), "deep").unwrap();
    // The limit also counts the stacks, which are reserved and hardly used.
    let arguments = ["backup", "src", "--json", "--threads", "2", "--memory", "64M"];
    let run = Run::of(&mut sandbox.command_under(&["prlimit", "--data=200000000"], &arguments));
    assert!(Command::new("rm").arg("-rf").arg(top).status().unwrap().success());
    assert_eq!(run.exits(0).summary()["bytes"], 4);
}

#[test]
fn a_source_that_is_left_out_or_saved_under_another_path_is_warned_of_even_when_quiet() {
    let sandbox = with_files(&["src/file", "src/.swap", ".profile", "real/file"]);
    let backup = |arguments: &[&str]| sandbox.ok(&[&["-q", "backup", "src"], arguments].concat());
    backup(&[".profile", "--exclude", ".[ps]*"]).says(&format!("leaving out {}", sandbox.stored(".profile")));
    assert_eq!(backup(&["src/.swap", "--exclude", ".[ps]*"]).stderr, "");
    sandbox.write("failed-export", "");
    backup(&["--files-from", "failed-export"]).says("failed-export lists no paths");
    backup(&["repo"]).says("this backup's repository");
    std::os::unix::fs::symlink("../real", sandbox.path("src/link")).unwrap();
    backup(&["src/link/file"]).says(&format!("is saved as {}", sandbox.stored("real/file")));
    assert_eq!(backup(&["real/file"]).stderr, "");

    let many: String =
        (0..25).map(|n| format!("{}\n", sandbox.write(format!("{n}.o"), "").display())).collect();
    sandbox.write("list", many);
    let run = backup(&["--files-from", "list", "--exclude", "*.o"]).says("15 more sources");
    assert_eq!(run.stderr.lines().count(), 11);
}

#[test]
fn a_backup_that_a_variable_sends_elsewhere_is_warned_of_even_when_quiet() {
    let mut sandbox = with_files(&["src/file"]);
    sandbox.write("job.toml", "repo = 'meant'\npaths = 'src'\n");
    sandbox.ok(&["-q", "run", "--config", "job.toml"]).says("DEDUP_REPO").says(&sandbox.stored("meant"));
    assert_eq!(sandbox.ok(&["-q", "run", "--config", "job.toml", "-r", "repo"]).stderr, "");
    sandbox.unset("DEDUP_REPO");
    sandbox.ok(&["-q", "backup", "src"]).says("created a repository");
    assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
    sandbox.set("DEDUP_REPO", "");
    sandbox.ok(&["-q", "backup", "src"]).says("DEDUP_REPO is set, but empty").says("default repository");
}
