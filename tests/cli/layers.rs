//! The source keeps to the layers that `docs/architecture.md` lays out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The siblings that may import each other, each with the reason.
const CIRCLES: [(&str, &str); 7] = [
    (
        "search/candidates + logical",
        "the logical phase collects lines, which are later fed through its reader",
    ),
    (
        "search/matcher/long_match + regex",
        "a pattern keeps what it has worked out about its own long matches",
    ),
    (
        "storage/local + remote",
        "a directory that other hosts reach takes a lease, and keeps that in local files",
    ),
    ("store/blobs + finder", "a store hands out finders, each of which borrows it"),
    ("store/blobs + open", "one file has the store's type, and the other its constructors"),
    ("store/extents + reader", "a reader hands out the extents of a recipe, which read on through it"),
    (
        "store/remote + repo",
        "a repository reads through its cached copies, and fetching ahead needs its keys",
    ),
];

/// Within `cli`, a module uses only those in later rows.
const CLI_ROWS: [&[&str]; 3] = [&["commands"], &["session", "signals"], &["output", "settings"]];

/// Each folder in the document's table, with the number of its layer from the top.
fn layers() -> BTreeMap<String, usize> {
    let page = fs::read_to_string(Path::new(ROOT).join("docs/architecture.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Layers")).unwrap();
    let (mut layers, mut number) = (BTreeMap::new(), 0);
    for row in section.lines().filter(|line| line.starts_with('|')).skip(2) {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        number += usize::from(!cells[1].is_empty());
        layers.insert(cells[2].trim_matches('`').to_string(), number);
    }
    layers
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

/// The folder, path and code of each source file, without comments and unit tests.
fn code() -> Vec<(String, PathBuf, String)> {
    let src = Path::new(ROOT).join("src");
    let read = |path: PathBuf| {
        let (text, relative) = (fs::read_to_string(&path).unwrap(), path.strip_prefix(&src).unwrap());
        let folder = relative.parent()?.iter().next()?.to_str()?.to_string();
        let lines = text.split("#[cfg(test)]\nmod tests {").next()?.lines();
        let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
        Some((folder, relative.to_path_buf(), code.join("\n")))
    };
    sources(&src).into_iter().filter_map(read).collect()
}

/// The folders that some code names. Forms that would hide one, such as `crate::{…}`, give `""`.
fn used(code: &str, depth: usize) -> Vec<&str> {
    let to_root = "super::".repeat(depth);
    let starts = code.match_indices("crate::").chain(code.match_indices(&to_root));
    let name = |(at, path): (usize, &str)| code[at + path.len()..].split(|c: char| !c.is_alphabetic()).next();
    starts.filter_map(name).collect()
}

#[test]
fn a_folder_uses_only_those_below_it() {
    let (layers, mut uses) = (layers(), 0);
    for (folder, path, code) in code() {
        let own = layers.get(&folder).unwrap_or_else(|| panic!("the table of layers lacks `{folder}`"));
        let depth = path.iter().count() - usize::from(path.ends_with("mod.rs"));
        for other in used(&code, depth).into_iter().filter(|other| *other != folder) {
            assert!(layers.get(other).is_some_and(|layer| layer > own), "{} uses `{other}`", path.display());
            uses += 1;
        }
    }
    assert!(uses > 100, "only {uses} uses were recognised");
    for folder in layers.keys() {
        assert!(Path::new(ROOT).join("src").join(folder).is_dir(), "{folder}");
    }
}

#[test]
fn only_the_command_line_prints_or_exits() {
    for (_, path, code) in code().into_iter().filter(|(folder, ..)| folder != "cli") {
        // A worker is a process of its own, whose exit code nobody sees.
        let is_worker = path.ends_with("extract/worker/child.rs");
        let code = if is_worker { code.replace("process::exit(", "") } else { code };
        for call in ["print!(", "println!(", "dbg!(", "io::stdout(", "stderr().", "process::exit("] {
            assert!(!code.contains(call), "{} has {call}", path.display());
        }
    }
}

#[test]
fn only_one_file_divides_the_memory_budget() {
    let mut shares = 0;
    for (_, path, code) in code().into_iter().filter(|(_, path, _)| !path.ends_with("base/memory.rs")) {
        // The budget may be set, but is read through `Resources::share` alone.
        let code = code.replace("resources.memory = ", "");
        for form in ["resources.memory", "memory / ", "memory /= ", "memory * ", "memory >> ", "memory as "] {
            assert!(!code.contains(form), "{} has `{form}`; name a share in base/memory.rs", path.display());
        }
        shares += code.matches(".share(memory::").count();
    }
    assert!(shares > 20, "only {shares} shares were recognised");
}

/// The path of a module or an item from the root of the crate, without `crate`.
type ItemPath = Vec<String>;

/// Adds the paths that the start of `text` spells, as `a::{b, c::D}` spells two. Returns the rest.
fn expand<'a>(text: &'a str, mut prefix: ItemPath, paths: &mut Vec<ItemPath>) -> &'a str {
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = expand(rest.trim_start(), prefix.clone(), paths);
            // This also passes over an `as NAME`.
            let end = rest.find([',', '}']).unwrap();
            if rest[end..].starts_with('}') {
                return &rest[end + 1..];
            }
            rest = &rest[end + 1..];
        }
    }
    let (name, rest) =
        text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
    match name {
        "" => return rest,
        "crate" => prefix.clear(),
        "super" => _ = prefix.pop(),
        "self" => {}
        name => prefix.push(name.into()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => expand(rest, prefix, paths),
        None => {
            paths.push(prefix);
            rest
        }
    }
}

