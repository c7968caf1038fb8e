//! Search and the index on input whose cost could outgrow the job, and on storage that cannot be read.

use crate::library;
use crate::sandbox::{Run, Sandbox, random_bytes, random_text};
use dedup::base::Silent;
use dedup::format::recipe::RecipeBuilder;
use dedup::format::{Content, Item, Kind, Link, Snapshot, tree};
use dedup::store::{Packer, Store};
use dedup::walk::build;
use std::os::unix::fs::FileExt;

const MIB: usize = 1 << 20;

/// Runs the binary with a budget of `memory` MiB, which the kernel enforces. It also ends a run that
/// takes many times the processor time that it should.
fn within(sandbox: &Sandbox, memory: usize, arguments: &[&str]) -> Run {
    limited(sandbox, memory, "--cpu=30", arguments)
}

fn limited(sandbox: &Sandbox, memory: usize, cpu: &str, arguments: &[&str]) -> Run {
    // The limit also counts the stacks, which are reserved and hardly used.
    let stacks = 64 + 2 * 16 + 2;
    let (limit, budget) = (format!("--data={}", (memory + stacks) * MIB), format!("--memory={memory}M"));
    let arguments = [arguments, &["--threads=2", &budget]].concat();
    Run::of(&mut sandbox.command_under(&["prlimit", "--core=0", cpu, &limit], &arguments))
}

fn holding(content: &[u8]) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", content);
    sandbox.backup(&["src"]);
    sandbox
}

/// Makes a snapshot of the tree that `fill` stores, which is quicker than writing it to disk first.
fn commit(sandbox: &Sandbox, fill: impl FnOnce(&Packer) -> Link + Send) {
    let repo = library::open(sandbox);
    let (tree, _) = Packer::run(&Store::open(&repo, &Silent).unwrap(), |packer| Ok(fill(packer))).unwrap();
    Snapshot { tree, ..Snapshot::default() }.commit(&repo).unwrap();
}

/// Stores a file with one chunk for each of `chunks`.
fn put_file(packer: &Packer, chunks: impl IntoIterator<Item = String>) -> Item {
    let (mut finder, mut recipe) = (packer.store.finder(), RecipeBuilder::default());
    let mut save = |node: &[u8]| packer.put_log(&mut finder, node);
    for chunk in chunks {
        let id = packer.store.repo.fingerprint(Kind::Content, chunk.as_bytes());
        packer.put_copy(Kind::Content, &id, chunk.as_bytes(), false).unwrap();
        recipe.push(Link::chunk(id, chunk.len()), &mut save).unwrap();
    }
    Item::File(Content::plain(recipe.finish(&mut save).unwrap()))
}

/// `entries` are in order of name.
fn put_tree(packer: &Packer, entries: impl IntoIterator<Item = (String, Item)>) -> Link {
    let mut encoded = Vec::new();
    for (name, item) in entries {
        tree::encode_entry(&mut encoded, name.as_bytes(), &item);
    }
    build::put_stream(&encoded, packer, &mut packer.store.finder()).unwrap()
}

#[test]
fn keywords_that_all_match_at_every_byte_are_counted_within_the_memory() {
    let len = 20 * MIB;
    let sandbox = holding(&vec![b'a'; len]);
    sandbox.write("keywords", (1..=200).map(|count| "a".repeat(count) + "\n").collect::<String>());
    let search =
        |flags: &[&str]| within(&sandbox, 64, &[&["search", "-k", "keywords"], flags].concat()).exits(0);
    search(&["-c"]).prints("src/a:1\n");
    search(&["-c", "-i", "--naive"]).prints("src/a:1\n");
    search(&[]).prints("src/a:1:[...]aaaa");
    let occurrences: usize = (1..=200).map(|count| len - count + 1).sum();
    assert_eq!(search(&["-c", "--json"]).objects("file")[0]["matches"], occurrences);
    within(&sandbox, 64, &["search", "-cw", "-k", "keywords"]).exits(1);
}

#[test]
fn a_long_keyword_that_overlaps_itself_is_not_compared_afresh_at_every_byte() {
    let (len, keyword) = (20 * MIB, "a".repeat(10_000));
    let sandbox = holding(&vec![b'a'; len]);
    let near_miss = format!("{keyword}b");
    for others in [&[][..], &[&near_miss[..]]] {
        let run = within(&sandbox, 64, &[&["search", "-c", "--json", &keyword], others].concat());
        assert_eq!(run.exits(0).objects("file")[0]["matches"], len - keyword.len() + 1);
    }
    within(&sandbox, 64, &["search", "-c", &near_miss, &format!("{keyword}c")]).exits(1);
}

