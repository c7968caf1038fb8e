//! Migration overwrites two files, which hardly anything else asks of a server.

use super::bucket::Bucket;
use super::{machine, s3_machine, sftp};
use crate::migrate::migrates_and_stays_usable;
use crate::sandbox::skip;
use std::sync::Arc;

#[test]
fn a_repository_on_s3_migrates() {
    let bucket = Arc::new(Bucket::default());
    let proxy = bucket.serve();
    let sandbox = s3_machine(&proxy, "s3://bucket/repo");
    sandbox.ok(&["init", "--format", "1"]);
    migrates_and_stays_usable(&sandbox);
}

#[test]
fn a_repository_on_sftp_migrates() {
    if sftp::server().is_none() {
        return skip("sftp-server is not installed");
    }
    let mut sandbox = machine("");
    sandbox.set("DEDUP_REPO", format!("sftp://me@host{}", sandbox.stored("repo")));
    sftp::replace_ssh(&mut sandbox, "exec $server");
    sandbox.ok(&["init", "--format", "1"]);
    migrates_and_stays_usable(&sandbox);
}
