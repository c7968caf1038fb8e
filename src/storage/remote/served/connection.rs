//! One connection to `dedup serve`. Any number of threads send requests, and one task sorts the replies.

use crate::storage::protocol::{self, Call, Failure, Reply, Request, ServerTerms};
use crate::storage::protocol::{MAX_FILE, MAX_GREETING, MAX_REPLY, VERSION};
use crate::storage::remote::idle::IdleTimer;
use crate::storage::remote::ssh::{self, SshAddress, SshProcess, SshStderr};
use crate::storage::remote::{Attempt, AttemptError, Options};
use crate::storage::{Limits, Throttle};
use parking_lot::Mutex;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout};
use tokio::sync::oneshot;

/// An upload is booked against its rate limit in pieces of this size.
const PIECE: usize = 32 << 10;
/// How often the server hears from an idle client within its timeout.
const KEEP_ALIVES: u32 = 10;

const SENSELESS: &str = "the server gave an answer that is not valid";

pub(super) struct CallAnswer {
    /// The id of its request.
    pub id: u64,
    pub bytes: Vec<u8>,
}

pub(super) enum CallError {
    Failed {
        failure: Failure,
        message: Vec<u8>,
    },
    /// The connection has ended, for this reason.
    Lost(String),
}

/// A request that awaits its answer.
struct Waiter {
    bytes: Vec<u8>,
    /// The longest that the answer can rightly be.
    limit: u64,
    is_download: bool,
    done: oneshot::Sender<Result<Vec<u8>, CallError>>,
}

/// What the callers share with the task that reads.
struct Calls {
    last_id: u64,
    waiters: HashMap<u64, Waiter>,
    /// Why the connection has ended, if it has.
    lost: Option<String>,
    process: Option<Child>,
}

impl Calls {
    /// Ends `ssh`, so that the server lets go of the lock, and fails every call. The first reason is kept.
    fn lose(&mut self, why: String) -> CallError {
        let why = self.lost.get_or_insert(why);
        self.process = None;
        for (_, waiter) in self.waiters.drain() {
            let _ = waiter.done.send(Err(CallError::Lost(why.clone())));
        }
        CallError::Lost(why.clone())
    }

    /// Gives the bytes that count against the rate limit, or `None` for a reply that makes no sense.
    fn deliver(&mut self, reply: Reply) -> Option<usize> {
        match reply {
            Reply::Working => Some(0),
            Reply::Failed { id, failure, message } => {
                let error = CallError::Failed { failure, message: message.into() };
                let _ = self.waiters.remove(&id)?.done.send(Err(error));
                Some(0)
            }
            Reply::Part { id, bytes } | Reply::End { id, bytes } => {
                let waiter = self.waiters.get_mut(&id)?;
                if (waiter.bytes.len() + bytes.len()) as u64 > waiter.limit {
                    return None;
                }
                waiter.bytes.extend_from_slice(bytes);
                let downloaded = if waiter.is_download { bytes.len() } else { 0 };
                if let Reply::End { .. } = reply {
                    let Waiter { bytes, done, .. } = self.waiters.remove(&id)?;
                    let _ = done.send(Ok(bytes));
                }
                Some(downloaded)
            }
        }
    }
}

pub(super) struct Connection {
    pub terms: ServerTerms,
    calls: Arc<Mutex<Calls>>,
    input: tokio::sync::Mutex<ChildStdin>,
    /// Requests queue behind each other, so an answer to any is a sign of life for all.
    idle: IdleTimer,
    timeout: Duration,
    limits: Limits,
}

impl Connection {
    /// `command` is the program and its first arguments.
    pub async fn open(command: &[String], address: &SshAddress, options: &Options) -> Attempt<Arc<Self>> {
        let SshProcess { child, mut input, output, stderr } =
            SshProcess::start(&[command, &address.arguments()].concat())?;
        let mut output = BufReader::new(output);
        let idle = IdleTimer::new();
        let greeted = greet(&mut input, &mut output, &address.path);
        let terms = match idle.watch(ssh::login_time(options.timeout), greeted).await {
            Ok(Ok(terms)) => terms?,
            Ok(Err(_)) => return Err(stderr.failed_login("ssh could not start `dedup serve`").await),
            Err(silence) => return Err(AttemptError::Passing(silence)),
        };
        let calls = Calls { last_id: 0, waiters: HashMap::new(), lost: None, process: Some(child) };
        let calls = Arc::new(Mutex::new(calls));
        let limits = options.limits.clone();
        tokio::spawn(read_replies(output, stderr, calls.clone(), idle.clone(), limits.download.clone()));
        let connection =
            Arc::new(Self { terms, calls, input: input.into(), idle, timeout: options.timeout, limits });
        let pause = Duration::from_secs(terms.timeout_seconds.into()) / KEEP_ALIVES;
        tokio::spawn(keep_alive(Arc::downgrade(&connection), pause));
        Ok(connection)
    }