#[test]
fn a_regex_that_matches_at_every_byte_is_counted_within_the_memory() {
    let sandbox = holding(&vec![b'a'; 2 * MIB]);
    let run = within(&sandbox, 32, &["search", "-c", "--json", "-E", "a"]);
    assert_eq!(run.exits(0).objects("file")[0]["matches"], 2 * MIB);
}

#[test]
fn a_regex_of_any_length_searches_a_disk_image() {
    let sandbox = Sandbox::new();
    let image = std::fs::File::create(sandbox.write("src/image", "")).unwrap();
    let far = 1u64 << 36;
    image.write_all_at(b"BEGIN neeedle", 0).unwrap();
    image.write_all_at(b"nedle END\nneedle\n", far).unwrap();
    image.set_len(2 * far).unwrap();
    // Zeros that were written out are no different.
    sandbox.write("src/zeros", vec![0; 6 * MIB]);
    sandbox.backup(&["src"]);
    for strategy in [&["search", "--json"][..], &["search", "--json", "--naive"]] {
        let search = |pattern| within(&sandbox, 64, &[strategy, &["-E", pattern]].concat());
        let run = search("ne+dle").exits(0);
        let offsets: Vec<_> = run.objects("match").iter().map(|found| found["offset"].clone()).collect();
        assert_eq!(offsets, [6, far, far + 10]);
        assert_eq!(run.stderr, "");
        for absent in ["ha+y", r"\w+@\w+", "BEGIN.*ABSENT"] {
            assert_eq!(search(absent).exits(1).stderr, "", "{absent}");
        }
        // This one does match across the hole, so "no match" would be wrong.
        search("BEGIN.*END").exits(2).says("src/image").says("line 1 is so long");
    }
}

/// Indexes `count` chunks that all hold one word, in files of `per_file` chunks, and queries for it.
fn query_a_common_word(count: usize, per_file: usize, memory: usize) {
    let (sandbox, files) = (Sandbox::new(), count / per_file);
    // Each file has its own share of the word, and so its own place in the ranking.
    let repeats = |file: usize| 1 + file * 7 % 5;
    commit(&sandbox, |packer| {
        let file = |file: usize| {
            let chunks =
                (0..per_file).map(|chunk| format!("{}{file}x{chunk}\n", "common ".repeat(repeats(file))));
            (format!("{file:07}"), put_file(packer, chunks))
        };
        let folder = |first: usize| {
            let tree = put_tree(packer, (first..files.min(first + 500)).map(file));
            (format!("{first:07}"), Item::Dir(tree))
        };
        put_tree(packer, (0..files).step_by(500).map(folder))
    });
    sandbox.ok(&["index", "build"]);
    let mut expected: Vec<usize> = (0..files).collect();
    expected.sort_by_key(|&file| std::cmp::Reverse(repeats(file)));
    let cpu = format!("--cpu={}", (count / 10_000).max(30));
    let run = limited(&sandbox, memory, &cpu, &["index", "query", "-l", "common"]).exits(0);
    let listed: Vec<usize> = run.text().lines().map(|line| line[line.len() - 7..].parse().unwrap()).collect();
    assert!(listed == expected);
    let run = limited(&sandbox, memory, &cpu, &["index", "query", "--json", "--limit=1", "comm*"]).exits(0);
    assert_eq!(run.summary()["matches"], (0..files).map(repeats).sum::<usize>() * per_file);
}

#[test]
fn a_word_in_very_many_chunks_is_looked_up_within_the_memory() {
    query_a_common_word(400_000, 100_000, 16);
}

#[test]
fn a_word_in_very_many_files_is_looked_up_within_the_memory() {
    query_a_common_word(120_000, 1, 16);
}

#[test]
#[ignore = "slow"]
fn a_word_in_millions_of_chunks_is_looked_up_within_the_memory() {
    // Containers of such tiny chunks have tables so large that the least budgets are a few MiB short.
    query_a_common_word(3_000_000, 10, 64);
}

