//! `dedup key`

use super::{Exit, Session, json::Object};
use crate::base::{Error, IoContext, Result};
use crate::crypto::Secret;
use crate::text::escape::Escaped;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::{ffi::OsStrExt, fs::OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Manage the passwords and key files that open a repository
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup key new ~/backup.key")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write a new random key file, for use with DEDUP_KEY_FILE
    #[command(after_help = "Examples:\n  dedup key new ~/backup.key")]
    New {
        /// The file to create
        file: PathBuf,
    },
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        match self.command {
            Command::New { file } => new(session, &file)?,
        }
        Ok(Exit::Success)
    }
}

fn new(session: &Session, path: &Path) -> Result<()> {
    let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(e) if e.kind() == ErrorKind::AlreadyExists => {
            return Err(Error::Failed(format!(
                "{} exists, and may be a key in use; choose another name",
                path.display()
            )));
        }
        other => other.during("create", path.display())?,
    };
    let folder = std::path::absolute(path).during("resolve", path.display())?;
    (file.write_all(Secret::new_key_file().as_bytes()).and_then(|()| file.sync_all()))
        .and_then(|()| File::open(folder.parent().unwrap_or(&folder))?.sync_all())
        .during("write", path.display())?;
    let bytes = path.as_os_str().as_bytes();
    let text = format!("wrote {}; keep a copy somewhere other than the backup", Escaped(bytes));
    session.console.summary(Object::new("key_file").bytes("path", bytes), text)
}
