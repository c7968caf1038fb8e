//! Files that have no previous version under their path still find a base.
//!
//! The edits reach nearly every chunk, so identity alone would store nearly everything again.

use super::{LARGE, edit, number};
use crate::sandbox::{Sandbox, random_bytes, random_text};
use serde_json::Value;
use std::fs;
use std::time::{Duration, SystemTime};

fn edited(data: &[u8], seed: u64) -> Vec<u8> {
    let mut copy = data.to_vec();
    edit(&mut copy, seed, data.len().div_ceil(2500));
    copy
}

fn rename(sandbox: &Sandbox, from: &str, to: &str) {
    fs::create_dir_all(sandbox.path(to).parent().unwrap()).unwrap();
    fs::rename(sandbox.path(from), sandbox.path(to)).unwrap();
}

/// Checks that a backup of `size` bytes of edited files stored under a tenth of them.
#[track_caller]
fn assert_patched(summary: &Value, size: usize) {
    assert!(number(summary, "added_bytes") < 2000 + size / 10, "{size} bytes: {summary}");
    assert!(number(summary, "similar_bytes") > size / 2, "{size} bytes: {summary}");
}

#[test]
fn edited_files_in_a_renamed_or_moved_folder_cost_little() {
    let sandbox = Sandbox::new();
    let mut files: Vec<_> = (0..60).map(|seed| random_text(seed, 6000 + 300 * seed as usize)).collect();
    let size = files.iter().map(Vec::len).sum();
    // Names recur in several folders, and each generation is written anew, with other inodes.
    let name = |number: usize| format!("part-{}/{}.txt", number % 3, number / 3);
    for (generation, folder) in ["app-1.0", "app-1.1", "anything", "far/down/below"].iter().enumerate() {
        for (number, data) in files.iter_mut().enumerate() {
            *data = edited(data, (generation * 100 + number) as u64);
            sandbox.write(format!("next/{folder}/{}", name(number)), data);
        }
        if generation > 0 {
            fs::remove_dir_all(sandbox.path("src")).unwrap();
        }
        rename(&sandbox, "next", "src");
        let summary = sandbox.backup(&["src"]);
        if generation > 0 {
            assert_patched(&summary, size);
        }
        sandbox.assert_restores("src");
    }
}

#[test]
fn a_dated_dump_is_compared_with_the_day_before() {
    for len in [40_000, LARGE] {
        for keeps_old in [false, true] {
            let sandbox = Sandbox::new();
            let mut dumps = [("shop", random_text(1, len)), ("staff", random_text(2, 40_000))];
            for day in 10..13 {
                for (name, data) in &mut dumps {
                    *data = edited(data, day);
                    let path = sandbox.write(format!("src/{name}-2024-05-{day}.sql"), data);
                    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(day * 86_400);
                    fs::File::open(path).unwrap().set_modified(time).unwrap();
                    if day > 10 && !keeps_old {
                        fs::remove_file(sandbox.path(format!("src/{name}-2024-05-{}.sql", day - 1))).unwrap();
                    }
                }
                let summary = sandbox.backup(&["src"]);
                if day > 10 {
                    assert_patched(&summary, len + 40_000);
                }
            }
            sandbox.assert_restores("src");
        }
    }
}

#[test]
fn dated_dumps_through_a_pipe_are_compared_with_their_own_kind() {
    for len in [40_000, LARGE] {
        let sandbox = Sandbox::new();
        let mut dumps = [("shop", random_text(1, len)), ("staff", random_text(2, 40_000))];
        for day in 10..12 {
            for (name, data) in &mut dumps {
                *data = edited(data, day);
                let name = format!("/{name}-2024-05-{day}.sql");
                let run = sandbox.pipe(&["--json", "backup", "--stdin-name", &name], [&data[..]]);
                let summary = run.exits(0).summary();
                if day > 10 {
                    assert_patched(&summary, data.len());
                }
                let stored = format!("{}:{name}", summary["snapshot"].as_str().unwrap());
                assert!(sandbox.ok(&["cat", &stored]).stdout == *data);
            }
        }
    }
}

#[test]
fn a_dated_dump_that_outgrows_one_large_chunk_keeps_its_base() {
    let (sandbox, data) = (Sandbox::new(), random_text(1, (4 << 20) - 1000));
    sandbox.write("src/dump-1", &data);
    sandbox.backup(&["src"]);
    sandbox.write("src/dump-2", [edited(&data, 1), random_text(2, 20_000)].concat());
    assert_patched(&sandbox.backup(&["src"]), data.len());
    sandbox.assert_restores("src");
}

#[test]
fn a_rotated_log_costs_only_its_new_lines() {
    // A log is renamed, or copied and then emptied. One of this size is a chunk or two.
    for is_copied in [false, true] {
        let sandbox = Sandbox::new();
        sandbox.write("src/app.log", random_text(0, 7000));
        sandbox.backup(&["src"]);
        for night in 1..4 {
            for age in (1..night).rev() {
                rename(&sandbox, &format!("src/app.log.{age}"), &format!("src/app.log.{}", age + 1));
            }
            let grown = [sandbox.read("src/app.log"), random_text(100 + night, 300)].concat();
            if !is_copied {
                rename(&sandbox, "src/app.log", "src/app.log.1");
            }
            sandbox.write("src/app.log.1", grown);
            sandbox.write("src/app.log", random_text(night, 7000));
            let summary = sandbox.backup(&["src"]);
            assert!(number(&summary, "new_bytes") <= 7000 + 300 * night as usize, "{night}: {summary}");
            sandbox.assert_restores("src");
        }
    }
}

