//! The argument `SNAPSHOT` or `SNAPSHOT:PATH`.

use crate::base::Result;
use crate::jobs::choose::SnapshotReference;
use crate::store::snapshots::is_relative;
use crate::text::escape::Escaped;
use crate::text::path;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::{ContextKind, ContextValue, ErrorKind};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[derive(Clone)]
pub struct SnapshotPath {
    name: String,
    /// Empty if none was given.
    typed_path: Vec<u8>,
}

impl SnapshotPath {
    pub fn parser() -> impl TypedValueParser<Value = Self> {
        OsStringValueParser::new().try_map(Self::parse)
    }

    pub(super) fn parse(text: OsString) -> Result<Self, &'static str> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b':');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned();
        let is_snapshot = is_relative(&name) || name.bytes().all(|byte| byte.is_ascii_hexdigit());
        let is_path = name.contains(['/', '.']) || (!is_snapshot && Path::new(&name).exists());
        if name.is_empty() || is_path {
            return Err("put a snapshot and a colon before the path, as in latest:/etc/fstab");
        }
        Ok(Self { name, typed_path: parts.next().unwrap_or_default().to_vec() })
    }

    /// A relative path is taken from the current directory.
    pub fn reference(&self) -> Result<SnapshotReference> {
        let path = if self.typed_path.is_empty() { None } else { Some(self.absolute_path()?) };
        Ok(SnapshotReference { name: self.name.clone(), path })
    }

    fn absolute_path(&self) -> Result<Vec<u8>> {
        // A shell leaves a tilde after the colon as it is.
        if let Some(rest) = path::below(&self.typed_path, b"~")
            && let Some(home) = std::env::home_dir()
        {
            return path::absolute(&home.join(path::as_path(rest)));
        }
        path::absolute(path::as_path(&self.typed_path))
    }
}

/// Adds a tip to the error for `ls latest PATH`, which is how restic and borg take a path.
pub fn with_colon_tip(mut error: clap::Error) -> clap::Error {
    let context = |kind| error.get(kind).map(ContextValue::to_string).unwrap_or_default();
    let (word, usage) = (context(ContextKind::InvalidArg), context(ContextKind::Usage));
    let takes_path = usage.contains("SNAPSHOT[:PATH]") || usage.contains("SNAPSHOT:PATH");
    if error.kind() == ErrorKind::UnknownArgument && takes_path && !word.starts_with('-') {
        let tip = format!("a path in a snapshot follows a colon, as in latest:{}", Escaped(word.as_bytes()));
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}
