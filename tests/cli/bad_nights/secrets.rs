//! Nothing is stored in the clear without a word, and a secret that fails is explained.

use crate::sandbox::Sandbox;
use dedup::crypto::Secret;
use dedup::format::Settings;
use dedup::storage::Local;
use dedup::store::{Repo, Resources};
use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;

const VARIABLES: [&str; 4] =
    ["DEDUP_KEY_FILE", "DEDUP_PASSWORD", "DEDUP_PASSWORD_FILE", "DEDUP_PASSWORD_COMMAND"];

/// Puts an empty plain repository, made on another machine, in the place of `place`.
fn swap_for_plain(sandbox: &Sandbox, place: &str) {
    fs::remove_dir_all(sandbox.path(place)).unwrap();
    Sandbox::bare().ok(&["init", "--no-encryption", "-r", &sandbox.stored(place)]);
}

#[test]
fn a_plain_repository_in_the_place_of_an_encrypted_one_is_refused_until_accepted() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/file", "private");
    sandbox.ok(&["init", "-r", "other"]);
    sandbox.ok(&["backup", "src", "-r", "other"]);
    symlink("repo", sandbox.path("link")).unwrap();
    sandbox.ok(&["snapshots", "-r", "link"]);
    swap_for_plain(&sandbox, "repo");
    fs::remove_dir_all(sandbox.path("cache")).unwrap();
    symlink(".", sandbox.path("here")).unwrap();
    let before = sandbox.files("repo");
    for spelling in ["repo", "./repo/", "src/../repo", "link", "here/repo"] {
        sandbox.run(&["-q", "backup", "src", "-r", spelling]).exits(12).says("--accept-unencrypted");
    }
    for command in
        [&["key", "list"][..], &["copy", "--to", "other"], &["copy", "-r", "other", "--to", "repo"]]
    {
        sandbox.run(command).exits(12).says("was encrypted");
    }
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.run(&["-q", "backup", "src"]).exits(12);
    assert_eq!(sandbox.files("repo"), before);

    sandbox.ok(&["snapshots", "--accept-unencrypted"]);
    for spelling in ["repo", "link"] {
        assert_eq!(sandbox.ok(&["-q", "backup", "src", "-r", spelling]).stderr, "");
    }
}

#[test]
fn a_machine_that_only_opened_a_repository_remembers_it_even_behind_a_new_link() {
    let sandbox = Sandbox::new();
    let mut visitor = Sandbox::bare();
    visitor.set("DEDUP_KEY_FILE", sandbox.path("key"));
    visitor.set("DEDUP_REPO", sandbox.path("repo"));
    visitor.ok(&["snapshots"]);
    fs::remove_dir_all(sandbox.path("repo")).unwrap();
    sandbox.ok(&["init", "--no-encryption", "-r", "elsewhere"]);
    symlink("elsewhere", sandbox.path("repo")).unwrap();
    visitor.run(&["-q", "backup", "home"]).exits(12);
    sandbox.run(&["-q", "backup", "home"]).exits(12);
}

#[test]
fn a_machine_may_itself_replace_an_encrypted_repository_but_not_unasked() {
    let mut sandbox = Sandbox::bare();
    sandbox.write("src/file", "private");
    sandbox.ok(&["key", "new", "key"]);
    sandbox.set("DEDUP_KEY_FILE", "key");
    sandbox.backup(&["src"]);
    sandbox.unset("DEDUP_KEY_FILE");
    fs::remove_dir_all(sandbox.path("data")).unwrap();
    sandbox.run(&["-q", "backup", "src"]).exits(12).says("was encrypted");
    assert!(!sandbox.path("data").exists());
    sandbox.ok(&["init", "--no-encryption"]);
    assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
}

#[test]
fn a_secret_that_protects_nothing_is_warned_of_even_when_quiet() {
    let mut sandbox = Sandbox::with_init(&["--no-encryption"]);
    sandbox.write("src/file", "private");
    sandbox.ok(&["-q", "backup", "src"]).says("warning").says("DEDUP_KEY_FILE").says("not encrypted");
    sandbox.ok(&["init", "-r", "encrypted"]);
    assert_eq!(sandbox.ok(&["-q", "copy", "--to", "encrypted"]).stderr, "");
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.ok(&["init", "-r", "plain", "--no-encryption"]);
    sandbox.set("DEDUP_TO_KEY_FILE", "key");
    sandbox.ok(&["-q", "copy", "--to", "plain"]).says("DEDUP_TO_KEY_FILE").says("not encrypted");
}

