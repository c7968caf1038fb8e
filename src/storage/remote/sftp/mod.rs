//! Storage in a directory of an SFTP server. The layout is that of a local repository.

mod control;
mod files;
mod listing;
mod ssh;
mod transfer;
mod window;

pub(super) use control::RcloneControl;

use super::ssh::{Service, SshAddress};
use super::{Attempt, AttemptError, Backend, DatedFile, LeaseFiles, Options, Remote};
use crate::base::Result;
use crate::storage::{Listed, NESTING, OVERLAP, Storage, is_unfinished, temporary_name};
use bytes::Bytes;
use files::is_missing;
use futures_util::future;
use listing::SftpEntry;
use openssh_sftp_client::error::Error;
use ssh::SshConnection;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::sync::Mutex;
use transfer::{BLOCK, Transfers};

/// The pauses before further tries at a read or a listing that the server has refused.
const PAUSES_AFTER_REFUSAL: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(200)];

type SftpResult<T> = Result<T, Error>;

/// A program that speaks SFTP on its standard input and output.
pub(super) struct SftpPeer {
    /// With all its arguments.
    pub command: Vec<String>,
    /// Where the repository lies in what it serves.
    pub root: String,
    /// `None` if the program is `ssh`.
    pub rclone: Option<RcloneControl>,
}

struct SftpBackend {
    peer: SftpPeer,
    /// How long a request may make no progress.
    timeout: Duration,
    connection: Mutex<Option<Arc<SshConnection>>>,
    /// Why the login was refused, which settles it for this process.
    refusal: OnceLock<String>,
    transfers: Transfers,
}

/// Opens `sftp://USER@HOST:PORT/PATH`. `command` runs `ssh`, at the first request.
pub fn open(location: &str, command: Vec<String>, options: Options) -> Result<Arc<dyn Storage>> {
    let address = SshAddress::parse(location, Service::Sftp)?;
    let command = [command, address.arguments()].concat();
    open_peer(SftpPeer { command, root: address.path, rclone: None }, location, options)
}

pub(super) fn open_peer(peer: SftpPeer, location: &str, options: Options) -> Result<Arc<dyn Storage>> {
    let sftp = SftpBackend {
        peer,
        timeout: options.timeout,
        connection: Mutex::default(),
        refusal: OnceLock::new(),
        transfers: Transfers::new(options.limits.clone()),
    };
    Remote::open(sftp, location, options)
}

/// The protocol has one code for a bad sector, a lack of descriptors and most else, so that a refusal
/// neither proves damage nor is sure to last.
async fn retry_refused<T, F: Future<Output = Attempt<T>>>(attempt: impl Fn() -> F) -> Attempt<T> {
    for pause in PAUSES_AFTER_REFUSAL {
        match attempt().await {
            Err(AttemptError::Refused(_)) => tokio::time::sleep(pause).await,
            outcome => return outcome,
        }
    }
    attempt().await
}

impl SftpBackend {
    fn path(&self, name: &str) -> PathBuf {
        Path::new(&self.peer.root).join(name)
    }

    async fn connect(&self) -> Attempt<Arc<SshConnection>> {
        let mut current = self.connection.lock().await;
        if let Some(connection) = &*current
            && !connection.is_broken.load(Relaxed)
        {
            return Ok(connection.clone());
        }
        *current = None;
        if let Some(why) = self.refusal.get() {
            return Err(AttemptError::Refused(why.clone()));
        }
        let mut program = "ssh";
        if let Some(rclone) = &self.peer.rclone {
            rclone.clear();
            program = "rclone";
        }
        match SshConnection::open(program, &self.peer.command, &self.peer.root, self.timeout).await {
            Err(AttemptError::Refused(why)) => {
                Err(AttemptError::Refused(self.refusal.get_or_init(|| why).clone()))
            }
            opened => Ok(current.insert(Arc::new(opened?)).clone()),
        }
    }

