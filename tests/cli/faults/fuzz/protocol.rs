//! The messages of `dedup serve`, one by one and as a whole conversation with the server.

use super::engine::{ALLOWANCE, fuzz};
use crate::sandbox::Sandbox;
use dedup::base::Error;
use dedup::storage::protocol::{self, Call, Failure, Reply, Request, ServerTerms};
use dedup::storage::serve::{self, ServeOptions};
use dedup::storage::{Access, Listed};
use std::io::{Cursor, sink};
use std::time::Duration;

fn old_file() -> String {
    format!("data/{}", "a".repeat(40))
}

fn requests() -> Vec<Request> {
    let calls = [
        Call::Open { path: "/".into() },
        Call::Lock { access: Access::Shared },
        Call::List { folder: "data".into() },
        Call::ListFolders { folder: "".into() },
        Call::Read { name: old_file() },
        Call::ReadAt { name: old_file(), offset: 1, len: 2 },
        Call::Write { name: old_file(), size: 3 },
        Call::Write { name: "../outside".into(), size: 3 },
        Call::Remove { name: old_file() },
        Call::RemoveUnfinished,
        Call::Lock { access: Access::Exclusive },
        Call::Confirm { lock: 1 },
        Call::Unlock { lock: 1 },
        Call::FreeSpace,
        Call::Now,
        Call::KeepAlive,
    ];
    (0..).zip(calls).map(|(id, call)| Request { id, call }).collect()
}

#[test]
fn messages() {
    let seeds = Vec::from_iter(requests().iter().map(|request| request.encode()[4..].to_vec()));
    fuzz("request", 20_000, ALLOWANCE, &seeds, |input| {
        let Some(request) = Request::decode(input) else { return false };
        assert_eq!(Request::decode(&request.encode()[4..]), Some(request));
        true
    });
    let listing = protocol::encode_listing(&[Listed { name: "name".into(), size: 1 << 40 }]);
    let failed = Reply::Failed { id: 300, failure: Failure::BadSector, message: b"why" };
    let seeds = [Reply::End { id: 1, bytes: &listing }, failed, Reply::Working];
    fuzz("reply", 20_000, ALLOWANCE, &seeds.map(|reply| reply.encode()[4..].to_vec()), |input| {
        match Reply::decode(input) {
            Some(Reply::End { bytes, .. }) => {
                ServerTerms::decode(bytes).is_some() & protocol::decode_listing(bytes).is_some()
            }
            reply => reply.is_some(),
        }
    });
}

#[test]
fn no_conversation_changes_a_file_behind_an_append_only_server() {
    let sandbox = Sandbox::bare();
    let kept = ["outside".into(), "repo/config".into(), format!("repo/{}", old_file())];
    kept.iter().for_each(|name: &String| _ = sandbox.write(name, "kept"));
    let mut seed = protocol::greeting().into_bytes();
    for request in requests() {
        seed.extend(request.encode());
        if let Call::Write { .. } = request.call {
            seed.extend(b"new");
        }
    }
    let options = ServeOptions {
        directory: sandbox.path("repo"),
        is_append_only: true,
        quota: Some(1 << 20),
        timeout: Duration::from_secs(60),
    };
    fuzz("conversation", 400, ALLOWANCE, &[seed], |input| {
        let outcome = serve::run(options.clone(), Cursor::new(input.to_vec()), sink());
        assert!(!matches!(outcome, Err(Error::Failed(_))), "a thread has panicked");
        assert!(kept.iter().all(|name| sandbox.read(name) == b"kept"));
        assert_eq!(sandbox.files("").len(), sandbox.files("repo").len() + 1);
        outcome.is_ok()
    });
}
