//! `dedup mount`

use crate::base::Result;
use crate::cli::output::exit::Exit;
use crate::cli::output::hosts::hosts_of;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::{GlobArgs, SnapshotArgs};
use crate::jobs::choose::{self, SnapshotSelection};
use crate::storage::Access;
use crate::store::{Snapshots, Store};
use crate::text::escape::Escaped;
use crate::text::units::show_count;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Show the snapshots as read-only folders
#[derive(clap::Args)]
#[command(after_help = "\
DIR gets latest, by-id and by-date, and by-host if there are several hosts.
Ctrl-C unmounts it, with exit code 0. Until then, prune has to wait.

Examples:
  dedup mount ~/snapshots
  dedup mount ~/snapshots --host laptop --since 30d")]
pub struct Args {
    /// An empty or new directory
    #[arg(value_name = "DIR")]
    point: PathBuf,
    #[command(flatten)]
    snapshots: SnapshotArgs,
    #[command(flatten)]
    globs: GlobArgs,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let paths = self.globs.filter()?;
        let repo = session.open(Access::Shared)?;
        let all = Snapshots::load(&repo)?;
        let SnapshotSelection { snapshots, has_doubts } =
            choose::select(&all, &self.snapshots.filter(&[]), console)?;
        let store = Store::open(&repo, console)?;
        // Closing the terminal must not leave a dead mount. Under nohup there is no terminal.
        if std::io::stderr().is_terminal() {
            crate::cli::signals::watch(&[signal_hook::consts::SIGHUP]);
        }
        crate::mount::serve(&store, &snapshots, &paths, &self.point, console, || {
            let point = self.point.as_os_str().as_bytes();
            let count = snapshots.len() as u64;
            let text =
                format!("{} on {}; press Ctrl-C to unmount", show_count(count, "snapshot"), Escaped(point));
            let hosts = hosts_of(snapshots.iter().copied());
            let object =
                Object::new("mount").bytes("path", point).with("snapshots", count).with("hosts", hosts);
            console.summary(object, text)?;
            console.finish()
        })?;
        Ok(Exit::partial_if(has_doubts))
    }
}
