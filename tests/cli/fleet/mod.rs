//! What many machines need of `run` and `status`: hooks, copies, checks in turn, and monitoring.

mod guide;
mod hooks;
mod monitoring;
mod night;
mod status;

use crate::sandbox::{Run, Sandbox, skip};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

/// With a file in `src`, and a configuration file in the sandbox's own folder.
fn configured(text: &str) -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.write("src/file", "content");
    sandbox.set("DEDUP_CONFIG", sandbox.write("job.toml", text));
    sandbox
}

fn text_of(sandbox: &Sandbox, name: &str) -> String {
    String::from_utf8(sandbox.read(name)).unwrap()
}

fn wait_until(is_so: impl Fn() -> bool) {
    for _ in 0..6000 {
        if is_so() {
            return;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    panic!("it never happened");
}

/// A monitor on loopback, which answers every request with one status.
struct PingServer {
    address: String,
    paths: Receiver<String>,
}

impl PingServer {
    fn start(status: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("http://{}", listener.local_addr().unwrap());
        let (sender, paths) = channel();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let Some(request) = head.first() else { continue };
                let _ = sender.send(request.split(' ').nth(1).unwrap().to_string());
                let _ =
                    write!(stream, "HTTP/1.1 {status} X\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
            }
        });
        Self { address, paths }
    }

    /// What was asked for since the last call.
    fn heard(&self) -> Vec<String> {
        self.paths.try_iter().collect()
    }
}

/// Has Prometheus's own tool parse and lint the text.
#[track_caller]
fn assert_valid_metrics(text: &str) {
    let mut command = Command::new("promtool");
    command.args(["check", "metrics"]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = match command.spawn() {
        Err(e) if e.kind() == ErrorKind::NotFound => return skip("this machine has no promtool"),
        child => child.unwrap(),
    };
    child.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
    Run::from(child.wait_with_output().unwrap()).exits(0);
}

#[track_caller]
fn metric(text: &str, series: &str) -> f64 {
    let values: Vec<_> =
        text.lines().filter_map(|line| line.strip_prefix(series)?.strip_prefix(' ')).collect();
    assert_eq!(values.len(), 1, "{series} in {text}");
    values[0].parse().unwrap()
}
