//! Does a [`Task`] in a child process, so that a forged segment cannot crash or hang a backup, a prune or a check.
//!
//! The worker gets the task and the master key over a socket. It has no way to the repository, and asks
//! its parent to read and write the sealed parts.

use super::document::{DocumentKey, DocumentRecord, Facts};
use super::manifest::SegmentFiles;
use super::part_store::PartStore;
use super::segment::MAX_SIZE;
use super::task::{MergeSource, Task};
use crate::base::{Error, IoContext, Result, interrupt};
use crate::crypto::MasterKey;
use crate::extract::worker::process;
use crate::format::codec::Codec;
use crate::format::record;
use crate::storage::{Access, Listed, Lock, Storage};
use parking_lot::Mutex;
use rustix::process::Resource;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use signal_hook::consts::{SIGABRT, SIGSEGV, SIGXCPU};
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitCode, ExitStatus};
use std::sync::Arc;

/// The first argument of a worker process.
pub const ARGUMENT: &str = "--internal-index";

const MEMORY_LIMIT: u64 = 1 << 30;
/// The processor time that any task may take, and what it gets on top for each MiB of its segments.
const FREE_SECONDS: u64 = 20;
const SECONDS_PER_MIB: u64 = 8;
const BLOCK_CACHE: usize = 4 << 20;
/// How a process exits after a panic, unless it is built to abort.
const PANICKED: i32 = 101;

/// The parent's first message.
#[derive(Serialize, Deserialize)]
struct Assignment {
    task: Task,
    master_key: [u8; 32],
    is_encrypted: bool,
    codec: Codec,
}

/// What a worker sends.
#[derive(Serialize, Deserialize)]
enum IndexMessage {
    /// The parent answers with the bytes.
    Read {
        name: String,
        offset: u64,
        len: usize,
    },
    /// The bytes follow.
    Write {
        name: String,
    },
    /// The task's outcome follows.
    Done,
    Damaged {
        what: String,
        why: String,
    },
    Failed(String),
}

pub fn keys(part_store: &Arc<PartStore>, files: &SegmentFiles) -> Result<Vec<(DocumentKey, Facts)>> {
    run(part_store, Task::Keys(files.clone()))
}

pub fn records(part_store: &Arc<PartStore>, files: &SegmentFiles) -> Result<Vec<DocumentRecord>> {
    run(part_store, Task::Records(files.clone()))
}

pub fn try_out(part_store: &Arc<PartStore>, files: &SegmentFiles) -> Result<()> {
    run(part_store, Task::Trial(files.clone()))
}

pub fn merge(part_store: &Arc<PartStore>, sources: Vec<MergeSource>) -> Result<SegmentFiles> {
    run(part_store, Task::Merge(sources))
}

fn run<T: DeserializeOwned>(part_store: &Arc<PartStore>, task: Task) -> Result<T> {
    let Some(program) = &part_store.worker_program else {
        return record::decode("a task's outcome", &task.perform(part_store)?);
    };
    let (mut child, socket) = process::start(program, ARGUMENT)
        .map_err(|e| Error::Failed(format!("cannot start a process to read the index: {e}")))?;
    let outcome = attend(part_store, task, &socket);
    // A worker that has closed its socket is ending, and keeps its own cause of death.
    if outcome.is_ok() {
        let _ = child.kill();
    }
    drop(socket);
    let status = child.wait();
    interrupt::check()?;
    match outcome {
        Ok(outcome) => record::decode("a task's outcome", &outcome?),
        Err(_) => Err(cause_of_death(part_store, status.ok())),
    }
}

/// Serves the worker until its task has an outcome. The outer error is that of the socket.
fn attend(part_store: &PartStore, task: Task, socket: &UnixStream) -> io::Result<Result<Vec<u8>>> {
    let PartStore { storage, master, codec, .. } = part_store;
    let assignment =
        Assignment { task, master_key: *master.bytes(), is_encrypted: master.is_secret(), codec: *codec };
    send(socket, &record::encode(&assignment))?;
    while interrupt::check().is_ok() {
        match receive_record(socket)? {
            IndexMessage::Read { name, offset, len } => {
                let mut bytes = vec![0; len];
                if let Err(e) = storage.read_at(&name, offset, &mut bytes) {
                    return Ok(Err(part_store.unreadable(part_store.hand_over(e))));
                }
                send(socket, &bytes)?;
            }
            IndexMessage::Write { name } => {
                if let Err(e) = storage.write(&name, &receive(socket)?) {
                    return Ok(Err(part_store.unwritable(part_store.hand_over(e))));
                }
            }
            IndexMessage::Done => return receive(socket).map(Ok),
            IndexMessage::Damaged { what, why } => return Ok(Err(Error::Damaged { what, why })),
            IndexMessage::Failed(why) => return Ok(Err(Error::Failed(why))),
        }
    }
    Ok(Err(Error::Interrupted))
}

