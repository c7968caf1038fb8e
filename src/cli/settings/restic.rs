//! Finds a restic repository and its password in the ways that restic does.

use super::environment::variable;
use super::location::{self, RateLimits};
use super::respell::sftp_url;
use super::secret;
use crate::base::{Error, Result};
use crate::storage::Storage;
use crate::text::encoding::decode_saved;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use zeroize::Zeroizing;

/// Starts the names of the `AWS_*` variables that are meant for the source alone.
const PREFIX: &str = "DEDUP_FROM_";

/// Takes restic's spellings of a location, and ours.
pub fn open(typed: &OsStr, rates: RateLimits) -> Result<Arc<dyn Storage>> {
    if let Some(folder) = typed.as_bytes().strip_prefix(b"local:") {
        return location::open(Path::new(".").join(OsStr::from_bytes(folder)).as_os_str(), PREFIX, rates);
    }
    match typed.to_str().and_then(|text| text.split_once(':')) {
        Some(("s3", rest)) if !rest.starts_with("//") => open_s3(rest, rates),
        Some(("sftp", rest)) if !rest.starts_with("//") => {
            location::open(sftp_location(rest)?.as_ref(), PREFIX, rates)
        }
        Some((kind @ ("azure" | "b2" | "gs" | "rest" | "swift"), _)) => Err(Error::Usage(format!(
            "dedup cannot reach restic's '{kind}:' storage itself; name the repository's folder, \
             its S3 address, or rclone:REMOTE:PATH"
        ))),
        _ => location::open(typed, PREFIX, rates),
    }
}

/// `address` is `HOST/BUCKET/PATH`, perhaps after `http://` or `https://`.
fn open_s3(address: &str, rates: RateLimits) -> Result<Arc<dyn Storage>> {
    let (scheme, address) = address.split_once("://").unwrap_or(("https", address));
    let Some((host, path)) = address.split_once('/').filter(|(host, _)| !host.contains('@')) else {
        return Err(Error::Usage("restic's S3 location is s3:HOST/BUCKET/PATH".into()));
    };
    let mut settings = location::s3_settings(PREFIX)?;
    settings.variables.retain(|name, _| !name.starts_with("AWS_ENDPOINT"));
    // Amazon's general address leads to the server of the region that the variables name.
    if host != "s3.amazonaws.com" {
        settings.variables.insert("AWS_ENDPOINT_URL".into(), format!("{scheme}://{host}"));
    }
    if let Some(region) = host.strip_suffix(".amazonaws.com").and_then(|name| name.strip_prefix("s3.")) {
        settings.variables.insert("AWS_REGION".into(), region.trim_start_matches("dualstack.").into());
    }
    location::open_s3(&format!("s3://{}", path.trim_end_matches('/')), &settings, rates)
}

/// `address` is `USER@HOST:PATH`, where a relative path starts in the home directory.
fn sftp_location(address: &str) -> Result<String> {
    let Some((host, path)) = address.split_once(':') else {
        return Err(Error::Usage("restic's SFTP location is sftp:USER@HOST:PATH".into()));
    };
    Ok(sftp_url(host, path))
}

/// As in restic, a command comes before a file, and a file before the password itself.
pub fn password() -> Result<Zeroizing<Vec<u8>>> {
    let saved = if let Some(command) = variable("RESTIC_PASSWORD_COMMAND") {
        secret::run(&command)
    } else if let Some(file) = variable("RESTIC_PASSWORD_FILE") {
        secret::read_file(Path::new(&file))
    } else if let Some(password) = variable("RESTIC_PASSWORD") {
        return Ok(Zeroizing::new(password.into_vec()));
    } else {
        let advice = "restic's password is needed; set RESTIC_PASSWORD, RESTIC_PASSWORD_FILE or RESTIC_PASSWORD_COMMAND";
        return Ok(Zeroizing::new(secret::read_hidden("restic's password: ", advice)?.as_bytes().to_vec()));
    };
    let saved = saved.map_err(|e| Error::Secret(e.to_string()))?;
    // restic takes all lines, less the white space around them.
    let text = decode_saved(&saved);
    Ok(Zeroizing::new(
        str::from_utf8(&text).map_or(text.trim_ascii(), |text| text.trim().as_bytes()).to_vec(),
    ))
}
