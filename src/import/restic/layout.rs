//! Finds the absolute place of each node at the top of a restic snapshot.
//!
//! restic's tree has a source as it was typed: `backup docs` in `/home/me` gives a tree that starts at
//! `docs`, and `backup .` one that starts at the files. Only the list of paths is absolute. Our
//! snapshots have everything at its absolute path, and must, to form one series with live backups.

use super::blobs::BlobReader;
use super::node::{NodeKind, ResticNode};
use super::snapshot::ResticSnapshot;
use crate::base::{Result, unless_damaged};
use crate::format::tree::{MAX_DEPTH, is_safe};
use crate::text::path;
use std::collections::BTreeMap;

/// The components of an absolute path.
type Names = Vec<Vec<u8>>;

pub struct Layout {
    /// The stored paths of the sources, sorted.
    pub paths: Vec<Vec<u8>>,
    /// By absolute path, in the order of a walk. `None` is an empty directory that restic has no node for.
    pub tops: BTreeMap<Names, Option<ResticNode>>,
    /// The nodes lie where restic would restore them, which need not be where they came from.
    pub is_unplaced: bool,
}

/// A source whose last components are in the tree.
struct FoundSource {
    /// Where the tree starts.
    base: Names,
    in_tree: Names,
}

impl Layout {
    pub fn of(snapshot: &ResticSnapshot, blobs: &BlobReader) -> Result<Self> {
        let root = blobs.tree(&snapshot.tree)?;
        let sources: Vec<_> = snapshot.paths.iter().flatten().map(|path| components(path)).collect();
        let mut found = Vec::new();
        let mut not_found = Vec::new();
        let mut trail = Trail::default();
        for source in &sources {
            match trail.find(source, &root, blobs)? {
                Some(source) => found.push(source),
                None => not_found.push(source),
            }
        }
        let mut bases: BTreeMap<_, _> =
            found.iter().map(|source| (&source.in_tree[0], &source.base)).collect();
        let has_others = root.iter().any(|node| !bases.contains_key(&node.name));
        let mut paths: Vec<_> =
            found.iter().map(|source| [&source.base[..], &source.in_tree].concat()).collect();
        let is_consistent = found.iter().all(|source| bases[&source.in_tree[0]] == &source.base);

        // The nodes that no source leads to are the entries of one that was typed as `.`.
        let mut current = not_found.first().copied().filter(|_| has_others || found.is_empty());
        if has_others && sources.len() == 1 {
            // It only happens to hold something of its own name.
            current = sources.first();
            bases.clear();
            paths.clear();
        }
        // Of two entries with one name restic numbers the second, and does not say which source that came from.
        let is_numbered = |node: &ResticNode| {
            node.name.strip_suffix(b"-1").is_some_and(|name| bases.contains_key(&name.to_vec()))
        };
        let is_ambiguous =
            (has_others && current.is_none()) || (current.is_some() && root.iter().any(is_numbered));
        paths.extend(current.cloned());
        let mut tops = BTreeMap::new();
        for node in &root {
            let mut place = bases.get(&node.name).copied().or(current).cloned().unwrap_or_default();
            place.push(node.name.clone());
            // Of two nodes with one name, the second is marked as unusable.
            tops.entry(place).or_insert_with(|| Some(node.clone()));
        }
        if let Some(current) = current.filter(|current| root.is_empty() && !current.is_empty()) {
            tops.insert(current.clone(), None);
        }

        let is_nested = tops.keys().zip(tops.keys().skip(1)).any(|(above, below)| below.starts_with(above));
        let is_unplaced = is_nested || !is_consistent || is_ambiguous;
        if is_unplaced {
            // The true places are unknown, or one directory would have to be made of two. So all stays where restic would restore it.
            paths = root.iter().map(|node| vec![node.name.clone()]).collect();
            tops = root.into_iter().rev().map(|node| (vec![node.name.clone()], Some(node))).collect();
        }
        let mut paths: Vec<_> = paths.iter().map(|names| join(names)).collect();
        if paths.is_empty() {
            paths.push(b"/".into());
        }
        paths.sort_unstable();
        paths.dedup();
        Ok(Self { paths, tops, is_unplaced })
    }
}

pub fn join(names: &[Vec<u8>]) -> Vec<u8> {
    [&b"/"[..], &names.join(&b'/')].concat()
}

fn components(source: &str) -> Names {
    // The tree has `C:\Users` as `C/Users`.
    let source =
        if source.starts_with('/') { source.into() } else { source.replacen(':', "", 1).replace('\\', "/") };
    let names = path::components(source.as_bytes()).filter(|name| is_safe(name));
    names.take(MAX_DEPTH - 1).map(<[u8]>::to_vec).collect()
}

/// The tree that was read last at each depth. A long list of sources mostly shares its directories.
#[derive(Default)]
struct Trail {
    trees: BTreeMap<usize, (NodeKind, Vec<ResticNode>)>,
}

impl Trail {
    /// Finds the longest end of `source` that is in the tree.
    fn find(
        &mut self,
        source: &Names,
        root: &[ResticNode],
        blobs: &BlobReader,
    ) -> Result<Option<FoundSource>> {
        for start in 0..source.len() {
            if let Some(in_tree) = self.follow(&source[start..], root, blobs)? {
                return Ok(Some(FoundSource { base: source[..start].to_vec(), in_tree }));
            }
        }
        Ok(None)
    }

    /// Gives the names as the tree has them.
    fn follow(
        &mut self,
        names: &[Vec<u8>],
        root: &[ResticNode],
        blobs: &BlobReader,
    ) -> Result<Option<Names>> {
        let mut real_names = names.to_vec();
        let mut nodes = root;
        for (depth, name) in names.iter().enumerate() {
            let Some(node) = named(nodes, name) else { return Ok(None) };
            real_names[depth].clone_from(&node.name);
            if depth + 1 == names.len() {
                break;
            }
            let NodeKind::Dir(id) = node.kind else { return Ok(None) };
            if self.trees.get(&depth).is_none_or(|(known, _)| *known != NodeKind::Dir(id)) {
                // The walk is going to report the damage.
                let Some(tree) = unless_damaged(blobs.tree(&id))? else { break };
                self.trees.insert(depth, (NodeKind::Dir(id), tree));
            }
            nodes = &self.trees[&depth].1;
        }
        Ok(Some(real_names))
    }
}

/// The list of paths has U+FFFD for bytes that are not UTF-8, where the tree has the bytes.
fn named<'a>(nodes: &'a [ResticNode], name: &[u8]) -> Option<&'a ResticNode> {
    let exact =
        nodes.get(nodes.partition_point(|node| node.name[..] < *name)).filter(|node| node.name == name);
    if exact.is_some() || memchr::memmem::find(name, "\u{fffd}".as_bytes()).is_none() {
        return exact;
    }
    let outline = |name| String::from_utf8_lossy(name).replace('\u{fffd}', "");
    nodes.iter().find(|node| str::from_utf8(&node.name).is_err() && outline(&node.name) == outline(name))
}
