//! The configuration file: where it is, what overrides it, and its errors.

use crate::sandbox::Sandbox;

pub const FILE: &str = "config/dedup/config.toml";

#[test]
fn a_mistake_is_an_error_with_its_line_and_a_suggestion() {
    let sandbox = Sandbox::new();
    for (line, advice) in [
        ("keep-dialy = 7", "did you mean 'keep-daily'"),
        ("excludes = []", "did you mean 'exclude'"),
        ("repository = 'x'", "did you mean 'repo'"),
        ("Paths = 'x'", "did you mean 'paths'"),
        ("weekly = 1", "did you mean 'keep-weekly'"),
        ("zzz = 1", "lists the keys"),
        ("[profiles.other]", "did you mean 'profile'"),
        ("[other]", "[profile.home]"),
        ("keep-daily = -1", "expected a number"),
        ("keep-within = 30", "expected a duration"),
        ("index = 'yes'", "true or false"),
        ("paths = [1]", "text in quotes"),
        ("paths = ''", "empty"),
        ("password-file = 'x'", "'key-file' is set already"),
        ("paths =\u{a0}'x'", "special space"),
        ("paths = /etc", "paths = /etc"),
    ] {
        sandbox.write(FILE, format!("# first\n[profile.home]\nkey-file = 'k'\n\n{line}\n"));
        sandbox.run(&["snapshots"]).exits(2).says("config.toml, line 5: ").says(advice);
    }
    sandbox.write(FILE, "password = 'swordfish'");
    assert!(!sandbox.run(&["run"]).exits(2).says("password-file").stderr.contains("swordfish"));
    sandbox.write(FILE, format!("paths = {}", "[".repeat(500_000)));
    sandbox.run(&["run"]).exits(2).says("line 1");
    sandbox.run(&["run", "--config", "/dev/zero"]).exits(2).says("1 MiB");
    sandbox.run(&["run", "--config", "absent"]).exits(1).says("absent");
    sandbox.ok(&["snapshots", "--config", "/dev/null"]);
}

#[test]
fn every_way_of_saving_the_file_means_the_same() {
    let sandbox = Sandbox::new();
    ["café/kept", "café/left.o"].iter().for_each(|name| _ = sandbox.write(name, "x"));
    let clean = "[profile.a]\npaths = ['café']  \n\nexclude = '*.o'\nkeep_last = 1\n";
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [
        clean.trim().into(),
        format!("\u{feff}{clean}").replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(format!("\u{feff}{clean}")),
        clean.chars().map(|c| c as u8).collect(),
    ] {
        sandbox.write("own.toml", &saved);
        let warnings = sandbox.ok(&["run", "--config", "own.toml"]).stderr;
        assert_eq!(warnings.contains("line 2 is not UTF-8"), saved.ends_with(b"\n") && saved.contains(&0xe9));
        let snapshots = sandbox.snapshots();
        assert_eq!((snapshots.len(), &snapshots[0]["files"]), (1, &1.into()));
    }
}

#[test]
fn flags_and_variables_come_before_the_file_and_profiles_before_its_top() {
    let mut sandbox = Sandbox::bare();
    sandbox.run(&["run"]).exits(2).says("no configuration file").says(FILE);
    sandbox.write("home/password", "first\n");
    let profiles = "[profile.a]\nrepo = 'a'\n[profile.b]\nrepo = '~/b'\npassword-command = 'echo second'\n";
    sandbox.write(FILE, format!("password-file = '~/password'\n{profiles}"));
    sandbox.run(&["snapshots"]).exits(2).says("--profile").says("a, b");
    sandbox.run(&["run"]).exits(2).says("name one");
    sandbox.run(&["run", "c"]).exits(2).says("no profile 'c'");
    sandbox.run(&["run", "a"]).exits(2).says("no paths");
    sandbox.run(&["backup", "home", "--profile", "a"]).exits(10);
    sandbox.ok(&["init", "--profile", "a"]).prints("config/dedup/a");
    sandbox.set("DEDUP_PROFILE", "b");
    sandbox.ok(&["init"]).prints("home/b");
    sandbox.ok(&["snapshots", "-r", "home/b"]);
    sandbox.run(&["init", "-r", "other"]).exits(12);
    sandbox.set("DEDUP_PASSWORD", "first");
    sandbox.run(&["snapshots"]).exits(12);
    sandbox.set("DEDUP_REPO", "config/dedup/a");
    sandbox.ok(&["snapshots"]);
    sandbox.set("DEDUP_PASSWORD", "second");
    sandbox.ok(&["snapshots", "-r", "home/b"]);
}
