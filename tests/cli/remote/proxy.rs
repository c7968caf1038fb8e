//! An HTTP server on loopback that passes requests on, notes them, and spoils those that a test picks.

use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

/// A request or a response.
#[derive(Clone, Default)]
pub struct Message {
    pub line: String,
    /// Names are in lower case.
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn response(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { line: format!("HTTP/1.1 {status} Status"), body: body.into(), ..Self::default() }
    }

    pub fn error(status: u16, code: &str) -> Self {
        Self::response(status, format!("<Error><Code>{code}</Code><Message>So it is.</Message></Error>"))
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    /// Whether a request has this method, and `part` in its target.
    pub fn is(&self, method: &str, part: &str) -> bool {
        self.line.starts_with(method) && self.line.replace("%2F", "/").contains(part)
    }

    /// Without a stated length, a request has no body and a response runs to the end.
    fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut lines = input.lines();
        let line = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
        let mut message = Self { line, ..Self::default() };
        while let Some((name, value)) = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??.split_once(':') {
            message.headers.insert(name.to_lowercase(), value.trim().into());
        }
        match message.headers.remove("content-length") {
            Some(len) => {
                message.body = vec![0; len.parse().unwrap()];
                input.read_exact(&mut message.body)?;
            }
            None if message.line.starts_with("HTTP") => _ = input.read_to_end(&mut message.body)?,
            None => {}
        }
        Ok(message)
    }

    fn encode(&self, line: &str) -> Vec<u8> {
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        [format!("{line}\r\n{headers}content-length: {}\r\n\r\n", self.body.len()).as_bytes(), &self.body]
            .concat()
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Act {
    Pass,
    /// Closes the connection without passing the request on.
    Drop,
    /// Passes the request on, and closes the connection without an answer.
    DropAnswer,
    Stall,
    /// Sends all but the last byte of the answer, and closes the connection.
    Truncate,
    /// Sends all but the last byte of the answer, and then nothing.
    StallMidway,
    Answer(u16, &'static str),
    /// Changes the text of the answer.
    Edit(fn(&str) -> String),
}

type Rule = Arc<dyn Fn(&Message) -> Act + Send + Sync>;

struct Shared {
    upstream: Box<dyn Fn(&Message) -> Message + Send + Sync>,
    rule: Mutex<Rule>,
    /// The first line of each request, and the size of both bodies.
    seen: Mutex<Vec<(String, usize)>>,
}

pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn new(upstream: impl Fn(&Message) -> Message + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule: Rule = Arc::new(|_| Act::Pass);
        let shared =
            Arc::new(Shared { upstream: Box::new(upstream), rule: rule.into(), seen: Mutex::default() });
        let (address, weak) = (listener.local_addr().unwrap(), Arc::downgrade(&shared));
        std::thread::spawn(move || {
            while let Some(((stream, _), shared)) = listener.accept().ok().zip(weak.upgrade()) {
                std::thread::spawn(move || shared.serve(stream));
            }
        });
        Self { address, shared }
    }

    /// In front of a real server on loopback.
    pub fn to(port: u16) -> Self {
        Self::new(move |request| {
            let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
            // The older protocol has no chunked answers.
            stream.write_all(&request.encode(&request.line.replace("HTTP/1.1", "HTTP/1.0"))).unwrap();
            Message::read(&mut BufReader::new(stream)).unwrap()
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn follow(&self, rule: impl Fn(&Message) -> Act + Send + Sync + 'static) {
        *self.shared.rule.lock() = Arc::new(rule);
    }

    pub fn spoil(&self, method: &'static str, part: &'static str, act: Act) {
        self.follow(move |request| if request.is(method, part) { act } else { Act::Pass });
    }

    pub fn mend(&self) {
        self.follow(|_| Act::Pass);
    }

    /// The requests that are made during `work`, each with the bytes that it moved.
    pub fn watch<T>(&self, work: impl FnOnce() -> T) -> Vec<(String, usize)> {
        self.shared.seen.lock().clear();
        work();
        std::mem::take(&mut self.shared.seen.lock())
    }
}

impl Shared {
    fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut input = BufReader::new(stream.try_clone()?);
        loop {
            let request = Message::read(&mut input)?;
            let rule = self.rule.lock().clone();
            let act = rule(&request);
            let mut response = match act {
                Act::Drop | Act::Stall => Message::default(),
                Act::Answer(status, code) => Message::error(status, code),
                _ => (self.upstream)(&request),
            };
            if let Act::Edit(edit) = act {
                response.body = edit(str::from_utf8(&response.body).unwrap()).into();
            }
            self.seen.lock().push((request.line, request.body.len() + response.body.len()));
            let bytes = response.encode(&response.line);
            match act {
                Act::Drop | Act::DropAnswer => return Ok(()),
                Act::Truncate => return stream.write_all(&bytes[..bytes.len() - 1]),
                Act::StallMidway => stream.write_all(&bytes[..bytes.len() - 1])?,
                Act::Stall => {}
                _ => stream.write_all(&bytes)?,
            }
        }
    }
}
