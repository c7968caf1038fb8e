//! What a backup leaves out.

use crate::sandbox::Sandbox;

fn with_files(names: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    names.iter().for_each(|name| _ = sandbox.write(format!("src/{name}"), name));
    sandbox
}

/// The files below `src` that a backup with these arguments holds.
fn saved(sandbox: &Sandbox, arguments: &[&str]) -> Vec<String> {
    let target = sandbox.backup(arguments)["snapshot"].as_str().unwrap().to_string();
    sandbox.restore("src", &target, &[]).exits(0);
    sandbox.names(&target)
}

#[test]
fn exclude_files_follow_gitignore_however_they_were_saved() {
    let mut sandbox = with_files(&["$RECYCLE.BIN/x", ".BIN", "a/build/x", "build", "keep", "kept", "z"]);
    sandbox.set("RECYCLE", "");
    let clean = "# z\n$RECYCLE.BIN\nbuild/\nke*\n!keep\n";
    let windows = format!("\u{feff}{}", clean.trim_end().replace('\n', "\r\n\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for rules in [clean.into(), windows.into_bytes(), utf16] {
        sandbox.write("rules", rules);
        assert_eq!(saved(&sandbox, &["src", "--exclude-file", "rules"]), [".BIN", "build", "keep", "z"]);
    }
}

#[test]
fn a_leading_slash_means_the_top_of_the_source_or_the_root() {
    let sandbox = with_files(&["a/top", "a/whole", "top"]);
    let whole = sandbox.stored("src/a/whole");
    assert_eq!(saved(&sandbox, &["src", "--exclude", "/top", "--exclude", &whole]), ["a/top"]);
}

#[test]
fn a_rule_for_the_top_of_each_source_does_not_drop_a_source_of_that_name() {
    let sandbox = with_files(&["app/build/x", "app/main", "build/notes", "x.o"]);
    let arguments = ["src/app", "src/build", "src/x.o", "--exclude", "/build", "--exclude", "*.o"];
    assert_eq!(saved(&sandbox, &arguments), ["app/main", "build/notes"]);
}

#[test]
fn a_glob_on_the_command_line_is_never_a_comment() {
    let sandbox = with_files(&["#draft#", "draft"]);
    assert_eq!(saved(&sandbox, &["src", "--exclude", "#*#"]), ["draft"]);
}

#[test]
fn a_source_inside_an_excluded_directory_is_saved() {
    let sandbox = with_files(&["a", "skip/junk", "skip/wanted/x"]);
    assert_eq!(saved(&sandbox, &["src", "src/skip/wanted", "--exclude", "skip"]), ["a", "skip/wanted/x"]);
}

#[test]
fn a_dry_run_names_the_rule_and_stores_nothing() {
    let sandbox = with_files(&["build/x", "main.c"]);
    sandbox.write("rules", "\nbuild/\n");
    let before = sandbox.files("repo");
    sandbox
        .ok(&["backup", "src", "--exclude-file", "rules", "--dry-run"])
        .prints("src/build: 'build/' (rules:2)")
        .prints(&format!("would save {}", sandbox.stored("src/main.c")));
    assert_eq!(sandbox.files("repo"), before);
}

#[test]
fn only_a_valid_tag_marks_a_cache() {
    let sandbox = with_files(&["false/CACHEDIR.TAG", "false/x", "true/below/x"]);
    sandbox.write("src/true/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
    assert_eq!(saved(&sandbox, &["src"]).len(), 4);
    let kept = saved(&sandbox, &["src", "--exclude-caches"]);
    assert_eq!(kept, ["false/CACHEDIR.TAG", "false/x", "true/CACHEDIR.TAG"]);
}

#[test]
fn the_repository_and_the_cache_are_left_out_with_a_notice() {
    let sandbox = with_files(&["file"]);
    sandbox
        .ok(&["backup", ".", "--exclude", "./state"])
        .says("this backup's repository")
        .says("this backup's cache");
    sandbox.restore("", "out", &[]).exits(0);
    assert_eq!(sandbox.names("out"), ["key", "src/file"]);
}

#[test]
fn one_file_system_keeps_a_mount_point_and_nothing_in_it() {
    let sandbox = with_files(&["file"]);
    sandbox.mkdir("src/disk");
    let cases = [(&["src"][..], 2), (&["src", "-x"], 1), (&["src", "src/disk", "-x"], 2)];
    for (number, (arguments, files)) in cases.into_iter().enumerate() {
        let arguments = [&["backup"], arguments].concat();
        let Some(run) = sandbox.run_with_mount("src/disk", "echo > src/disk/x", &arguments) else { return };
        run.exits(0);
        let target = format!("out{number}");
        sandbox.restore("src", &target, &[]).exits(0);
        assert_eq!(sandbox.names(&target).len(), files, "{arguments:?}");
        assert!(sandbox.path(target).join("disk").is_dir());
    }
}