fn cause_of_death(part_store: &PartStore, status: Option<ExitStatus>) -> Error {
    match status.map(|status| (status.signal(), status.code())) {
        Some((Some(SIGXCPU), _)) => part_store.unreadable("reading it takes too long"),
        // Rust also aborts when it runs out of heap or of stack.
        Some((Some(SIGABRT | SIGSEGV), _) | (_, Some(PANICKED))) => {
            part_store.unreadable("it crashes its reader, or needs too much memory")
        }
        _ => Error::Failed("the process that reads the index was stopped".into()),
    }
}

fn send(mut socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    socket.write_all(&bytes.len().to_ne_bytes())?;
    socket.write_all(bytes)
}

fn receive(mut socket: &UnixStream) -> io::Result<Vec<u8>> {
    let mut len = [0; size_of::<usize>()];
    socket.read_exact(&mut len)?;
    let mut bytes = vec![0; usize::from_ne_bytes(len)];
    socket.read_exact(&mut bytes)?;
    Ok(bytes)
}

fn receive_record<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    record::decode("a message", &receive(socket)?).map_err(io::Error::other)
}

/// The body of a worker process.
pub fn serve() -> ExitCode {
    if serve_one_task().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn serve_one_task() -> io::Result<()> {
    let socket = process::enter(MEMORY_LIMIT)?;
    let Assignment { task, master_key, is_encrypted, codec } = receive_record(&socket)?;
    let mebibytes = task.size().min(2 * MAX_SIZE as u64) >> 20;
    process::set_limit(Resource::Cpu, FREE_SECONDS + SECONDS_PER_MIB * mebibytes);
    let storage = Arc::new(ParentStorage(Mutex::new(socket.try_clone()?)));
    let master = MasterKey::from_bytes(master_key.into(), is_encrypted);
    let message = match task.perform(&Arc::new(PartStore::on(storage, master, codec, BLOCK_CACHE))) {
        Ok(outcome) => {
            send(&socket, &record::encode(&IndexMessage::Done))?;
            return send(&socket, &outcome);
        }
        Err(Error::Damaged { what, why }) => IndexMessage::Damaged { what, why },
        Err(other) => IndexMessage::Failed(other.to_string()),
    };
    send(&socket, &record::encode(&message))
}

/// The repository as a worker has it. If a call fails there, the parent ends the worker.
struct ParentStorage(Mutex<UnixStream>);

fn not_offered<T>() -> Result<T> {
    Err(Error::Refused("a worker only reads and writes parts of the index".into()))
}

impl Storage for ParentStorage {
    fn location(&self) -> String {
        "the repository".into()
    }

    fn read_at(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let socket = self.0.lock();
        let message = IndexMessage::Read { name: name.into(), offset, len: buffer.len() };
        send(&socket, &record::encode(&message)).during("read", name)?;
        buffer.copy_from_slice(&receive(&socket).during("read", name)?);
        Ok(())
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let socket = self.0.lock();
        send(&socket, &record::encode(&IndexMessage::Write { name: name.into() })).during("write", name)?;
        send(&socket, bytes).during("write", name)
    }

    fn list(&self, _: &str) -> Result<Vec<Listed>> {
        not_offered()
    }

    fn list_folders(&self, _: &str) -> Result<Vec<String>> {
        not_offered()
    }

    fn read(&self, _: &str) -> Result<Vec<u8>> {
        not_offered()
    }

    fn remove(&self, _: &str) -> Result<()> {
        not_offered()
    }

    fn try_lock(&self, _: Access) -> Result<Option<Box<dyn Lock>>> {
        not_offered()
    }
}
