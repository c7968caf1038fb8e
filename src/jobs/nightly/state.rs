//! What this machine keeps for a profile: the lock of the run under way, and where the check has got to.

use crate::base::{Error, IoContext, Monitor, Result, wire};
use crate::fs::{Time, private};
use crate::maintain::check::ContentSample;
use crate::store::Repo;
use std::fs::{self, File, TryLockError};
use std::io;
use std::path::PathBuf;

const SECONDS_PER_DAY: u64 = 86_400;

pub struct ProfileIdentity {
    pub name: String,
    /// The real path of the configuration file.
    pub file: PathBuf,
    /// Where its state belongs. `None` for a user who has no home.
    pub state_folder: Option<PathBuf>,
}

impl ProfileIdentity {
    /// The path of one of its files, in a folder that exists.
    fn state_file(&self, extension: &str) -> io::Result<PathBuf> {
        let folder = self.state_folder.as_ref().ok_or(io::Error::other("there is no home directory"))?;
        private::create_folder(folder)?;
        let hash = blake3::hash(&[self.file.as_os_str().as_encoded_bytes(), self.name.as_bytes()].join(&0));
        Ok(folder.join(format!("{}.{extension}", &hash.to_hex()[..32])))
    }
}

/// The kernel's lock, which ends with the process, and which hooks do not inherit.
pub(super) struct RunLock {
    _file: File,
}

impl RunLock {
    /// A machine that cannot keep the lock should still get its backup, so that gives `None`.
    pub fn take(profile: &ProfileIdentity, monitor: &dyn Monitor) -> Result<Option<Self>> {
        let name = &profile.name;
        let cause = match profile.state_file("lock").and_then(File::create) {
            Ok(file) => match file.try_lock() {
                Ok(()) => return Ok(Some(Self { _file: file })),
                Err(TryLockError::WouldBlock) => {
                    return Err(Error::Locked(format!(
                        "profile '{name}' is already running, so this run did not start"
                    )));
                }
                Err(TryLockError::Error(e)) => e,
            },
            Err(e) => e,
        };
        monitor.warn(&format!(
            "nothing keeps two runs of '{name}' apart: {cause}; set XDG_STATE_HOME to a folder that can be written"
        ));
        Ok(None)
    }
}

/// The share of the content that is due. It moves on with each check and not with the calendar, so a
/// missed night leaves no gap.
pub(super) struct CheckTurn {
    pub sample: ContentSample,
    file: io::Result<PathBuf>,
}

impl CheckTurn {
    pub fn load(profile: &ProfileIdentity, repo: &Repo, host: &str, share: f64) -> Self {
        let file = profile.state_file(&format!("{}.check", repo.config.id));
        let saved = file.as_ref().ok().and_then(|file| fs::read_to_string(file).ok());
        let sample = match saved.and_then(|text| text.trim().parse().ok()) {
            Some(start) => ContentSample { start, share },
            // By the date, a machine that keeps no state still gets all the way round. Hosts start apart.
            None => {
                let start = wire::word(blake3::hash(host.as_bytes()).as_bytes());
                ContentSample { start, share }.after(Time::now().seconds.unsigned_abs() / SECONDS_PER_DAY)
            }
        };
        Self { sample, file }
    }

    /// Records that the next check takes the next share, or else the same again.
    pub fn save(self, moves_on: bool, monitor: &dyn Monitor) {
        let next = self.sample.after(moves_on.into());
        let saved = self.file.and_then(|file| {
            let draft = file.with_extension("new");
            fs::write(&draft, format!("{}\n", next.start))?;
            fs::rename(draft, file)
        });
        if let Err(e) = saved.during("record", "where the check has got to") {
            monitor.warn(&e.to_string());
        }
    }
}
