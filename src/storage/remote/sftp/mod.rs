//! Storage in a directory of an SFTP server. The layout is that of a local repository.

mod files;

use super::ssh::{Address, Connection};
use super::window::{self, Window};
use super::{Attempt, Backend, Entry, Fault, LeaseFiles, Options, Remote};
use crate::base::Result;
use crate::storage::{Listed, NESTING, OVERLAP, Storage, is_unfinished, temporary_name};
use bytes::{Bytes, BytesMut};
use files::is_missing;
use futures_util::{StreamExt, TryStreamExt, future, stream};
use openssh_sftp_client::error::Error;
use openssh_sftp_client::file::File;
use openssh_sftp_client::metadata::MetaData;
use std::io::{ErrorKind, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use tokio::io::AsyncSeek;
use tokio::sync::Mutex;

/// The most that the crate puts in one request to a server that states no limits. It would send the
/// rest of a larger block after later ones, and some servers can only write in order.
const BLOCK: usize = 20 << 10;
/// So much of a file is asked for before its size is known.
const HEAD: u32 = 4 << 10;
/// How many batches of a directory's names are asked for at once.
const NAME_BATCHES: usize = 4;
/// No file of a repository comes near this size.
const MAX_FILE: u64 = 1 << 30;
/// The pauses before further tries at a read or a listing that the server has refused.
const SECOND_THOUGHTS: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(200)];

type Outcome<T> = Result<T, Error>;

struct Sftp {
    command: Vec<String>,
    address: Address,
    options: Options,
    connection: Mutex<Option<Arc<Connection>>>,
    /// Why the login was refused, which settles it for this process.
    refusal: OnceLock<String>,
    uploads: Window,
    downloads: Window,
}

/// Opens `sftp://USER@HOST:PORT/PATH`. `command` runs `ssh`, at the first request.
pub fn open(location: &str, command: Vec<String>, options: Options) -> Result<Arc<dyn Storage>> {
    let (address, uploads, downloads) = (Address::parse(location)?, Window::new(), Window::new());
    let (connection, refusal) = Default::default();
    let sftp = Sftp { command, address, options: options.clone(), connection, refusal, uploads, downloads };
    Remote::open(sftp, location, options)
}

/// The protocol has one code for a bad sector, a lack of descriptors and most else, so that a refusal
/// neither proves damage nor is sure to last.
async fn insist<T, F: Future<Output = Attempt<T>>>(attempt: impl Fn() -> F) -> Attempt<T> {
    for pause in SECOND_THOUGHTS {
        match attempt().await {
            Err(Fault::Refused(_)) => tokio::time::sleep(pause).await,
            outcome => return outcome,
        }
    }
    attempt().await
}

/// What it leads to may be on a disk that is absent.
fn broken_link(path: &Path) -> Error {
    std::io::Error::new(ErrorKind::Unsupported, format!("{} is a link that leads nowhere", path.display()))
        .into()
}

fn at(file: &File, offset: u64) -> Outcome<File> {
    let mut file = file.clone();
    Pin::new(&mut file).start_seek(SeekFrom::Start(offset))?;
    Ok(file)
}

impl Sftp {
    fn path(&self, name: &str) -> PathBuf {
        Path::new(&self.address.path).join(name)
    }

    async fn connect(&self) -> Attempt<Arc<Connection>> {
        let mut current = self.connection.lock().await;
        if let Some(sound) = current.as_ref().filter(|connection| !connection.is_broken.load(Relaxed)) {
            return Ok(sound.clone());
        }
        *current = None;
        if let Some(why) = self.refusal.get() {
            return Err(Fault::Refused(why.clone()));
        }
        match Connection::open(&self.command, &self.address, self.options.timeout).await {
            Err(Fault::Refused(why)) => Err(Fault::Refused(self.refusal.get_or_init(|| why).clone())),
            opened => Ok(current.insert(Arc::new(opened?)).clone()),
        }
    }

