//! Storage behind `dedup serve`, reached through `ssh`.
//!
//! The server holds the kernel's lock for as long as the connection lasts. So only the login is
//! retried: a process that has lost its connection never makes another, and commits nothing more.

mod connection;

use super::server::{Server, ServerCall};
use super::ssh::{Service, SshAddress};
use super::{Options, runtime};
use crate::base::wire::Input;
use crate::base::{Error, Result};
use crate::storage::protocol::{self, Call, Failure, MAX_FILE};
use crate::storage::{Access, Listed, Lock, Storage};
use crate::text::escape::Escaped;
use connection::{CallAnswer, CallError, Connection};
use parking_lot::Mutex;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

/// Opens `ssh://USER@HOST:PORT/PATH`. `command` runs `ssh`, at the first request.
pub fn open(location: &str, command: Vec<String>, options: Options) -> Result<Arc<dyn Storage>> {
    let login = Login { command, address: SshAddress::parse(location, Service::Dedup)? };
    let is_top = login.address.path == "/";
    let mut server = Server::new(login, location, options, runtime()?);
    // Without its last slash, the location in a message could not be used again.
    if is_top {
        server.location.push('/');
    }
    Ok(Arc::new(Served(Arc::new(Client { server, connection: Mutex::default(), locks: 0.into() }))))
}

struct Login {
    command: Vec<String>,
    address: SshAddress,
}

struct Client {
    server: Server<Login>,
    /// The outcome of the login, which settles it for this process.
    connection: Mutex<Option<Result<Arc<Connection>, String>>>,
    /// How many locks are held.
    locks: AtomicUsize,
}

impl Client {
    fn connection(&self) -> Result<Arc<Connection>> {
        let Server { backend: Login { command, address }, options, .. } = &self.server;
        let log_in = || {
            let opened =
                self.server.run(ServerCall::Open, "", || Connection::open(command, address, options));
            opened.map_err(|error| error.to_string())
        };
        self.connection.lock().get_or_insert_with(log_in).clone().map_err(Error::unavailable)
    }

    /// `body` follows the request.
    fn exchange(&self, call: Call, body: &[u8]) -> Result<CallAnswer> {
        let connection = self.connection()?;
        self.server.runtime.block_on(connection.call(&call, body)).map_err(|error| match error {
            CallError::Lost(why) => self.lost(&why),
            CallError::Failed { failure, message } => self.failed(&call, failure, &message),
        })
    }

    fn call(&self, call: Call) -> Result<Vec<u8>> {
        Ok(self.exchange(call, &[])?.bytes)
    }

    fn lost(&self, why: &str) -> Error {
        let (place, why) = (&self.server.location, Escaped(why.as_bytes()));
        if self.locks.load(Relaxed) == 0 {
            return Error::unavailable(format_args!("cannot reach {place}: {why}"));
        }
        Error::Locked(format!("lost the lock on {place}: {why}; run the command again"))
    }

    fn failed(&self, call: &Call, failure: Failure, message: &[u8]) -> Error {
        let text = Escaped(message);
        if let Call::Read { name } | Call::ReadAt { name, .. } = call {
            let unreadable = |source| Error::Io { action: "read", path: self.server.path(name), source };
            match failure {
                Failure::Missing => {
                    return unreadable(io::Error::new(ErrorKind::NotFound, "there is no such file"));
                }
                Failure::BadSector => {
                    return unreadable(io::Error::other(format!("the server says: {text}")));
                }
                Failure::CutShort => return Error::damaged(name, "it is cut short"),
                // Whoever reads must not take a refusal for a verdict on the file.
                _ => return Error::unavailable(format_args!("{}: {text}", self.server.location)),
            }
        }
        let message = format!("{}: {text}", self.server.location);
        match failure {
            Failure::Refused => Error::Refused(message),
            Failure::LockLost => Error::Locked(message),
            Failure::DiskFull => Error::Unavailable { message, cause: ErrorKind::StorageFull },
            Failure::OverQuota => Error::Unavailable { message, cause: ErrorKind::QuotaExceeded },
            _ => Error::unavailable(message),
        }
    }

    fn senseless(&self) -> Error {
        Error::unavailable(format_args!("{} gave an answer that is not valid", self.server.location))
    }

    fn listing(&self, call: Call) -> Result<Vec<Listed>> {
        protocol::decode_listing(&self.call(call)?).ok_or_else(|| self.senseless())
    }

    fn number_in(&self, answer: &[u8]) -> Result<u64> {
        Input(answer).number().ok_or_else(|| self.senseless())
    }
}

struct Served(Arc<Client>);

impl Storage for Served {
    fn location(&self) -> String {
        self.0.server.location.clone()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn is_append_only(&self) -> Result<bool> {
        Ok(self.0.connection()?.terms.is_append_only)
    }

    fn now(&self) -> Result<SystemTime> {
        Ok(SystemTime::UNIX_EPOCH + Duration::from_nanos(self.0.number_in(&self.0.call(Call::Now)?)?))
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.0.listing(Call::List { folder: folder.into() })
    }

    fn list_folders(&self, folder: &str) -> Result<Vec<String>> {
        let folders = self.0.listing(Call::ListFolders { folder: folder.into() })?;
        Ok(folders.into_iter().map(|folder| folder.name).collect())
    }

    fn read(&self, name: &str) -> Result<Vec<u8>> {
        self.0.call(Call::Read { name: name.into() })
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let bytes = self.0.call(Call::ReadAt { name: name.into(), offset, len: buffer.len() as u64 })?;
        if bytes.len() != buffer.len() {
            return Err(self.0.senseless());
        }
        buffer.copy_from_slice(&bytes);
        Ok(())
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let size = bytes.len() as u64;
        if size > MAX_FILE {
            return Err(Error::Refused(format!("{name} is larger than the 1 GiB that a server takes")));
        }
        self.0.exchange(Call::Write { name: name.into(), size }, bytes).map(drop)
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.0.call(Call::Remove { name: name.into() }).map(drop)
    }

    fn settle(&self) -> Result<()> {
        self.0.call(Call::Settle).map(drop)
    }

    fn remove_unfinished(&self) -> Result<()> {
        self.0.call(Call::RemoveUnfinished).map(drop)
    }

    fn free_space(&self) -> Option<u64> {
        Input(&self.0.call(Call::FreeSpace).ok()?).number()
    }

    fn try_lock(&self, access: Access) -> Result<Option<Box<dyn Lock>>> {
        let CallAnswer { id, bytes } = self.0.exchange(Call::Lock { access }, &[])?;
        if self.0.number_in(&bytes)? == 0 {
            return Ok(None);
        }
        self.0.locks.fetch_add(1, Relaxed);
        Ok(Some(Box::new(ServedLock { client: self.0.clone(), id })))
    }
}

struct ServedLock {
    client: Arc<Client>,
    id: u64,
}

impl Lock for ServedLock {
    fn confirm(&self) -> Result<()> {
        self.client.call(Call::Confirm { lock: self.id }).map(drop)
    }
}

impl Drop for ServedLock {
    /// It waits for the answer, so that the next command finds the lock free.
    fn drop(&mut self) {
        let _ = self.client.call(Call::Unlock { lock: self.id });
        self.client.locks.fetch_sub(1, Relaxed);
    }
}
