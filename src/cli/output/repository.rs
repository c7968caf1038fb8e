//! Describes a new repository.

use crate::store::Repo;
use crate::text::escape::Escaped;

pub fn announcement(repo: &Repo) -> String {
    let encryption = if repo.config.encrypted {
        "it is encrypted: keep the secret safe, as nothing else opens it"
    } else {
        "it is not encrypted"
    };
    format!("created a repository at {}\n{encryption}", Escaped(repo.storage.location().as_bytes()))
}
