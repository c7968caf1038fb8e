//! Adding, listing, replacing and removing keys.

use crate::sandbox::Sandbox;

fn keys(sandbox: &Sandbox) -> Vec<serde_json::Value> {
    sandbox.ok(&["key", "list", "--json"]).objects("key")
}

#[test]
fn an_added_key_opens_the_repository_until_it_is_removed() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/file", "x");
    sandbox.backup(&["src"]);
    let first = keys(&sandbox)[0]["id"].as_str().unwrap().to_string();
    sandbox.run(&["key", "remove", &first]).exits(1).says("in use");
    sandbox.run(&["key", "add"]).exits(12).says("--new-key-file");
    sandbox.write("password", "\u{feff}open sesame\r\n");
    sandbox.ok(&["key", "add", "--new-password-file", "password"]);
    sandbox.unset("DEDUP_KEY_FILE");
    sandbox.set("DEDUP_PASSWORD", "open sesame");
    let listed = keys(&sandbox);
    assert_eq!(listed.len(), 2);
    assert!(listed.iter().all(|key| (key["kind"] == "password") == (key["current"] == true)), "{listed:?}");
    sandbox.ok(&["key", "remove", &first[..8]]);
    sandbox.assert_restores("src");
    sandbox.set("DEDUP_KEY_FILE", "key");
    sandbox.run(&["snapshots"]).exits(12);
}

#[test]
fn passwd_shuts_out_the_old_secret_even_if_it_was_added_twice() {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/file", "x");
    sandbox.backup(&["src"]);
    sandbox.ok(&["key", "new", "second"]);
    sandbox.ok(&["key", "add", "--new-key-file", "key"]).prints("already");
    sandbox.run(&["key", "passwd", "--new-key-file", "key"]).exits(1).says("nothing changed");
    sandbox.run(&["key", "passwd", "--new-key-file", "absent"]).exits(12).says("absent");
    for name in ["", "nonesuch"] {
        sandbox.run(&["key", "remove", name]).exits(1).says("key list");
    }
    sandbox.set("DEDUP_NEW_KEY_FILE", "second");
    sandbox.ok(&["key", "passwd"]);
    sandbox.run(&["snapshots"]).exits(12);
    sandbox.set("DEDUP_KEY_FILE", "second");
    assert_eq!(keys(&sandbox).len(), 1);
    sandbox.assert_restores("src");
}

#[test]
fn a_plain_repository_has_no_keys() {
    let sandbox = super::transparent();
    sandbox.run(&["key", "add", "--new-key-file", "key"]).exits(1).says("not encrypted");
    assert!(sandbox.files("repo/keys").is_empty());
}
