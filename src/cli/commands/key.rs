//! `dedup key`

use crate::base::{Error, Id, IoContext, Result};
use crate::cli::output::json::Object;
use crate::cli::settings::secret::{Preset, Source};
use crate::cli::{Exit, Session};
use crate::crypto::{Secret, Stretch};
use crate::fs::Time;
use crate::storage::Access;
use crate::store::Repo;
use crate::store::keys;
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::{ffi::OsStrExt, fs::OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Manage the passwords and key files that open a repository
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup key new ~/backup.key
  dedup key add --new-key-file ~/backup.key
  dedup key passwd")]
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
    /// Let a further password or key file open the repository
    #[command(after_help = "Examples:\n  dedup key add\n  dedup key add --new-key-file ~/backup.key")]
    Add(NewSecret),
    /// Take a key away; not the one in use
    #[command(after_help = "Examples:\n  dedup key remove 7c1e")]
    Remove {
        /// An id or a unique prefix, from `dedup key list`
        id: String,
    },
    /// List the keys
    #[command(after_help = "Examples:\n  dedup key list")]
    List,
    /// Replace the password or key file in use
    #[command(after_help = "Examples:\n  dedup key passwd\n  dedup key passwd --new-password-file new.txt")]
    Passwd(NewSecret),
}

/// Without these, DEDUP_NEW_KEY_FILE, DEDUP_NEW_PASSWORD and their like are tried, then a prompt.
#[derive(clap::Args)]
struct NewSecret {
    /// The new key file [default: $DEDUP_NEW_KEY_FILE]
    #[arg(long, value_name = "FILE", conflicts_with = "new_password_file")]
    new_key_file: Option<PathBuf>,
    /// A file with the new password [default: $DEDUP_NEW_PASSWORD, or a prompt]
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,
}

impl NewSecret {
    fn read(self, session: &Session) -> Result<Secret> {
        let mut preset = Preset::default();
        match (self.new_key_file, self.new_password_file) {
            (Some(file), _) => preset.add("--new-key-file", Source::KeyFile(file)),
            (_, Some(file)) => preset.add("--new-password-file", Source::PasswordFile(file)),
            (None, None) => preset = Preset::from_environment("DEDUP_NEW_"),
        }
        let advice =
            "there is no new secret; pass --new-key-file or --new-password-file, or set DEDUP_NEW_PASSWORD";
        preset.read_new(advice, session.console)
    }
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        match self.command {
            Command::New { file } => new(session, &file)?,
            Command::Add(secret) => _ = add(session, &open(session, Access::Shared)?.0, secret)?,
            Command::List => list(session)?,
            Command::Remove { id } => remove_by_prefix(session, &id)?,
            Command::Passwd(secret) => replace(session, secret)?,
        }
        Ok(Exit::Success)
    }
}

/// The repository, and the secret that opened it. Removing a key takes the exclusive lock,
/// so that two processes cannot remove each other's.
fn open(session: &Session, access: Access) -> Result<(Repo, Secret)> {
    let (mut repo, Some(secret)) = session.open_unlocked()? else {
        return Err(Error::Refused("the repository is not encrypted, so it has no keys".into()));
    };
    repo.lock(access, session.console)?;
    Ok((repo, secret))
}

fn key_of(repo: &Repo, secret: &Secret) -> Result<Id> {
    Ok(keys::unlock(&*repo.storage, &repo.config.id, secret)?.0)
}

fn remove_by_prefix(session: &Session, typed: &str) -> Result<()> {
    let (repo, secret) = open(session, Access::Exclusive)?;
    let current = key_of(&repo, &secret)?;
    let prefix = typed.to_ascii_lowercase();
    let mut ids: Vec<_> = keys::list(&*repo.storage)?.into_iter().map(|(id, _)| id).collect();
    ids.retain(|id| !prefix.is_empty() && id.to_string().starts_with(&prefix));
    match ids[..] {
        [id] if id == current => {
            Err(Error::Refused("that key is in use; open the repository with another to remove it".into()))
        }
        [id] => remove(session, &repo, id),
        _ => Err(Error::Refused(format!("'{typed}' does not name exactly one key; see `dedup key list`"))),
    }
}

fn replace(session: &Session, new_secret: NewSecret) -> Result<()> {
    let (repo, old_secret) = open(session, Access::Exclusive)?;
    let mut old_ids = keys::opened_by(&*repo.storage, &repo.config.id, &old_secret)?;
    if old_ids.is_empty() {
        return Err(Error::Secret("the key in use has just been removed, so nothing changed".into()));
    }
    let new_id = add(session, &repo, new_secret)?;
    old_ids.retain(|&id| id != new_id);
    if old_ids.is_empty() {
        return Err(Error::Refused("the new secret is the one in use, so nothing changed".into()));
    }
    old_ids.into_iter().try_for_each(|id| remove(session, &repo, id))
}

/// Gives the id of the key for `secret`. A secret gets one key only, or it would still open the
/// repository after its key was removed.
fn add(session: &Session, repo: &Repo, secret: NewSecret) -> Result<Id> {
    let secret = secret.read(session)?;
    let (id, verb) = match key_of(repo, &secret) {
        Err(Error::Secret(_)) => {
            keys::add(&*repo.storage, &repo.config.id, &repo.master, &secret)?;
            // The old key may be about to go, so the new one has to prove itself.
            (key_of(repo, &secret)?, "added")
        }
        known => (known?, "this secret already has"),
    };
    let object = Object::new("key").with("id", id.to_string());
    session.console.summary(object, format_args!("{verb} key {}", id.short()))?;
    Ok(id)
}

fn remove(session: &Session, repo: &Repo, id: Id) -> Result<()> {
    repo.remove_all([crate::format::keys::file_name(&id)])?;
    session.console.summary(
        Object::new("removed").with("id", id.to_string()),
        format_args!("removed key {}", id.short()),
    )
}

fn list(session: &Session) -> Result<()> {
    let (repo, secret) = open(session, Access::Shared)?;
    let current = key_of(&repo, &secret)?;
    keys::list(&*repo.storage)?.into_iter().try_for_each(|(id, record)| {
        let (kind, seconds) = record.map_or(("damaged", 0), |record| {
            (if matches!(record.stretch, Stretch::None) { "key file" } else { "password" }, record.created)
        });
        let (created, mark) = (Time { seconds, nanos: 0 }, if id == current { "  (in use)" } else { "" });
        let object = Object::new("key")
            .with("id", id.to_string())
            .with("kind", kind)
            .time("created", created)
            .with("current", id == current);
        session
            .console
            .result(object, format_args!("{}  {}  {kind}{mark}", id.short(), show_time(created.timestamp())))
    })
}

fn new(session: &Session, path: &Path) -> Result<()> {
    let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(e) if e.kind() == ErrorKind::AlreadyExists => {
            return Err(Error::Refused(format!(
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
