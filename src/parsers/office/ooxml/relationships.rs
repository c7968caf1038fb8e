//! The links from one part of a package to other parts, and to addresses outside it.

use crate::parsers::Parsed;
use crate::parsers::office::package::{self, DocumentPackage};
use std::collections::HashMap;

pub struct Relationship {
    /// The last word of its type, in lower case. The rest differs between versions of the format.
    pub kind: String,
    /// The name of a part, or an address if `is_external`.
    pub target: String,
    pub is_external: bool,
}

#[derive(Default)]
pub struct Relationships {
    in_order: Vec<Relationship>,
    positions_by_id: HashMap<String, usize>,
}

impl Relationships {
    /// The part that holds the relationships of `source`, which is empty for the package itself.
    pub fn part_for(source: &str) -> String {
        match source.rsplit_once('/') {
            Some((folder, name)) => format!("{folder}/_rels/{name}.rels"),
            None => format!("_rels/{source}.rels"),
        }
    }

    /// On failure it keeps those that came before the damage.
    pub fn load(&mut self, package: &DocumentPackage, source: &str) -> Parsed {
        let part = Self::part_for(source);
        if !package.has(&part) {
            return Ok(());
        }
        package.for_each_element(&part, |element| {
            let (Some(kind), Some(target)) = (element.attribute("Type"), element.attribute("Target")) else {
                return;
            };
            let kind = kind.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
            let is_external = element.has("TargetMode", "External");
            let target = if is_external { target.into_owned() } else { package::resolve(source, &target) };
            let id = element.attribute("Id").unwrap_or_default().into_owned();
            self.positions_by_id.insert(id, self.in_order.len());
            self.in_order.push(Relationship { kind, target, is_external });
        })
    }

    pub fn internal(&self) -> impl Iterator<Item = &Relationship> {
        self.in_order.iter().filter(|relationship| !relationship.is_external)
    }

    pub fn parts_of_kind(&self, kind: &str) -> impl Iterator<Item = &str> {
        self.internal().filter(move |found| found.kind == kind).map(|found| found.target.as_str())
    }

    pub fn part(&self, id: &str) -> Option<&str> {
        self.target(id, false)
    }

    pub fn address(&self, id: &str) -> Option<&str> {
        self.target(id, true)
    }

    fn target(&self, id: &str, is_external: bool) -> Option<&str> {
        let relationship = self.in_order.get(*self.positions_by_id.get(id)?)?;
        (relationship.is_external == is_external).then_some(&relationship.target)
    }
}