#[test]
fn the_deepest_tree_of_the_longest_names_is_searched_and_indexed_within_the_memory() {
    let (sandbox, name) = (Sandbox::new(), "d".repeat(255));
    commit(&sandbox, |packer| {
        let mut tree = put_tree(packer, [("f".into(), put_file(packer, ["needle deepest\n".into()]))]);
        for level in 0..tree::MAX_DEPTH {
            let file =
                (level % 8 == 0).then(|| ("f".into(), put_file(packer, [format!("needle {level}\n")])));
            tree = put_tree(packer, [(name.clone(), Item::Dir(tree))].into_iter().chain(file));
        }
        tree
    });
    let deepest = format!(":{}/f:1:needle deepest\n", format!("/{name}").repeat(tree::MAX_DEPTH));
    within(&sandbox, 32, &["index", "build"]).exits(0);
    for command in [&["search"][..], &["search", "--naive"], &["index", "query"]] {
        let run = |arguments: &[&str]| within(&sandbox, 32, &[command, arguments].concat()).exits(0).text();
        assert!(run(&["deepest"]).ends_with(&deepest), "{command:?}");
        // These paths come to 64 MiB.
        assert_eq!(run(&["-l", "needle"]).lines().count(), tree::MAX_DEPTH / 8 + 1, "{command:?}");
    }
}

#[test]
fn storage_that_cannot_be_read_just_now_is_no_loss_to_search_or_index() {
    let mut sandbox = holding(&[&random_text(1, 100_000)[..], b" two words\n"].concat());
    sandbox.drop_privileges();
    let refused = |folder: &str, command: &[&str]| {
        let files = sandbox.files(folder);
        files.iter().for_each(|file| sandbox.chmod(file, 0));
        let run = sandbox.run(&[command, &["--json"]].concat()).says("Permission denied");
        files.iter().for_each(|file| sandbox.chmod(file, 0o400));
        assert!(
            run.code != Some(0) && run.text().lines().count() == run.objects("error").len(),
            "{command:?}: {}",
            run.text()
        );
        for verdict in ["lost", "damaged", "--rebuild", "dedup check"] {
            assert!(!run.stderr.contains(verdict), "{command:?}: {}", run.stderr);
        }
    };
    for folder in ["repo/data", "repo/log"] {
        refused(folder, &["search", "words"]);
        refused(folder, &["search", "--naive", "words"]);
        refused(folder, &["index", "build"]);
    }
    sandbox.ok(&["index", "build"]);
    // A file that was recorded as unreadable would be scanned.
    assert_eq!(sandbox.ok(&["index", "query", "--json", "words"]).summary()["scanned_bytes"], 0);
    for folder in ["repo/data", "repo/log", "repo/terms", "repo/index"] {
        refused(folder, &["index", "query", "two words"]);
    }
    refused("repo/terms", &["index", "build"]);
}

#[test]
fn sixteen_threads_give_the_results_of_a_plain_scan() {
    let sandbox = Sandbox::new();
    let run = |arguments: &[&str]| sandbox.ok(&[arguments, &["--threads=16"]].concat());
    let mut files: Vec<_> = (0..300).map(|seed| random_text(seed, 100 + 50 * seed as usize)).collect();
    files.push(random_text(300, 12 * MIB));
    sandbox.write("src/noise", random_bytes(1, 5 * MIB).iter().map(|byte| byte | 0x80).collect::<Vec<_>>());
    for night in 0..2 {
        let mut expected = Vec::new();
        for (number, file) in files.iter_mut().enumerate() {
            if number % 3 == 0 {
                let at = file.len() / (night + 2);
                file.splice(at..at, *b" ab ");
            }
            let path = sandbox.write(format!("src/{}/{number}", number % 7), &file);
            let has_word = |line: &&[u8]| line.split(|&byte| byte == b' ').any(|word| word == b"ab");
            let lines = file.split(|&byte| byte == b'\n').filter(has_word).count();
            if lines > 0 {
                expected.push(format!("{}:{lines}", path.display()));
            }
        }
        expected.sort();
        run(if night == 0 { &["backup", "src"] } else { &["backup", "src", "--index"] });
        let target = format!("out-{night}");
        sandbox.restore("src", &target, &["--threads=16"]).exits(0);
        crate::mirror::assert_same(&sandbox.path("src"), &sandbox.path(target));
        run(&["index", "build"]);
        let listed = |command: &[&str]| {
            let text = run(&[command, &["ab", "--snapshot=latest"]].concat()).text();
            let mut lines: Vec<String> =
                text.lines().map(|line| line.split_once(':').unwrap().1.into()).collect();
            lines.sort();
            lines
        };
        assert_eq!(listed(&["search", "-cw"]), expected);
        assert_eq!(listed(&["search", "-cwE"]), expected);
        let mut paths: Vec<_> = expected.iter().map(|line| line.rsplit_once(':').unwrap().0).collect();
        paths.sort_unstable();
        assert_eq!(listed(&["index", "query", "-l"]), paths);
    }
}
