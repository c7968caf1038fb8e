//! The target for the protocol of `dedup serve`: single messages, and all that a client sends in one conversation.

use dedup::base::Error;
use dedup::storage::protocol::{self, Reply, Request, ServerTerms};
use dedup::storage::serve::{self, ServeOptions};
use std::fs;
use std::io::{Cursor, sink};
use std::time::Duration;

pub fn protocol(input: &[u8]) {
    if input.starts_with(protocol::GREETING.as_bytes()) {
        return conversation(input);
    }
    if let Some(request) = Request::decode(input) {
        assert_eq!(Request::decode(&request.encode()[4..]), Some(request));
    }
    if let Some(Reply::End { bytes, .. }) = Reply::decode(input) {
        ServerTerms::decode(bytes);
        protocol::decode_listing(bytes);
    }
}

/// Nothing outside the server's directory may change, and behind `--append-only` no file inside it either.
fn conversation(input: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let directory = folder.path().join("repo");
    let outside = folder.path().join("outside");
    let inside = [directory.join("config"), directory.join("data").join("a".repeat(40))];
    fs::create_dir_all(directory.join("data")).unwrap();
    for path in inside.iter().chain([&outside]) {
        fs::write(path, "kept").unwrap();
    }

    let is_append_only = !input.len().is_multiple_of(4);
    let options =
        ServeOptions { directory, is_append_only, quota: Some(1 << 20), timeout: Duration::from_secs(3600) };
    let outcome = serve::run(options, Cursor::new(input.to_vec()), sink());
    assert!(!matches!(outcome, Err(Error::Failed(_))), "the server broke down");

    assert_eq!(fs::read(outside).unwrap(), b"kept");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    if is_append_only {
        assert!(inside.iter().all(|path| fs::read(path).unwrap() == b"kept"));
    }
}