#[test]
fn require_encryption_refuses_every_way_to_a_plain_repository() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/file", "private");
    sandbox.ok(&["init", "-r", "plain", "--no-encryption"]);
    sandbox.ok(&["--require-encryption", "backup", "src"]);
    for command in [
        &["backup", "src", "-r", "plain"][..],
        &["copy", "--to", "plain"],
        &["copy", "-r", "plain", "--to", "repo"],
        &["init", "-r", "new", "--no-encryption"],
    ] {
        sandbox.run(&[command, &["--require-encryption"]].concat()).exits(12).says("not encrypted");
    }
    sandbox.unset("DEDUP_REPO");
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.run(&["backup", "src", "--require-encryption"]).exits(12);
    sandbox.write("job.toml", "repo = 'plain'\npaths = 'src'\nrequire-encryption = true\n");
    sandbox.run(&["run", "--config", "job.toml"]).exits(12);
    assert!(!sandbox.path("new").exists() && !sandbox.path("data").exists());
    assert!(sandbox.files("plain/snapshots").is_empty());
}

#[test]
fn an_empty_secret_variable_makes_no_plain_repository() {
    let mut sandbox = Sandbox::bare();
    sandbox.write("src/file", "private");
    for variable in VARIABLES {
        sandbox.set(variable, "");
        for command in [&["-q", "backup", "src"][..], &["backup", "src", "--dry-run"], &["init"]] {
            sandbox.run(command).exits(12).says(&format!("{variable} is set, but empty"));
        }
        assert!(!sandbox.path("data").exists());
        sandbox.unset(variable);
    }
    sandbox.ok(&["-q", "backup", "src"]).says("not encrypted");
    assert_eq!(sandbox.ok(&["-q", "backup", "src"]).stderr, "");
}

#[test]
fn a_password_file_of_several_lines_is_warned_of_whenever_a_key_is_made() {
    let mut sandbox = Sandbox::bare();
    sandbox.write("lines", "first\nsecond\n");
    sandbox.write("more", "third\nfourth\n");
    sandbox.set("DEDUP_PASSWORD_FILE", "lines");
    sandbox.ok(&["-q", "init", "-r", "repo"]).says("only the first");
    sandbox.ok(&["-q", "backup", "lines"]).says("only the first");
    assert_eq!(sandbox.ok(&["-q", "backup", "lines"]).stderr, "");
    sandbox.ok(&["-q", "key", "add", "--new-password-file", "more"]).says("only the first");
    sandbox.set("DEDUP_PASSWORD", "third");
    sandbox.ok(&["snapshots"]);
}

#[test]
fn a_key_works_from_every_source_and_with_a_note_beside_it() {
    let mut sandbox = Sandbox::new();
    let text = String::from_utf8(sandbox.read("key")).unwrap();
    sandbox.write("noted", format!("# the laptop's key\n{text}\x1a"));
    sandbox.unset("DEDUP_KEY_FILE");
    for (variable, value) in VARIABLES.into_iter().zip(["noted", text.trim(), "key", "cat key"]) {
        sandbox.set(variable, value);
        sandbox.ok(&["snapshots"]);
        sandbox.ok(&["init", "-r", variable]);
        sandbox.unset(variable);
    }
    sandbox.set("DEDUP_KEY_FILE", "key");
    for made_with in VARIABLES {
        sandbox.ok(&["snapshots", "-r", made_with]);
    }
    sandbox.write("key", &text[..50]);
    sandbox.run(&["snapshots"]).exits(12).says("looks like a key");
}

#[test]
fn a_key_that_was_once_taken_for_a_password_still_opens_and_can_be_replaced() {
    let mut sandbox = Sandbox::bare();
    sandbox.ok(&["key", "new", "key"]);
    sandbox.ok(&["key", "new", "next"]);
    let password = Secret::Password(sandbox.read("key").trim_ascii().to_vec().into());
    let storage = Arc::new(Local::new(sandbox.path("repo")));
    Repo::create(storage, Settings::default(), Some(&password), Resources::default()).unwrap();
    sandbox.set("DEDUP_REPO", "repo");
    sandbox.set("DEDUP_PASSWORD_COMMAND", "cat key");
    sandbox.ok(&["key", "add", "--new-key-file", "key"]);
    // The text now opens two records, and has to lose both.
    sandbox.ok(&["key", "passwd", "--new-key-file", "next"]);
    assert_eq!(sandbox.files("repo/keys").len(), 1);
    sandbox.run(&["snapshots"]).exits(12);
}

#[test]
fn a_wrong_secret_is_traced_to_its_source_and_to_those_that_it_hides() {
    let mut sandbox = Sandbox::new();
    sandbox.ok(&["init", "-r", "other"]);
    sandbox.set("DEDUP_TO_PASSWORD", "stale");
    sandbox.run(&["copy", "--to", "other"]).exits(12).says("comes from DEDUP_TO_PASSWORD");
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.set("DEDUP_PASSWORD", "stale");
    sandbox.set("DEDUP_PASSWORD_COMMAND", "cat key");
    sandbox.write("job.toml", "key-file = 'key'\n");
    let run = sandbox.run(&["snapshots", "--config", "job.toml"]).exits(12).says("wrong password");
    let run = run.says("from DEDUP_PASSWORD, which hides DEDUP_PASSWORD_COMMAND and the configuration file");
    assert!(!run.stderr.contains("stale"));
}
