//! What a terminal gets: no raw control bytes, colour unless refused, and progress.

use super::{has, save, shell};
use crate::sandbox::Sandbox;

/// What `line` writes to a terminal of 80 columns.
pub fn screen(sandbox: &Sandbox, line: &str) -> String {
    sandbox.write("line", format!("stty cols 80 rows 24; export TERM=xterm; {line}"));
    shell(sandbox, "script -qc 'sh line' /dev/null").exits(0).text()
}

#[test]
fn stored_bytes_never_drive_a_terminal_and_no_color_is_honoured() {
    if !has("script") {
        return;
    }
    let sandbox = Sandbox::new();
    sandbox.write("src/\x1b]0;name\x07", "\x1b]0;old\x07\n");
    std::os::unix::fs::symlink("\x1b]0;target\x07", sandbox.path("src/link")).unwrap();
    let old = save(&sandbox);
    sandbox.write("src/\x1b]0;name\x07", "\x1b]0;new\x07\n");
    save(&sandbox);
    let diff = format!("diff -p {old}");
    for command in ["ls -l", "cat latest:$(echo src/*name*)", &diff, "find '*name*'", "history -p src/*name*"]
    {
        let plain = screen(&sandbox, &format!("NO_COLOR=1 dedup -q {command}"));
        assert!(plain.contains(r"\x1b]0;") && !plain.contains(['\x1b', '\x07']), "{command}: {plain:?}");
    }
    assert!(screen(&sandbox, &format!("dedup -q {diff}")).contains("\x1b[32m+"));
    assert!(screen(&sandbox, "dedup cat latest --tar").contains("not for a terminal"));
    let error = screen(&sandbox, "dedup cat latest");
    assert!(error.contains("--tar") && error.lines().all(|line| line.len() <= 80), "{error}");
    let chart = screen(&sandbox, "NO_COLOR=1 dedup -q stats");
    assert!(chart.contains('#') && chart.lines().all(|line| line.len() <= 80), "{chart}");
}

#[test]
fn a_long_command_shows_progress_on_a_terminal() {
    if has("script") {
        // The input ends only once the bar has been seen, or after a minute without it.
        let sandbox = Sandbox::new();
        let wait = "echo x; for _ in $(seq 600); do grep -q 'backing up' seen && break; sleep 0.1; done";
        sandbox.write("wait", wait);
        let line = "stty cols 80 rows 24; TERM=xterm dedup backup --stdin-name /x -- sh wait";
        shell(&sandbox, &format!("script -qfc '{line}' seen")).prints("backing up").prints("saved");
    }
}

#[test]
fn filling_an_empty_cache_shows_progress_and_a_full_one_shows_none() {
    if has("script") {
        let sandbox = Sandbox::new();
        sandbox.write("src/file", "x");
        save(&sandbox);
        std::fs::remove_dir_all(sandbox.path("cache")).unwrap();
        assert!(screen(&sandbox, "dedup ls").contains("filling the cache"));
        assert!(!screen(&sandbox, "dedup ls").contains("filling the cache"));
    }
}
