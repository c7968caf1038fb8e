//! The source keeps to the layers that `docs/architecture.md` lays out.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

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
    layers.keys().for_each(|folder| assert!(Path::new(ROOT).join("src").join(folder).is_dir(), "{folder}"));
}

#[test]
fn only_the_command_line_prints_or_exits() {
    for (_, path, code) in code().into_iter().filter(|(folder, ..)| folder != "cli") {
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
