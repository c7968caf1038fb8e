//! Completions and man pages know every command.

use super::{has, shell};
use crate::sandbox::Sandbox;

#[test]
fn bash_completes_commands_and_flags_even_with_a_broken_configuration() {
    let sandbox = Sandbox::bare();
    sandbox.write(super::config::FILE, "broken");
    for shell in ["zsh", "fish"] {
        sandbox.ok(&["completions", shell]).prints("keep-daily");
    }
    if has("bash") {
        sandbox.write("script", sandbox.ok(&["completions", "bash"]).stdout);
        let call =
            "COMP_WORDS=(dedup diff --pat); COMP_CWORD=2; _dedup dedup --pat diff; echo ${COMPREPLY[*]}";
        assert_eq!(shell(&sandbox, &format!("bash -c '. ./script; {call}'")).exits(0).text(), "--patch\n");
    }
}

#[test]
fn each_command_has_a_page_with_its_examples_and_exit_codes() {
    let sandbox = Sandbox::bare();
    sandbox.ok(&["man", "--dir", "man1"]);
    let help = sandbox.ok(&["--help"]).text();
    let listed = help.split_once("\nOptions:").unwrap().0.lines().filter(|line| line.starts_with("  "));
    let names: Vec<_> = listed.filter_map(|line| line.split_whitespace().next()).collect();
    assert!(names.contains(&"backup") && names.contains(&"completions"), "{help}");
    for name in names.into_iter().filter(|name| *name != "help") {
        let page = sandbox.ok(&["man", name]).prints("EXAMPLES").prints("EXIT CODES");
        assert_eq!(page.stdout, sandbox.read(format!("man1/dedup-{name}.1")));
    }
    sandbox.ok(&["man", "index", "query"]).prints("1 no match");
    sandbox.run(&["man", "frobnicate"]).exits(2).says("frobnicate");
}
