//! `dedup key`

use crate::base::Result;
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::secret::{SecretSettings, SecretSource};
use crate::crypto::{KeyDerivation, Secret};
use crate::fs::Time;
use crate::jobs::keys::{self, ListedKey};
use crate::text::calendar::show_time;
use crate::text::escape::Escaped;
use std::os::unix::ffi::OsStrExt;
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
    command: KeyCommand,
}

#[derive(clap::Subcommand)]
enum KeyCommand {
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
    fn read(&self, console: &Console) -> Result<Secret> {
        let mut settings = SecretSettings::default();
        if let Some(file) = &self.new_key_file {
            settings.add("--new-key-file", SecretSource::KeyFile(file.clone()));
        } else if let Some(file) = &self.new_password_file {
            settings.add("--new-password-file", SecretSource::PasswordFile(file.clone()));
        } else {
            settings = SecretSettings::from_environment("DEDUP_NEW_");
        }
        let advice =
            "there is no new secret; pass --new-key-file or --new-password-file, or set DEDUP_NEW_PASSWORD";
        settings.read_new(advice, console)
    }
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        match self.command {
            KeyCommand::New { file } => write_key_file(console, &file)?,
            KeyCommand::Add(secret) => keys::add(session, &|| secret.read(console), console)?,
            KeyCommand::Remove { id } => keys::remove(session, &id, console)?,
            KeyCommand::Passwd(secret) => keys::replace(session, &|| secret.read(console), console)?,
            KeyCommand::List => {
                for key in keys::list(session, console)? {
                    print_key(console, &key)?;
                }
            }
        }
        Ok(Exit::Success)
    }
}

fn print_key(console: &Console, key: &ListedKey) -> Result<()> {
    let kind = match &key.record {
        None => "damaged",
        Some(record) if matches!(record.stretch, KeyDerivation::None) => "key file",
        Some(_) => "password",
    };
    let created = Time { seconds: key.record.as_ref().map_or(0, |record| record.created), nanos: 0 };
    let object = Object::new("key")
        .with("id", key.id.to_string())
        .with("kind", kind)
        .time("created", created)
        .with("current", key.is_in_use);
    let mark = if key.is_in_use { "  (in use)" } else { "" };
    console
        .result(object, format_args!("{}  {}  {kind}{mark}", key.id.short(), show_time(created.timestamp())))
}

fn write_key_file(console: &Console, path: &Path) -> Result<()> {
    keys::write_key_file(path)?;
    let bytes = path.as_os_str().as_bytes();
    let text = format!("wrote {}; keep a copy somewhere other than the backup", Escaped(bytes));
    console.summary(Object::new("key_file").bytes("path", bytes), text)
}
