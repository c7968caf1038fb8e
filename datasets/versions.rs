//! Writes edited versions of a random file: `cargo run --release --example versions -- DIR`.

mod edits;

use clap::Parser;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::{fs, io};

/// Write versions of a random file, each with 100-byte insertions and deletions
#[derive(Parser)]
struct Options {
    /// Where to create 01.bin, 02.bin and so on
    dir: PathBuf,
    /// The size of the first version, in MB
    #[arg(long, default_value_t = 50)]
    megabytes: u16,
    /// How many versions to write
    #[arg(long, default_value_t = 10)]
    count: usize,
    /// Edits from one version to the next
    #[arg(long, default_value_t = 100)]
    edits: usize,
    /// The same seed gives the same files
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

fn write(options: &Options) -> io::Result<()> {
    fs::create_dir_all(&options.dir)?;
    let mut versions = edits::Versions::new(options.seed, usize::from(options.megabytes) * 1_000_000);
    for number in 1..=options.count {
        fs::File::create_new(options.dir.join(format!("{number:02}.bin")))?.write_all(versions.current())?;
        versions.advance(options.edits);
    }
    Ok(())
}

fn main() -> ExitCode {
    let options = Options::parse();
    let Err(error) = write(&options) else { return ExitCode::SUCCESS };
    eprintln!("cannot write the versions to {}: {error}", options.dir.display());
    ExitCode::FAILURE
}
