//! A client that is written from `docs/protocol.md`, and sends whatever it is told to.

use crate::sandbox::{Run, Sandbox};
use std::io::{Read, Write};
use std::process::{Child, Stdio};

pub const LIST: u8 = 1;
pub const LIST_FOLDERS: u8 = 2;
pub const READ: u8 = 3;
pub const WRITE: u8 = 5;
pub const REMOVE: u8 = 6;
pub const REMOVE_UNFINISHED: u8 = 8;
pub const LOCK_SHARED: u8 = 10;
pub const LOCK_EXCLUSIVE: u8 = 11;

pub const MISSING: u8 = 0;
pub const OVER_QUOTA: u8 = 4;
pub const REFUSED: u8 = 5;
pub const UNAVAILABLE: u8 = 7;

/// The bytes, or else the kind of failure.
pub type Answer = Result<Vec<u8>, u8>;

pub struct RawClient {
    server: Child,
    last_id: usize,
}

pub fn number(mut value: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value > 127 {
        bytes.push(value as u8 | 128);
        value >>= 7;
    }
    bytes.push(value as u8);
    bytes
}

pub fn string(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&number(bytes.as_ref().len()), bytes.as_ref()].concat()
}

impl RawClient {
    /// Starts a server on the folder `repo`, and reads its greeting.
    pub fn start(sandbox: &Sandbox, options: &[&str]) -> Self {
        let mut server = sandbox.command(&[&["serve", "repo"], options].concat());
        let mut client = Self { server: server.stdin(Stdio::piped()).spawn().unwrap(), last_id: 0 };
        assert_eq!(client.take(17), b"dedup protocol 1\n");
        client
    }

    pub fn try_open(sandbox: &Sandbox, options: &[&str], path: &str) -> Result<Self, u8> {
        let mut client = Self::start(sandbox, options);
        client.send_raw(b"dedup protocol 1\n");
        client.call(0, &string(path)).map(|_| client)
    }

    pub fn open(sandbox: &Sandbox, options: &[&str]) -> Self {
        Self::try_open(sandbox, options, "/").unwrap()
    }

    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.server.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    pub fn send(&mut self, code: u8, fields: &[u8]) {
        self.last_id += 1;
        let message = [&[code], &number(self.last_id)[..], fields].concat();
        self.send_raw(&[&(message.len() as u32).to_le_bytes(), &message[..]].concat());
    }

    fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.server.stdout.as_mut().unwrap().read_exact(&mut bytes).unwrap();
        bytes
    }

    /// The next answer. Those in parts must not overlap.
    pub fn answer(&mut self) -> Answer {
        let mut bytes = Vec::new();
        loop {
            let len = u32::from_le_bytes(self.take(4).try_into().unwrap());
            let message = self.take(len as usize);
            let rest = &message[2 + message[1..].iter().position(|&byte| byte < 128).unwrap()..];
            match message[0] {
                0 => bytes.extend(rest),
                1 => return Ok([&bytes, rest].concat()),
                2 => return Err(rest[0]),
                code => assert_eq!(code, 3),
            }
        }
    }

    pub fn call(&mut self, code: u8, fields: &[u8]) -> Answer {
        self.send(code, fields);
        self.answer()
    }

    /// The bytes have to follow.
    pub fn begin_write(&mut self, name: &str, size: usize) {
        self.send(WRITE, &[string(name), number(size)].concat());
    }

    pub fn write(&mut self, name: &str, bytes: &[u8]) -> Answer {
        self.begin_write(name, bytes.len());
        self.send_raw(bytes);
        self.answer()
    }

    /// Waits until the server leaves of its own accord.
    pub fn wait(&mut self) {
        let _open_input = self.server.stdin.take();
        self.server.wait().unwrap();
    }

    pub fn close(self) -> Run {
        self.server.wait_with_output().unwrap().into()
    }
}