#[test]
fn a_small_file_that_is_renamed_and_edited_costs_little() {
    // Only its inode leads to another folder, and only its bytes tell it from its neighbours.
    for (new_path, keeps_inode) in [("src/elsewhere/final", true), ("src/notes/final", false)] {
        let sandbox = Sandbox::new();
        for number in 0..20 {
            sandbox.write(format!("src/notes/draft-{number}"), random_bytes(number, 30_000));
        }
        sandbox.backup(&["src"]);
        let data = edited(&sandbox.read("src/notes/draft-7"), 1);
        rename(&sandbox, "src/notes/draft-7", if keeps_inode { new_path } else { "old" });
        sandbox.write(new_path, &data);
        assert_patched(&sandbox.backup(&["src"]), data.len());
        sandbox.assert_restores("src");
    }
}

#[test]
fn near_copies_in_a_first_backup_are_stored_once() {
    for len in [200_000, 3 << 20, 2 * LARGE] {
        for make in [random_text, random_bytes] {
            let (sandbox, data) = (Sandbox::new(), make(1, len));
            sandbox.write("src/first", &data);
            for (seed, name) in (0..).zip(["second", "sub/third", "fourth"]) {
                sandbox.write(format!("src/{name}"), edited(&data, seed));
            }
            let summary = sandbox.backup(&["src"]);
            assert!(number(&summary, "new_bytes") < len + len / 4, "{len}: {summary}");
            sandbox.assert_restores("src");
        }
    }
}

#[test]
fn many_pairs_of_near_copies_leave_few_containers() {
    let sandbox = Sandbox::new();
    for number in 0..300 {
        let data = random_text(number, 10_000);
        sandbox.write(format!("src/{number}"), &data);
        sandbox.write(format!("src/{number}.bak"), edited(&data, number));
    }
    assert!(number(&sandbox.backup(&["src"]), "similar_bytes") > 0);
    assert!(sandbox.files("repo/data").len() <= 13, "{:?}", sandbox.names("repo/data"));
    sandbox.assert_restores("src");
}

#[test]
fn files_that_are_alike_only_in_name_and_size_are_stored_whole() {
    let sandbox = Sandbox::new();
    for night in 0..2 {
        for number in 0..20 {
            let seed = night * 100 + number;
            sandbox.write(format!("src/{night}/image-{number}"), random_text(seed, 20_000));
        }
        assert_eq!(number(&sandbox.backup(&["src"]), "similar_bytes"), 0);
        assert_eq!(sandbox.files("repo/data").len() as u64, night + 1);
    }
    sandbox.assert_restores("src");
}

#[test]
fn a_renamed_file_whose_base_is_lost_is_stored_afresh() {
    let (sandbox, data) = (Sandbox::new(), random_text(1, 100_000));
    sandbox.write("src/old/file", &data);
    sandbox.backup(&["src"]);
    for container in sandbox.files("repo/data") {
        fs::remove_file(container).unwrap();
    }
    rename(&sandbox, "src/old", "src/new");
    sandbox.write("src/new/file", edited(&data, 1));
    assert_eq!(number(&sandbox.backup(&["src"]), "new_bytes"), sandbox.read("src/new/file").len());
    sandbox.assert_restores("src");
}

#[test]
fn pointers_into_other_files_survive_prune_and_copy() {
    let (mut sandbox, data) = (Sandbox::new(), random_text(1, 200_000));
    sandbox.write("src/old/first", &data);
    sandbox.write("src/old/second", edited(&data, 1));
    let first = sandbox.backup(&["src"]);
    assert!(number(&first, "similar_bytes") > data.len() / 2, "{first}");
    // All that stays is a patch on a patch's base, under a path that neither had.
    fs::remove_file(sandbox.path("src/old/first")).unwrap();
    rename(&sandbox, "src/old", "src/new");
    sandbox.write("src/new/second", edited(&sandbox.read("src/new/second"), 2));
    let other = random_text(2, 200_000);
    sandbox.write("src/new/third", &other);
    sandbox.write("src/new/fourth", edited(&other, 3));
    let second = sandbox.backup(&["src"]);
    assert!(number(&second, "similar_bytes") > data.len() * 3 / 2, "{second}");
    sandbox.ok(&["forget", first["snapshot"].as_str().unwrap()]);
    sandbox.ok(&["prune", "--max-unused", "0%"]);
    sandbox.ok(&["-r", "copy", "init"]);
    sandbox.ok(&["copy", "--to", "copy"]);
    for repo in ["repo", "copy"] {
        sandbox.set("DEDUP_REPO", sandbox.path(repo));
        sandbox.ok(&["check", "--read-data"]);
        sandbox.assert_restores("src");
    }
}
