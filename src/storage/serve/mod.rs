//! The server behind `dedup serve`: answers one client's storage calls from a directory. It holds no key.
//!
//! One thread reads the requests, and puts the bytes of each write into a draft as they arrive. Workers
//! do the rest, so answers come in any order. [`place`] keeps the client inside the directory,
//! [`append_only`] and [`quota`] limit what it may do there, and [`directory`] does the work.

mod append_only;
mod directory;
mod output;
mod place;
mod quota;

use super::protocol::{self, Call, MAX_GREETING, MAX_PART, MAX_REQUEST, Request, ServerTerms, VERSION};
use super::{Listed, OVERLAP};
use crate::base::wire::Put;
use crate::base::{Error, IoContext, Result};
use crossbeam_channel::{RecvTimeoutError, Sender};
use directory::{ServedDirectory, Upload};
use output::{Output, PendingAnswer};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// How often the server looks at the clock, and tells a waiting client that it is at work.
const BEAT: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct ServeOptions {
    /// Nothing outside it is read or changed.
    pub directory: PathBuf,
    pub is_append_only: bool,
    /// The most bytes that the directory may hold.
    pub quota: Option<u64>,
    /// How long nothing may move before the server leaves. It is also the term of a lease, if one is needed.
    pub timeout: Duration,
}

