//! Recognises a location in another tool's spelling, and says how to give it to dedup.

use crate::base::{Error, Result};
use crate::format::config;
use crate::text::escape::Escaped;
use std::path::Path;

pub const S3_FORM: &str = "s3://BUCKET/PREFIX";
pub const SFTP_FORM: &str = "sftp://USER@HOST:PORT/PATH";
pub const SSH_FORM: &str = "ssh://USER@HOST:PORT/PATH";
pub const RCLONE_FORM: &str = "rclone:REMOTE:PATH";

pub fn holds_repository(folder: &Path) -> bool {
    config::NAMES.iter().any(|name| folder.join(name).exists())
}

/// Fails for `WORD:REST`, which is how other tools name a remote place. As a folder, it would put the
/// backup on the very disk that it is meant to outlive.
pub fn check_is_folder(path: &Path) -> Result<()> {
    let text = path.to_string_lossy();
    let Some((word, rest)) = text.split_once(':') else { return Ok(()) };
    if word.contains('/') || holds_repository(path) {
        return Ok(());
    }
    Err(Error::Usage(format!(
        "a location that starts with '{}:' is not a kind of storage that dedup knows; {}; \
         for a folder of that name, put ./ in front",
        Escaped(word.as_bytes()),
        Escaped(spelling(word, rest).as_bytes())
    )))
}

/// How to say to dedup what `WORD:REST` says to restic, borg, rclone or scp.
fn spelling(word: &str, rest: &str) -> String {
    let bucket = rest.replacen(":/", "/", 1).replacen(':', "/", 1);
    let through_s3 = |service| format!("use s3://{bucket}, with {service}'s S3 address in AWS_ENDPOINT_URL");
    match (word, rest.split_once(':')) {
        ("sftp", Some((host, path))) if !path.contains('@') => sftp_spelling(host, path),
        ("ssh", _) => format!("use {SSH_FORM} for `dedup serve`, or {SFTP_FORM}"),
        ("s3", _) => format!("use {S3_FORM}, with any server's address in AWS_ENDPOINT_URL"),
        // What stands before an @ may be a password, and is not repeated.
        _ if rest.contains('@') => format!("use {S3_FORM} or {SFTP_FORM}"),
        ("b2", _) => through_s3("Backblaze"),
        ("gs", _) => through_s3("Google"),
        ("local", _) => format!("use {rest} alone"),
        ("azure" | "swift", _) => format!("use {RCLONE_FORM}"),
        ("" | "rest" | "sftp", _) => format!("use {S3_FORM} or {SFTP_FORM}"),
        (host, _) => sftp_spelling(host, rest),
    }
}

fn sftp_spelling(host: &str, path: &str) -> String {
    format!("for SFTP, use {}", sftp_url(host, path))
}

/// The location for scp's `HOST:PATH`, where a relative path starts in the home directory.
pub fn sftp_url(host: &str, path: &str) -> String {
    let home = if path.starts_with('/') { "" } else { "/~/" };
    format!("sftp://{host}{home}{}", path.trim_start_matches("~/"))
}
