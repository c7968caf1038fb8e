//! `dedup backup`

use crate::base::Result;
use crate::chunker::HintRule;
use crate::cli::output::exit::Exit;
use crate::cli::session::Session;
use crate::jobs::backup::{self, BackupRequest};
use crate::similarity::{Mode, Partitioner};
use crate::source::live::parse_marker;
use crate::text::{calendar, units};
use std::ffi::OsString;
use std::path::PathBuf;

/// Save files and directories as a new snapshot
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup backup ~/work /etc --exclude '*.o' --tag nightly
  dedup backup --stdin-name /db.sql -- pg_dump shop
  tar -c . | dedup backup --stdin-name /site.tar

In an exclude rule, ./dev is dev at the top of each source, //dev is the absolute path, and /dev is \
both. A dry run names the rules that matched nothing.")]
pub struct Args {
    /// What to back up
    #[arg(value_name = "PATH", required_unless_present_any = ["files_from", "stdin_name", "command"], conflicts_with = "stdin_name")]
    paths: Vec<PathBuf>,
    /// Leave out what matches, by gitignore's rules
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Read exclude rules from a file, one per line
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// Leave out the contents of directories that hold a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Leave out the contents of directories that hold a file of this name
    #[arg(long, value_name = "NAME", value_parser = parse_marker)]
    exclude_if_present: Vec<String>,
    /// Leave out files that are larger than this, as in 500M
    #[arg(long, value_name = "SIZE", value_parser = units::parse_size)]
    exclude_larger_than: Option<u64>,
    /// Save what block devices and FIFOs hold, as regular files
    #[arg(long)]
    read_special: bool,
    /// Read paths from a file, one per line; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "stdin_name")]
    files_from: Vec<PathBuf>,
    /// Do not cross into other file systems
    #[arg(short = 'x', long)]
    one_file_system: bool,
    /// Label the snapshot
    #[arg(long, value_delimiter = ',')]
    tag: Vec<String>,
    /// The host to record [default: this machine's name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The time to record [default: now]
    #[arg(long, value_parser = calendar::parse_start)]
    time: Option<jiff::Timestamp>,
    /// Store the one source under this path, as for a file system snapshot
    #[arg(long, value_name = "PATH", conflicts_with = "stdin_name")]
    as_path: Option<PathBuf>,
    /// Store standard input, or the output of COMMAND, as this file
    #[arg(long, value_name = "/NAME")]
    stdin_name: Option<PathBuf>,
    /// Read every file, even those that look unchanged
    #[arg(long)]
    force: bool,
    /// Judge by size and modification time alone whether a file has changed
    #[arg(long)]
    ignore_inode: bool,
    /// Do not read a file again just because its ctime has changed
    #[arg(long)]
    ignore_ctime: bool,
    /// Accept a source that has lost nearly all that it held
    #[arg(long)]
    allow_empty: bool,
    /// Accept that most files were replaced by incompressible ones
    #[arg(long)]
    allow_scrambled: bool,
    /// List what would be saved and excluded, and store nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// List the paths that are new, changed or removed
    #[arg(short, long)]
    verbose: bool,
    /// Update the index too, as chunks are stored
    #[arg(long)]
    index: bool,
    /// How a hinted chunk size is accepted
    #[arg(long, value_enum, value_name = "RULE", default_value_t, hide_short_help = true)]
    hints: HintRule,
    /// When to store only the changed bytes of similar data
    #[arg(long, value_enum, value_name = "WHEN", default_value_t, hide_short_help = true)]
    similarity: Mode,
    /// How to choose the matches that are worth a pointer
    #[arg(long, value_enum, value_name = "METHOD", default_value_t, hide_short_help = true)]
    partitioner: Partitioner,
    /// With --stdin-name, the command to run; without, further paths
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let saved = backup::run(session, &self.into_request(), session.console)?;
        Ok(Exit::partial_if(!saved.is_complete))
    }

    fn into_request(mut self) -> BackupRequest {
        if self.stdin_name.is_none() {
            // What follows `--` is then more paths, which may start with a dash.
            self.paths.extend(self.command.drain(..).map(PathBuf::from));
        }
        BackupRequest {
            paths: self.paths,
            files_from: self.files_from,
            as_path: self.as_path,
            stdin_name: self.stdin_name,
            command: self.command,
            excludes: self.exclude,
            exclude_files: self.exclude_file,
            exclude_caches: self.exclude_caches,
            markers: self.exclude_if_present,
            max_size: self.exclude_larger_than,
            read_special: self.read_special,
            ignore_inode: self.ignore_inode,
            ignore_ctime: self.ignore_ctime,
            one_file_system: self.one_file_system,
            tags: self.tag,
            host: self.host,
            time: self.time,
            force: self.force,
            allow_empty: self.allow_empty,
            allow_scrambled: self.allow_scrambled,
            dry_run: self.dry_run,
            updates_index: self.index,
            is_verbose: self.verbose,
            hints: self.hints,
            similarity: self.similarity,
            partitioner: self.partitioner,
        }
    }
}