    /// Runs `work` on a connection, and gives that up if it drops or stalls.
    async fn attempt<T, F>(&self, work: impl FnOnce(Arc<Connection>) -> F) -> Attempt<T>
    where
        F: Future<Output = Outcome<T>>,
    {
        let connection = self.connect().await?;
        let why = match connection.pulse.watch(self.options.timeout, work(connection.clone())).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(e)) if is_missing(&e) => return Err(Fault::Missing),
            Ok(Err(Error::SftpError(_, message))) => {
                return Err(Fault::Refused(format!("the server says: {}", message.get().0)));
            }
            Ok(Err(Error::IOError(e))) if e.kind() == ErrorKind::Unsupported => {
                return Err(Fault::Refused(e.to_string()));
            }
            Ok(Err(_)) => connection.complaints.explain("the connection was lost").await,
            Err(silence) => silence,
        };
        connection.is_broken.store(true, Relaxed);
        Err(Fault::Passing(why))
    }

    /// The names in a directory, with links followed. A missing one has none.
    async fn entries(&self, folder: &str) -> Attempt<Vec<(String, MetaData)>> {
        let path = &self.path(folder);
        self.attempt(|connection| async move {
            let dir = match connection.sftp.fs().open_dir(path).await {
                Err(e) if is_missing(&e) => {
                    let is_broken = !folder.is_empty() && files::is_link(&connection, path).await?;
                    return if is_broken { Err(broken_link(path)) } else { Ok(Vec::new()) };
                }
                dir => dir?,
            };
            let batches = (0..NAME_BATCHES).map(|_| Box::pin(dir.clone().read_dir()));
            let (mut names, mut found) = (stream::select_all(batches), Vec::new());
            let mut is_blank = true;
            while let Some(entry) = names.try_next().await? {
                connection.pulse.beat();
                is_blank = false;
                let Some(name) = entry.filename().to_str().filter(|name| !matches!(*name, "." | "..")) else {
                    continue;
                };
                let mut meta = entry.metadata();
                if meta.len().is_none() || meta.file_type().is_none_or(|kind| kind.is_symlink()) {
                    let file = path.join(name);
                    match connection.sftp.fs().metadata(&file).await {
                        Err(e) if is_missing(&e) => {
                            // The top may hold the user's own files.
                            if !folder.is_empty() && files::is_link(&connection, &file).await? {
                                return Err(broken_link(&file));
                            }
                            continue;
                        }
                        followed => meta = followed?,
                    }
                }
                found.push((name.into(), meta));
            }
            // OpenSSH leaves out every name that it cannot stat, so a folder that may be read but
            // not entered looks empty. It then lacks even ".".
            if is_blank {
                match connection.sftp.fs().metadata(path.join(".")).await {
                    Err(e) if !is_missing(&e) => return Err(e),
                    _ => {}
                }
            }
            Ok(found)
        })
        .await
    }

    /// The bytes of `range`, or fewer where the file ends.
    async fn download(&self, connection: &Connection, file: &File, range: Range<u64>) -> Outcome<BytesMut> {
        let block = |start: u64| async move {
            let (len, mut bytes) = ((range.end - start).min(BLOCK as u64) as usize, BytesMut::new());
            connection.pulse.pass(&self.options.limits.download, len).await;
            // A server may send less than was asked, and the crate then moves on too far.
            while let wanted @ 1.. = len.saturating_sub(bytes.len()) {
                let mut file = at(file, start + bytes.len() as u64)?;
                match file.read(wanted as u32, BytesMut::with_capacity(wanted)).await? {
                    Some(part) if !part.is_empty() => bytes.unsplit(part),
                    _ => break,
                }
            }
            connection.pulse.beat();
            Ok::<_, Error>(bytes)
        };
        let mut blocks = stream::iter(range.clone().step_by(BLOCK))
            .map(|start| async move { self.downloads.turn().await.take(block(start)).await })
            .buffered(window::MOST);
        let mut bytes = BytesMut::with_capacity((range.end - range.start) as usize);
        while let Some(block) = blocks.try_next().await? {
            bytes.extend_from_slice(&block);
        }
        Ok(bytes)
    }

    async fn read_once(&self, name: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        let read = self.attempt(|connection| async move {
            let file = connection.sftp.open(self.path(name)).await?;
            if let Some(range) = range {
                return Ok((range.end - range.start, self.download(&connection, &file, range).await?));
            }
            let (mut twin, mut head) = (file.clone(), file.clone());
            let (meta, head) =
                future::try_join(twin.metadata(), head.read(HEAD, BytesMut::with_capacity(HEAD as usize)))
                    .await?;
            let mut bytes = head.unwrap_or_default();
            let Some(len) = meta.len().filter(|&len| len <= MAX_FILE) else {
                return Err(
                    std::io::Error::new(ErrorKind::Unsupported, "its size is unknown or over 1 GiB").into()
                );
            };
            let rest = (bytes.len() as u64).min(len)..len;
            bytes.extend_from_slice(&self.download(&connection, &file, rest).await?);
            Ok((len, bytes))
        });
        match read.await {
            Ok((len, bytes)) if bytes.len() as u64 == len => Ok(bytes.freeze()),
            Ok(_) => Err(Fault::Short),
            Err(fault) => Err(fault),
        }
    }

    async fn upload(&self, connection: &Connection, path: &Path, bytes: &[u8]) -> Outcome<()> {
        let mut file = files::create(connection, path).await?;
        let shared = &file;
        let send = move |start: usize, end: usize| async move {
            at(shared, start as u64)?.write_all(&bytes[start..end]).await?;
            connection.pulse.beat();
            Ok::<_, Error>(())
        };
        // The blocks wait one after the other, so that they leave in order. Only their answers overlap.
        #[expect(clippy::async_yields_async, reason = "the transfer is awaited by the next stage")]
        let blocks = stream::iter((0..bytes.len()).step_by(BLOCK))
            .then(|start| async move {
                let end = bytes.len().min(start + BLOCK);
                let turn = self.uploads.turn().await;
                connection.pulse.pass(&self.options.limits.upload, end - start).await;
                turn.take(send(start, end))
            })
            .buffer_unordered(window::MOST)
            .boxed();
        blocks.try_collect::<()>().await?;
        if connection.sftp.support_fsync() {
            file.sync_all().await?;
        }
        file.close().await
    }

    /// Version 3 of the protocol has no code for a full disk, which is just a "Failure".
    async fn blame(&self, fault: Fault, needed: usize) -> Fault {
        match fault {
            Fault::Refused(why) if why.ends_with("Failure") => match self.free_space().await {
                Some(free) if free <= needed as u64 => Fault::Refused("the server's disk is full".into()),
                _ => Fault::Refused(format!("{why}; its disk or your quota may be full")),
            },
            Fault::Missing => Fault::Refused("the server cannot make that folder".into()),
            other => other,
        }
    }
}