/// For each module, the items of the crate that it names. One that a `mod.rs` passes on is given
/// under the module that defines it.
fn imports() -> BTreeMap<ItemPath, Vec<ItemPath>> {
    let mut imports = BTreeMap::new();
    let mut passed_on = BTreeMap::new();
    for (_, path, code) in code() {
        let mut module: ItemPath =
            path.with_extension("").iter().map(|name| name.display().to_string()).collect();
        module.pop_if(|name| name == "mod");
        let mut named = Vec::new();
        for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
            if !code[..at].ends_with("::") {
                expand(&code[at..], module.clone(), &mut named);
            }
        }
        let mut used = Vec::new();
        for (at, keyword) in code.match_indices("use ") {
            if ["\n", "pub ", ") "].iter().any(|before| code[..at].ends_with(before)) {
                expand(&code[at + keyword.len()..], module.clone(), &mut used);
            }
        }
        for item in used {
            if item.len() > module.len() + 1 && item.starts_with(&module) {
                passed_on.insert([&module, &item[item.len() - 1..]].concat(), item);
            }
        }
        imports.insert(module, named);
    }
    let modules: BTreeSet<_> = imports.keys().cloned().collect();
    for item in imports.values_mut().flatten() {
        let first_item = (1..=item.len()).map(|len| &item[..len]).find(|start| !modules.contains(*start));
        if let Some(origin) = first_item.and_then(|start| passed_on.get(start)) {
            item.clone_from(origin);
        }
    }
    imports
}

/// One file or folder names something in another that lies beside it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SiblingUse {
    folder: String,
    user: String,
    used: String,
}

fn sibling_uses() -> BTreeSet<SiblingUse> {
    let imports = imports();
    let mut uses = BTreeSet::new();
    for (module, items) in &imports {
        for item in items {
            let shared = module.iter().zip(item).take_while(|(a, b)| a == b).count();
            if shared > 0 && shared < module.len().min(item.len()) && imports.contains_key(&item[..=shared]) {
                let folder = module[..shared].join("/");
                uses.insert(SiblingUse { folder, user: module[shared].clone(), used: item[shared].clone() });
            }
        }
    }
    assert!(uses.len() > 300, "only {} uses were recognised", uses.len());
    uses
}

#[test]
fn no_two_siblings_import_each_other() {
    let uses = sibling_uses();
    let mut circles = Vec::new();
    for SiblingUse { folder, user, used } in &uses {
        let reverse = SiblingUse { folder: folder.clone(), user: used.clone(), used: user.clone() };
        if user < used && uses.contains(&reverse) {
            circles.push(format!("{folder}/{user} + {used}"));
        }
    }
    // An exception that is no longer needed fails this too.
    assert_eq!(circles, CIRCLES.map(|(pair, _reason)| pair));
}

#[test]
fn commands_share_code_only_through_what_lies_below_them() {
    let row = |name: &str| CLI_ROWS.iter().position(|row| row.contains(&name)).expect(name);
    for SiblingUse { folder, user, used } in sibling_uses() {
        // The subcommands of `import` are one command, and have most of their flags in common.
        let is_one_command = folder == "cli/commands/import" && used == "shared";
        assert!(is_one_command || !folder.starts_with("cli/commands"), "{folder}/{user} uses {used}");
        assert!(folder != "cli" || row(&user) < row(&used), "cli/{user} uses {used}");
    }
    // A name taken from `cli/mod.rs` would be a way round those rows.
    let imports = imports();
    for (module, items) in imports.iter().filter(|(module, _)| module.len() > 1 && module[0] == "cli") {
        for item in items.iter().filter(|item| item.len() > 1 && item[0] == "cli") {
            assert!(imports.contains_key(&item[..2]), "{} uses {}", module.join("/"), item.join("::"));
        }
    }
}
