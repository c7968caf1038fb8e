//! `dedup init`

use crate::base::Result;
use crate::chunker::{AVERAGE_SIZES, Algorithm};
use crate::cli::output::json::Object;
use crate::cli::{Exit, Session};
use crate::crypto::HashKind;
use crate::format::codec::Codec;
use crate::format::config::DEFAULT_SECTION_SIZE;
use crate::format::{Format, Settings};
use crate::store::Repo;
use crate::text::escape::Escaped;
use crate::text::units;

/// Create a repository
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup init -r /mnt/backup                     Asks for a password
  dedup key new ~/backup.key
  DEDUP_KEY_FILE=~/backup.key dedup init -r /mnt/backup")]
pub struct Args {
    /// Store everything in the clear
    #[arg(long)]
    no_encryption: bool,
    /// How files are cut into chunks
    #[arg(long, value_enum, default_value = "gear", ignore_case = true)]
    chunker: Algorithm,
    /// The average size of a chunk, from 64 to 1M
    #[arg(long, value_name = "SIZE", default_value = "8K", value_parser = parse_chunk_size)]
    chunk_size: usize,
    /// The fingerprint of a chunk
    #[arg(long, value_enum, default_value = "blake3", ignore_case = true)]
    hash: HashKind,
    /// zstd, zstd:LEVEL, lz4 or none
    #[arg(long, value_name = "CODEC", default_value = "zstd")]
    compression: Codec,
    /// The repository's format; choose 1 if a machine with an older dedup has to use it
    #[arg(long, value_enum, default_value = "2")]
    format: Format,
    /// How many containers fill a section
    #[arg(long, hide = true, value_name = "N", default_value_t = DEFAULT_SECTION_SIZE)]
    section_size: u32,
}

fn parse_chunk_size(text: &str) -> Result<usize, String> {
    let size = units::parse_size(text)? as usize;
    AVERAGE_SIZES.contains(&size).then_some(size).ok_or("it must be from 64 bytes to 1M".into())
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let Self { no_encryption, chunker, chunk_size, hash, compression, format, section_size } = self;
        let storage = session.storage()?;
        crate::cli::settings::location::check_new(&*storage)?;
        Repo::check_vacant(&*storage)?;
        let advice = "there is no secret to encrypt with; set DEDUP_PASSWORD or DEDUP_KEY_FILE \
                      (see `dedup key new`), or pass --no-encryption";
        let secret = match no_encryption {
            true => None,
            false => Some(session.secret.read_new(advice, session.console)?),
        };
        let settings = Settings { chunker, chunk_size, hash, compression, format, section_size };
        let repo = session.create(storage, settings, secret.as_ref())?;
        crate::maintain::reserve::keep(&repo)?;
        let object = Object::new("repository")
            .with("id", repo.config.id.to_string())
            .with("location", repo.storage.location())
            .with("encrypted", repo.config.encrypted)
            .with("format", repo.config.format.number());
        session.console.summary(object, announce(&repo))?;
        Ok(Exit::Success)
    }
}

pub fn announce(repo: &Repo) -> String {
    let place = Escaped(repo.storage.location().as_bytes()).to_string();
    match repo.config.encrypted {
        true => format!(
            "created a repository at {place}\nit is encrypted: keep the secret safe, as nothing else opens it"
        ),
        false => format!("created a repository at {place}\nit is not encrypted"),
    }
}