/// Serves until `input` ends. After a timeout its threads may be stuck, and still hold the lock, so
/// the caller has to end the process.
pub fn run(
    options: ServeOptions,
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> Result<()> {
    let timeout = options.timeout;
    let output = Arc::new(Output::new(Box::new(output)));
    let (report, outcome) = crossbeam_channel::bounded(1);
    let shared = output.clone();
    let serve = move || _ = report.send(serve(&options, BufReader::new(input), &shared));
    std::thread::Builder::new().spawn(serve).during("start", "a thread")?;
    loop {
        match outcome.recv_timeout(BEAT) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Disconnected) => return Err(Error::Failed("the server broke down".into())),
            Err(RecvTimeoutError::Timeout) if output.stillness() > timeout => {
                return Err(Error::unavailable(format_args!("nothing has moved for {timeout:?}")));
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

/// What a worker does for one request.
enum Work {
    Call(Call),
    Publish(Upload),
}

fn serve(options: &ServeOptions, mut input: impl BufRead, output: &Output) -> Result<()> {
    let Some(directory) = &open(options, &mut input, output)? else { return Ok(()) };
    // The locks go with `directory`, which outlasts the scope. So no change is made after they have gone.
    std::thread::scope(|scope| {
        let (queue, queued) = crossbeam_channel::bounded::<(PendingAnswer, Work)>(OVERLAP);
        let (_is_reading, reading) = crossbeam_channel::bounded::<()>(0);
        for _ in 0..OVERLAP {
            let queued = queued.clone();
            let work = move || {
                for (answer, work) in queued {
                    let outcome = match work {
                        Work::Call(call) => perform(directory, call, &answer),
                        Work::Publish(upload) => directory.publish(upload).map(|()| Vec::new()),
                    };
                    answer.finish(outcome);
                }
            };
            std::thread::Builder::new().spawn_scoped(scope, work).during("start", "a thread")?;
        }
        let beat = move || {
            while reading.recv_timeout(BEAT) == Err(RecvTimeoutError::Timeout) {
                output.show_work();
            }
        };
        std::thread::Builder::new().spawn_scoped(scope, beat).during("start", "a thread")?;
        read_requests(directory, &mut input, output, &queue)
    })
}

fn malformed(what: &str) -> Error {
    Error::Refused(format!("the client {what}"))
}

fn broken_input(error: io::Error) -> Error {
    Error::unavailable(format_args!("the client's request broke off: {error}"))
}

/// Exchanges greetings, and answers the first request. `None` if that is all.
fn open(
    options: &ServeOptions,
    input: &mut impl BufRead,
    output: &Output,
) -> Result<Option<ServedDirectory>> {
    output.send(protocol::greeting().as_bytes());
    let mut line = Vec::new();
    input.by_ref().take(MAX_GREETING).read_until(b'\n', &mut line).map_err(broken_input)?;
    match protocol::version_in(&line) {
        Some(VERSION) => {}
        Some(other) => return Err(malformed(&format!("speaks version {other}, and this server {VERSION}"))),
        None if line.is_empty() => return Ok(None),
        None => return Err(malformed("does not speak dedup's protocol; use dedup with an ssh:// location")),
    }
    let Some(Request { id, call }) = next_request(input)? else { return Ok(None) };
    let Call::Open { path } = call else { return Err(malformed("did not begin by naming a repository")) };
    let answer = output.begin(id);
    match ServedDirectory::open(options, &path) {
        Ok(directory) => {
            let timeout_seconds = options.timeout.as_secs().try_into().unwrap_or(u32::MAX);
            answer
                .finish(Ok(ServerTerms { is_append_only: options.is_append_only, timeout_seconds }.encode()));
            Ok(Some(directory))
        }
        Err(error) => {
            answer.finish(Err(error));
            Ok(None)
        }
    }
}

fn next_request(input: &mut impl BufRead) -> Result<Option<Request>> {
    if input.fill_buf().map_err(broken_input)?.is_empty() {
        return Ok(None);
    }
    let mut len = [0; 4];
    input.read_exact(&mut len).map_err(broken_input)?;
    let len = u32::from_le_bytes(len) as usize;
    if len > MAX_REQUEST {
        return Err(malformed("sent a request that is too long"));
    }
    let mut message = vec![0; len];
    input.read_exact(&mut message).map_err(broken_input)?;
    Request::decode(&message).map(Some).ok_or_else(|| malformed("sent a request that is not valid"))
}

fn read_requests<'a>(
    directory: &ServedDirectory,
    input: &mut impl BufRead,
    output: &'a Output,
    queue: &Sender<(PendingAnswer<'a>, Work)>,
) -> Result<()> {
    while let Some(Request { id, call }) = next_request(input)? {
        if call == Call::KeepAlive {
            output.note_idle_client();
            continue;
        }
        let answer = output.begin(id);
        let work = match call {
            Call::Write { name, size } => match receive(directory, name, size, input, output)? {
                Ok(upload) => Work::Publish(upload),
                Err(error) => {
                    answer.finish(Err(error));
                    continue;
                }
            },
            call => Work::Call(call),
        };
        // This waits while all workers are busy, which bounds the memory and the open files.
        if queue.send((answer, work)).is_err() {
            break;
        }
    }
    Ok(())
}

/// Takes in the bytes of a write, even one that fails. The outer error is the connection's.
fn receive(
    directory: &ServedDirectory,
    name: String,
    size: u64,
    input: &mut impl Read,
    output: &Output,
) -> Result<Result<Upload>> {
    let mut upload = directory.begin_upload(name, size);
    let mut left = size as usize;
    let mut buffer = vec![0; left.min(MAX_PART)];
    while left > 0 {
        let len = match input.read(&mut buffer[..left.min(MAX_PART)]) {
            Ok(0) => return Err(broken_input(io::ErrorKind::UnexpectedEof.into())),
            Err(e) if e.kind() == io::ErrorKind::Interrupted => continue,
            read => read.map_err(broken_input)?,
        };
        output.note_progress();
        left -= len;
        if let Ok(open) = &mut upload
            && let Err(error) = open.append(&buffer[..len])
        {
            upload = Err(error);
        }
    }
    Ok(upload)
}

/// Gives the bytes of the answer that have not been sent yet.
fn perform(directory: &ServedDirectory, call: Call, answer: &PendingAnswer) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match call {
        Call::List { folder } => bytes = protocol::encode_listing(&directory.list(&folder)?),
        Call::ListFolders { folder } => {
            let folders = directory.list_folders(&folder)?.into_iter().map(|name| Listed { name, size: 0 });
            bytes = protocol::encode_listing(&Vec::from_iter(folders));
        }
        Call::Read { name } => directory.read(&name, None, answer)?,
        Call::ReadAt { name, offset, len } => {
            directory.read(&name, Some(offset..offset.saturating_add(len)), answer)?;
        }
        Call::Remove { name } => directory.remove(&name)?,
        Call::Settle => directory.settle()?,
        Call::RemoveUnfinished => directory.remove_unfinished()?,
        Call::FreeSpace => {
            if let Some(free) = directory.free_space() {
                bytes.number(free);
            }
        }
        Call::Lock { access } => bytes.number(directory.lock(answer.id, access)?.into()),
        Call::Confirm { lock } => directory.confirm(lock)?,
        Call::Unlock { lock } => directory.unlock(lock),
        Call::Now => bytes.number(nanos_now()),
        Call::Open { .. } | Call::Write { .. } | Call::KeepAlive => {
            return Err(malformed("sent a request out of turn"));
        }
    }
    Ok(bytes)
}

/// The server's clock, in nanoseconds since 1970.
fn nanos_now() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.as_nanos().try_into().unwrap_or(u64::MAX)
}