fn is_dir(meta: &MetaData) -> bool {
    meta.file_type().is_some_and(|kind| kind.is_dir())
}

impl LeaseFiles for Sftp {
    async fn list(&self, folder: &str) -> Attempt<Vec<Entry>> {
        let entry = |(name, meta): (String, MetaData)| Entry {
            file: Listed { name, size: meta.len().unwrap_or(0) },
            modified: meta.modified().map(|time| time.into_raw().into()),
        };
        Ok(insist(|| self.entries(folder))
            .await?
            .into_iter()
            .filter(|(_, meta)| !is_dir(meta))
            .map(entry)
            .collect())
    }

    async fn touch(&self, name: &str) -> Attempt<()> {
        let path = &self.path(name);
        match self.attempt(|connection| async move { files::touch(&connection, path).await }).await {
            Err(fault) => Err(self.blame(fault, BLOCK).await),
            touched => touched,
        }
    }

    async fn remove(&self, name: &str) -> Attempt<()> {
        let path = self.path(name);
        match self.attempt(|connection| async move { connection.sftp.fs().remove_file(path).await }).await {
            Err(Fault::Missing) => Ok(()),
            other => other,
        }
    }
}

impl Backend for Sftp {
    async fn list_folders(&self, folder: &str) -> Attempt<Vec<String>> {
        let entries = insist(|| self.entries(folder)).await?;
        Ok(entries.into_iter().filter(|(_, meta)| is_dir(meta)).map(|(name, _)| name).collect())
    }

    async fn read(&self, name: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        insist(|| self.read_once(name, range.clone())).await
    }

    async fn write(&self, name: &str, bytes: &[u8]) -> Attempt<()> {
        let path = &self.path(name);
        let draft = &path.with_file_name(temporary_name());
        let written = self.attempt(|connection| async move {
            self.upload(&connection, draft, bytes).await?;
            files::publish(&connection, draft, path).await
        });
        let Err(fault) = written.await else { return Ok(()) };
        let fault = self.blame(fault, bytes.len()).await;
        if let Fault::Refused(_) = fault {
            let _ =
                self.attempt(|connection| async move { connection.sftp.fs().remove_file(draft).await }).await;
        }
        Err(fault)
    }

    async fn unfinished(&self) -> Attempt<Vec<String>> {
        let (mut found, mut folders) = (Vec::new(), vec![String::new()]);
        while !folders.is_empty() {
            let batch = folders.split_off(folders.len().saturating_sub(OVERLAP));
            let listings = future::join_all(batch.iter().map(|folder| self.entries(folder))).await;
            for (folder, listing) in batch.iter().zip(listings) {
                let entries = match listing {
                    // A folder that cannot be listed, such as lost+found, is not ours.
                    Err(Fault::Refused(_)) if !folder.is_empty() => continue,
                    entries => entries?,
                };
                for (name, meta) in entries {
                    let path = if folder.is_empty() { name.clone() } else { format!("{folder}/{name}") };
                    if !is_dir(&meta) {
                        found.extend(is_unfinished(&name).then_some(path));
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
            connection.sftp.fs().statvfs(&self.address.path).await.map(Some)
        });
        ask.await.ok()?.map(|volume| volume.bavail.saturating_mul(volume.frsize))
    }
}
