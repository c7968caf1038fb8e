//! `dedup init`

use crate::base::Result;
use crate::chunker::{AVERAGE_SIZES, Algorithm};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::repository::announcement;
use crate::cli::session::Session;
use crate::cli::settings::{location, parity};
use crate::crypto::HashKind;
use crate::format::codec::Codec;
use crate::format::config::DEFAULT_SECTION_SIZE;
use crate::format::parity::ParityShare;
use crate::format::{Format, Settings};
use crate::jobs::{Opener, create};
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
    /// Add parity of this share, such as 10%, which mends bad sectors and lost files
    #[arg(long, value_name = "PERCENT", value_parser = parity::parse_share)]
    parity: Option<ParityShare>,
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
    if AVERAGE_SIZES.contains(&size) { Ok(size) } else { Err("it must be from 64 bytes to 1M".into()) }
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let Self { no_encryption, chunker, chunk_size, hash, compression, format, section_size, parity } =
            self;
        let storage = session.storage()?;
        location::check_new(&*storage)?;
        let settings = Settings { chunker, chunk_size, hash, compression, format, section_size, parity };
        let repo = create::run(session, storage, settings, !no_encryption, session.console)?;
        let object = Object::new("repository")
            .with("id", repo.config.id.to_string())
            .with("location", repo.storage.location())
            .with("encrypted", repo.config.encrypted)
            .with("format", repo.config.format.number());
        session.console.summary(object, announcement(&repo))?;
        Ok(Exit::Success)
    }
}
