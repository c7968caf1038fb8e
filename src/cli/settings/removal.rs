//! The flags with which `rewrite` is told of single versions. A slip here would delete the wrong files.

use super::keywords::collect_keywords;
use super::snapshot_path::SnapshotPath;
use crate::base::{Error, Monitor, Result};
use crate::jobs::rewrite::containing::TextSearch;
use crate::jobs::rewrite::named::NamedPath;
use crate::search::Query;
use crate::store::snapshots::is_relative;
use crate::text::escape::Escaped;
use crate::text::path;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

/// A shorter line of a file is more likely the `{` or the last `==` of a saved key than a secret.
const SHORTEST_LISTED: usize = 4;

/// Before a colon, fewer hex digits are taken for part of a file's name.
const SHORTEST_ID: usize = 4;

#[derive(clap::Args)]
pub struct ContainingArgs {
    /// Remove just the versions that hold this text; may be repeated
    #[arg(long, value_name = "KEYWORD", num_args = 0..=1, group = "what")]
    containing: Vec<OsString>,
    /// The same for each line of a file; - is standard input
    #[arg(short, long, value_name = "FILE", group = "what")]
    keywords: Vec<PathBuf>,
    /// Keywords are regular expressions, in ripgrep's syntax
    #[arg(short = 'E', long)]
    regex: bool,
    /// Keywords are bytes in hex
    #[arg(long, conflicts_with_all = ["regex", "ignore_case"])]
    hex: bool,
    /// Match letters in any case
    #[arg(short, long)]
    ignore_case: bool,
    /// Match only whole words
    #[arg(short, long)]
    word_regexp: bool,
    /// Also look inside compressed files, archives, documents and mail
    #[arg(short = 'z', long, alias = "search-zip")]
    inside: bool,
    /// Accepted only to say what to do instead.
    #[arg(long, hide = true)]
    loose: bool,
}

impl ContainingArgs {
    /// No message repeats a keyword.
    pub fn search(&self, monitor: &dyn Monitor) -> Result<TextSearch> {
        if self.containing.iter().any(|keyword| keyword == "-") {
            return Err(Error::Usage("to read keywords from standard input, use -k -".into()));
        }
        if self.loose {
            return Err(Error::Usage(
                "a loose match is too unsure to remove files by; look through what \
                 `dedup search -l --loose` lists, and give those lines to --path"
                    .into(),
            ));
        }
        let keywords = collect_keywords(self.containing.clone(), &self.keywords)?;
        let listed = &keywords[self.containing.len()..];
        if listed.iter().any(|keyword| frames_a_key(keyword)) {
            return Err(Error::Usage(
                "each line of a file is a keyword, and the first and last lines of a key are alike in \
                 other keys, which would go too; list only the middle line of its base64 text"
                    .into(),
            ));
        }
        if !self.regex && listed.iter().any(|keyword| keyword.trim_ascii().len() < SHORTEST_LISTED) {
            return Err(Error::Usage(format!(
                "each line of a file is a keyword, and one of under {SHORTEST_LISTED} bytes would match far too \
                 much; take that line out, or give it with --containing"
            )));
        }
        let has_outer_space = |keyword: &Vec<u8>| keyword.trim_ascii().len() < keyword.len();
        if !self.hex && listed.iter().any(has_outer_space) {
            monitor.warn("a listed keyword starts or ends with a space, which must match too");
        }
        if listed.len() > 1 {
            monitor.note(&format!("a version goes if it holds any one of the {} keywords", keywords.len()));
        }
        let query = Query {
            keywords,
            is_regex: self.regex,
            is_hex: self.hex,
            ignore_case: self.ignore_case,
            whole_words: self.word_regexp,
            ..Default::default()
        };
        TextSearch::new(&query, self.inside)
    }
}

/// Whether a line opens or closes a key in the PEM, PGP, SSH2 or PuTTY form. To skip just such lines would
/// not do, since the first line of base64 is the same in all OpenSSH keys of one type.
fn frames_a_key(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line);
    let opens = line.contains("-----BEGIN ") || line.contains("---- BEGIN ");
    let closes = line.contains("-----END ") || line.contains("---- END ");
    // A line that does both holds a whole key.
    opens != closes || line.starts_with("PuTTY-User-Key-File-")
}

/// Reads `PATH` or `SNAPSHOT:PATH`. A relative path is taken from the current directory.
pub fn named_path(typed: &OsStr) -> Result<NamedPath> {
    let is_snapshot = |name: &str| {
        is_relative(name) || (name.len() >= SHORTEST_ID && name.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    let mut named = NamedPath { snapshot: None, path: Vec::new() };
    if typed.to_string_lossy().split_once(':').is_some_and(|(name, _)| is_snapshot(name)) {
        let reference =
            SnapshotPath::parse(typed.into()).map_err(|why| Error::Usage(why.into()))?.reference()?;
        named = NamedPath { snapshot: Some(reference.name), path: reference.path.unwrap_or_default() };
    } else if let Some((host, _)) = typed.to_string_lossy().split_once(":/")
        && !host.contains('/')
    {
        let host = Escaped(host.as_bytes());
        return Err(Error::Usage(format!(
            "--path takes no host; give --host {host} and the path alone, or ./{host}:/ for a folder of that name"
        )));
    } else if !typed.is_empty() {
        named.path = path::absolute(Path::new(typed))?;
    }
    match &named.path[..] {
        b"" => Err(Error::Usage("--path was given an empty path".into())),
        b"/" => Err(Error::Usage("that would remove everything; use `dedup forget`".into())),
        _ => Ok(named),
    }
}
