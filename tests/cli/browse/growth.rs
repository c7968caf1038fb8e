//! What `backup -v` and `diff --stat` say has changed.

use super::terminal::screen;
use super::{State, has, mutate, save, state, text};
use crate::sandbox::{Sandbox, random_text};
use std::collections::BTreeMap;

fn size(state: &State, path: &str) -> usize {
    state.get(path).filter(|(kind, _)| *kind == "file").map_or(0, |(_, bytes)| bytes.len())
}

#[test]
fn both_agree_with_a_comparison_of_the_live_files() {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(2);
    sandbox.mkdir("src");
    save(&sandbox);
    for _ in 0..8 {
        let old = state(&sandbox);
        mutate(&sandbox, &mut random);
        let new = state(&sandbox);
        let mut expected = BTreeMap::new();
        for path in old.keys().chain(new.keys()).filter(|path| old.get(*path) != new.get(*path)) {
            let word = match (old.get(path), new.get(path)) {
                (None, _) => "new",
                (_, None) => "removed",
                _ => "changed",
            };
            expected.insert(path.as_str(), word);
        }
        let printed = sandbox.ok(&["backup", "-v", "src", "--allow-empty"]).text();
        let lines = printed.lines().filter(|line| line.contains("  /"));
        let listed: BTreeMap<_, _> =
            lines.map(|line| (line[9..].trim_end_matches('/'), line[..9].trim())).collect();
        assert_eq!(listed, expected);

        let summary = sandbox.ok(&["diff", "--json", "--stat", "latest~1", "latest"]).summary();
        let growth = |from, to| {
            expected.keys().map(|path| size(to, path).saturating_sub(size(from, path))).sum::<usize>()
        };
        assert_eq!(summary["grown_bytes"], growth(&old, &new));
        assert_eq!(summary["shrunk_bytes"], growth(&new, &old));
    }
}

#[test]
fn a_verbose_backup_keeps_to_its_own_sources_and_a_profile_can_ask_for_it() {
    let sandbox = Sandbox::new();
    sandbox.write("src/part/file", "one");
    sandbox.write("src/other", "x");
    let changes = sandbox.ok(&["--json", "backup", "-v", "src"]).objects("change");
    let paths: Vec<_> = changes.iter().map(|change| text(change, "path")).collect();
    assert_eq!(paths, ["src", "src/other", "src/part", "src/part/file"].map(|name| sandbox.stored(name)));
    sandbox.write("src/part/file", "three");
    let profile = format!("paths = [{:?}]\nverbose = true\nindex = true\n", sandbox.stored("src/part"));
    sandbox.write("config/dedup/config.toml", profile);
    sandbox.ok(&["run"]).prints("0 new, 1 changed, 0 removed since");
    sandbox.write("src/part/file", "four");
    assert_eq!(sandbox.ok(&["-q", "run"]).text(), "");
    let file = sandbox.stored("src/part/file");
    let stat = sandbox.ok(&["diff", "--stat", "latest~1", "latest"]).text();
    assert_eq!(stat, format!("M        -1 B  {file}\n1 modified; +0 B, -1 B, -1 B in all\n"));
}

#[test]
fn only_a_terminal_without_the_flag_lacks_the_hint_rate() {
    let sandbox = Sandbox::new();
    sandbox.write("src/file", random_text(1, 1 << 20));
    save(&sandbox);
    sandbox.ok(&["backup", "--force", "src"]).prints("hint hit rate");
    if has("script") {
        assert!(screen(&sandbox, "dedup backup --force -v src").contains("hint hit rate"));
        let plain = screen(&sandbox, "dedup backup --force src");
        assert!(plain.contains("saved") && !plain.contains("hint"), "{plain}");
    }
}