    /// Runs `work` on a connection, and gives that up if it drops or stalls.
    async fn attempt<T, F>(&self, work: impl FnOnce(Arc<SshConnection>) -> F) -> Attempt<T>
    where
        F: Future<Output = SftpResult<T>>,
    {
        let connection = self.connect().await?;
        let why = match connection.idle.watch(self.timeout, work(connection.clone())).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(e)) if is_missing(&e) => return Err(AttemptError::Missing),
            Ok(Err(Error::SftpError(_, message))) => {
                let (text, _language) = message.get();
                return Err(AttemptError::Refused(format!("the server says: {text}")));
            }
            Ok(Err(Error::IOError(e))) if e.kind() == ErrorKind::Unsupported => {
                return Err(AttemptError::Refused(e.to_string()));
            }
            Ok(Err(_)) => connection.stderr.explain("the connection was lost").await,
            Err(silence) => silence,
        };
        connection.is_broken.store(true, Relaxed);
        Err(AttemptError::Passing(why))
    }

    async fn entries(&self, folder: &str) -> Attempt<Vec<SftpEntry>> {
        let path = &self.path(folder);
        let is_top = folder.is_empty();
        if let Some(rclone) = &self.peer.rclone {
            // rclone has its socket once it has answered.
            let connection = self.connect().await?;
            rclone
                .drop_listings(self.timeout)
                .await
                .inspect_err(|_| connection.is_broken.store(true, Relaxed))?;
        }
        self.attempt(|connection| async move { listing::read(&connection, path, is_top).await }).await
    }

    async fn read_once(&self, name: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        let path = &self.path(name);
        let read =
            self.attempt(|connection| async move { self.transfers.download(&connection, path, range).await });
        read.await?.ok_or(AttemptError::Short)
    }

    /// Version 3 of the protocol has no code for a full disk, which is just a "Failure".
    async fn explain_write_error(&self, error: AttemptError, needed: usize) -> AttemptError {
        match error {
            AttemptError::Refused(why) if why.ends_with("Failure") => match self.free_space().await {
                Some(free) if free <= needed as u64 => {
                    AttemptError::Refused("the server's disk is full".into())
                }
                _ => AttemptError::Refused(format!("{why}; its disk or your quota may be full")),
            },
            AttemptError::Missing => AttemptError::Refused("the server cannot make that folder".into()),
            other => other,
        }
    }
}

impl LeaseFiles for SftpBackend {
    /// Many of rclone's providers keep the time that the uploader gives them.
    fn has_one_clock(&self) -> bool {
        self.peer.rclone.is_none()
    }

    async fn list(&self, folder: &str) -> Attempt<Vec<DatedFile>> {
        let mut files = Vec::new();
        for entry in retry_refused(|| self.entries(folder)).await? {
            if !entry.is_dir() {
                let modified = entry.meta.modified().map(|time| time.into_raw().into());
                files.push(DatedFile {
                    file: Listed { name: entry.name, size: entry.meta.len().unwrap_or(0) },
                    modified,
                });
            }
        }
        Ok(files)
    }

    async fn touch(&self, name: &str) -> Attempt<()> {
        let path = &self.path(name);
        match self.attempt(|connection| async move { files::touch(&connection, path).await }).await {
            Err(error) => Err(self.explain_write_error(error, BLOCK).await),
            touched => touched,
        }
    }

    async fn remove(&self, name: &str) -> Attempt<()> {
        let path = self.path(name);
        match self.attempt(|connection| async move { connection.sftp.fs().remove_file(path).await }).await {
            Err(AttemptError::Missing) => Ok(()),
            other => other,
        }
    }
}

impl Backend for SftpBackend {
    async fn list_folders(&self, folder: &str) -> Attempt<Vec<String>> {
        let entries = retry_refused(|| self.entries(folder)).await?;
        Ok(entries.into_iter().filter(SftpEntry::is_dir).map(|entry| entry.name).collect())
    }

    async fn read(&self, name: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        retry_refused(|| self.read_once(name, range.clone())).await
    }

    async fn write(&self, name: &str, bytes: &[u8]) -> Attempt<()> {
        let path = &self.path(name);
        let draft = &path.with_file_name(temporary_name());
        let written = self.attempt(|connection| async move {
            self.transfers.upload(&connection, draft, bytes).await?;
            files::publish(&connection, draft, path).await
        });
        let Err(error) = written.await else { return Ok(()) };
        let error = self.explain_write_error(error, bytes.len()).await;
        // The connection still works, so the draft need not stay behind and take up room.
        if let AttemptError::Refused(_) = error {
            let _ =
                self.attempt(|connection| async move { connection.sftp.fs().remove_file(draft).await }).await;
        }
        Err(error)
    }

    async fn unfinished(&self) -> Attempt<Vec<String>> {
        let mut found = Vec::new();
        let mut folders = vec![String::new()];
        while !folders.is_empty() {
            let batch = folders.split_off(folders.len().saturating_sub(OVERLAP));
            let listings = future::join_all(batch.iter().map(|folder| self.entries(folder))).await;
            for (folder, listing) in batch.iter().zip(listings) {
                let entries = match listing {
                    // A folder that cannot be listed, such as lost+found, is not ours.
                    Err(AttemptError::Refused(_)) if !folder.is_empty() => continue,
                    entries => entries?,
                };
                for entry in entries {
                    let path = if folder.is_empty() {
                        entry.name.clone()
                    } else {
                        format!("{folder}/{}", entry.name)
                    };
                    if !entry.is_dir() {
                        if is_unfinished(&entry.name) {
                            found.push(path);
                        }
                    } else if folder.is_empty() || NESTING.contains(&&**folder) {
                        folders.push(path);
                    }
                }
            }
        }
        Ok(found)
    }

    async fn free_space(&self) -> Option<u64> {
        let ask = self.attempt(|connection| async move {
            if !connection.sftp.support_statvfs() {
                return Ok(None);
            }
            connection.sftp.fs().statvfs(&self.peer.root).await.map(Some)
        });
        ask.await.ok()?.map(|volume| volume.bavail.saturating_mul(volume.frsize))
    }
}