    /// `body` follows the request.
    pub async fn call(&self, call: &Call, body: &[u8]) -> Result<CallAnswer, CallError> {
        let (done, answer) = oneshot::channel();
        let id = self.enter(call, done)?;
        let exchange = async {
            // If this fails, the reader sees the connection end, and knows why.
            let _ = self.send(&Request { id, call: call.clone() }, body).await;
            answer.await.unwrap_or_else(|_| Err(CallError::Lost("the connection was lost".into())))
        };
        match self.idle.watch(self.timeout, exchange).await {
            Ok(outcome) => Ok(CallAnswer { id, bytes: outcome? }),
            Err(silence) => Err(self.calls.lock().lose(silence)),
        }
    }

    /// Makes ready for an answer, and gives the id for its request.
    fn enter(
        &self,
        call: &Call,
        done: oneshot::Sender<Result<Vec<u8>, CallError>>,
    ) -> Result<u64, CallError> {
        let mut calls = self.calls.lock();
        if let Some(why) = &calls.lost {
            return Err(CallError::Lost(why.clone()));
        }
        let (bytes, limit) = match *call {
            Call::ReadAt { len, .. } => (Vec::with_capacity(len as usize), len),
            _ => (Vec::new(), MAX_FILE),
        };
        let is_download = matches!(call, Call::Read { .. } | Call::ReadAt { .. });
        calls.last_id += 1;
        let id = calls.last_id;
        calls.waiters.insert(id, Waiter { bytes, limit, is_download, done });
        Ok(id)
    }

    async fn send(&self, request: &Request, body: &[u8]) -> io::Result<()> {
        let mut input = self.input.lock().await;
        input.write_all(&request.encode()).await?;
        for piece in body.chunks(PIECE) {
            self.idle.pass(&self.limits.upload, piece.len()).await;
            input.write_all(piece).await?;
        }
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.calls.lock().lose("the connection was closed".into());
    }
}

/// The outer error says that the connection ended, and the inner one that the server would not serve.
async fn greet(
    input: &mut ChildStdin,
    output: &mut BufReader<ChildStdout>,
    path: &str,
) -> io::Result<Attempt<ServerTerms>> {
    let open = Request { id: 0, call: Call::Open { path: path.into() } };
    // A server that has left may still have said why.
    let _ = input.write_all(&[protocol::greeting().into_bytes(), open.encode()].concat()).await;
    let mut line = Vec::new();
    (&mut *output).take(MAX_GREETING).read_until(b'\n', &mut line).await?;
    let refusal = match protocol::version_in(&line) {
        Some(VERSION) => {
            let mut message = Vec::new();
            read_message(output, &mut message).await?;
            match Reply::decode(&message) {
                Some(Reply::End { bytes, .. }) => match ServerTerms::decode(bytes) {
                    Some(terms) => return Ok(Ok(terms)),
                    None => SENSELESS.into(),
                },
                Some(Reply::Failed { message, .. }) => String::from_utf8_lossy(message).into(),
                _ => SENSELESS.into(),
            }
        }
        Some(other) => format!(
            "the server speaks version {other} of the protocol, and this dedup version {VERSION}; \
             upgrade the older one"
        ),
        None if line.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
        None => ssh::banner_message(&String::from_utf8_lossy(&line), "`dedup serve`"),
    };
    Ok(Err(AttemptError::Refused(refusal)))
}

async fn read_message(output: &mut BufReader<ChildStdout>, message: &mut Vec<u8>) -> io::Result<()> {
    let len = output.read_u32_le().await? as usize;
    if len > MAX_REPLY {
        return Err(io::ErrorKind::InvalidData.into());
    }
    message.resize(len, 0);
    output.read_exact(message).await.map(drop)
}

async fn read_replies(
    mut output: BufReader<ChildStdout>,
    stderr: SshStderr,
    calls: Arc<Mutex<Calls>>,
    idle: IdleTimer,
    throttle: Throttle,
) {
    let mut message = Vec::new();
    let why = loop {
        let delivered = match read_message(&mut output, &mut message).await {
            Ok(()) => Reply::decode(&message).and_then(|reply| calls.lock().deliver(reply)),
            Err(e) if e.kind() == io::ErrorKind::InvalidData => None,
            Err(_) => break stderr.explain("the connection was lost").await,
        };
        match delivered {
            Some(0) => idle.reset(),
            Some(downloaded) => idle.pass(&throttle, downloaded).await,
            None => break SENSELESS.into(),
        }
    };
    calls.lock().lose(why);
}

async fn keep_alive(connection: Weak<Connection>, pause: Duration) {
    loop {
        tokio::time::sleep(pause).await;
        let Some(connection) = connection.upgrade() else { return };
        if connection.send(&Request { id: 0, call: Call::KeepAlive }, &[]).await.is_err() {
            return;
        }
    }
}
