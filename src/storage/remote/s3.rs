//! Storage in a bucket of S3, or of a server that speaks its protocol.

use super::http::{Failure, Transport, causes};
use super::{Attempt, Backend, Entry, Fault, LeaseFiles, Options, Remote};
use crate::base::{Error, IoContext, Result};
use crate::storage::{Listed, Storage};
use bytes::Bytes;
use object_store::aws::{AmazonS3, AmazonS3Builder, Checksum};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, RetryConfig, path::Path};
use std::collections::BTreeSet;
use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A page may be empty, as among many deleted versions, but not this many in one listing.
const MAX_EMPTY_PAGES: usize = 1000;

pub struct Settings {
    /// The `AWS_*` variables.
    pub variables: BTreeMap<String, String>,
    /// Whether the machine's metadata service may be asked for credentials.
    pub instance_credentials: bool,
}

impl Settings {
    fn first(&self, names: &[&str]) -> Option<&str> {
        names.iter().find_map(|name| self.variables.get(*name)).map(String::as_str)
    }

    /// Without keys, `object_store` would turn to a cloud metadata address by itself.
    fn check_credentials(&self) -> Result<()> {
        let why = match ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| self.first(&[name])) {
            [Some(_), Some(_)] => return Ok(()),
            [None, None] if self.instance_credentials => return Ok(()),
            [Some(_), None] => "AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not",
            [None, Some(_)] => "AWS_SECRET_ACCESS_KEY is set, but AWS_ACCESS_KEY_ID is not",
            [None, None] => {
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or DEDUP_S3_INSTANCE_CREDENTIALS=1 \
                 to use the role of this machine"
            }
        };
        Err(Error::Refused(format!("no credentials for S3: {why}")))
    }

    /// `object_store` panics on a value that does not fit a header or a URL.
    fn check_values(&self) -> Result<()> {
        for (name, value) in &self.variables {
            let is_valid = match name.as_str() {
                "AWS_REGION" | "AWS_DEFAULT_REGION" => is_name(value),
                "AWS_ACCESS_KEY_ID" | "AWS_SESSION_TOKEN" | "AWS_TOKEN" => !value.contains(char::is_control),
                _ => true,
            };
            if !is_valid {
                return Err(Error::Usage(format!("{name} holds a character that it cannot have")));
            }
        }
        Ok(())
    }

    fn endpoint(&self) -> Result<Option<reqwest::Url>> {
        let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        let Some(text) = self.first(&names) else { return Ok(None) };
        let is_plain = |url: &reqwest::Url| {
            let is_safe = |c: char| c.is_ascii_alphanumeric() || "-._~:/[]".contains(c);
            matches!(url.scheme(), "http" | "https") && url.as_str().chars().all(is_safe)
        };
        let advice = "AWS_ENDPOINT_URL must look like https://HOST or http://HOST:PORT";
        text.parse().ok().filter(is_plain).map(Some).ok_or_else(|| Error::Usage(advice.into()))
    }

    fn client(&self, endpoint: Option<&reqwest::Url>) -> Result<reqwest::Client> {
        let needs_tls = self.instance_credentials || endpoint.is_none_or(|url| url.scheme() == "https");
        // No proxy can reach this machine's loopback.
        let is_loopback =
            matches!(endpoint.and_then(|url| url.host_str()), Some("localhost" | "127.0.0.1" | "[::1]"));
        let unusable = |e: reqwest::Error| {
            let cause = causes(&e).last().map(ToString::to_string).unwrap_or_default();
            Error::unavailable(format!("cannot set up TLS: {cause}"))
        };
        let builder = reqwest::Client::builder()
            .user_agent(concat!("dedup/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .http1_only();
        let builder = if is_loopback { builder.no_proxy() } else { builder };
        let builder = match self.first(&["AWS_CA_BUNDLE"]) {
            Some(path) => {
                let bundle = std::fs::read(path).during("read", path)?;
                builder.tls_certs_only(reqwest::Certificate::from_pem_bundle(&bundle).map_err(unusable)?)
            }
            None if needs_tls => builder,
            None => builder.tls_certs_only([]),
        };
        builder.build().map_err(unusable)
    }
}

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

/// Opens `s3://BUCKET/PREFIX`. Makes no request.
pub fn open(location: &str, settings: &Settings, options: Options) -> Result<Arc<dyn Storage>> {
    let rest = location.strip_prefix("s3://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let Some(prefix) = Path::parse(prefix).ok().filter(|_| is_name(bucket)) else {
        let advice = "an S3 location is s3://BUCKET/PREFIX, with no empty, . or .. part; \
                      a server's address goes in AWS_ENDPOINT_URL";
        return Err(Error::Usage(advice.into()));
    };
    settings.check_credentials()?;
    settings.check_values()?;
    let endpoint = settings.endpoint()?;
    let mut builder = AmazonS3Builder::new();
    for (name, value) in &settings.variables {
        if let Ok(key) = name.to_ascii_lowercase().parse() {
            builder = builder.with_config(key, value);
        }
    }
    if let Some(region) = settings.first(&["AWS_REGION", "AWS_DEFAULT_REGION"]) {
        builder = builder.with_region(region);
    }
    if let Some(url) = &endpoint {
        let url = url.as_str().trim_end_matches('/');
        builder = builder.with_config(object_store::aws::AmazonS3ConfigKey::S3Endpoint, url);
    }
    let builder = builder
        .with_bucket_name(bucket)
        .with_disable_bulk_delete(true)
        .with_retry(RetryConfig { max_retries: 0, ..Default::default() })
        .with_http_connector(Transport::new(settings.client(endpoint.as_ref())?, options.clone()));
    let invalid = |e| Error::Usage(format!("the AWS_* variables are not valid: {e}"));
    let s3 = S3 {
        client: builder.clone().build().map_err(invalid)?,
        checksumming_client: builder.with_checksum_algorithm(Checksum::SHA256).build().map_err(invalid)?,
        needs_checksums: AtomicBool::new(false),
        prefix,
        has_bucket: AtomicBool::new(false),
    };
    Remote::open(s3, location, options)
}

struct S3 {
    client: AmazonS3,
    /// A bucket with Object Lock refuses a write without a checksum, and some servers refuse one with it.
    checksumming_client: AmazonS3,
    needs_checksums: AtomicBool,
    prefix: Path,
    /// Some request has succeeded, so the bucket is not one that the first write will create.
    has_bucket: AtomicBool,
}

fn failure(error: &object_store::Error) -> Option<&Failure> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

fn has_code(error: &object_store::Error, wanted: &str) -> bool {
    matches!(failure(error), Some(Failure::Status { code, .. }) if code == wanted)
}

fn is_bad_request(error: &object_store::Error) -> bool {
    matches!(failure(error), Some(Failure::Status { status, .. }) if status.as_u16() == 400)
}

impl From<object_store::Error> for Fault {
    fn from(error: object_store::Error) -> Self {
        let Some(failure) = failure(&error) else { return Self::Passing(error.to_string()) };
        let (status, code, region) = match failure {
            Failure::Status { status, code, region, .. } => (status, code, region),
            Failure::NoRanges => return Self::Refused(failure.to_string()),
            Failure::Broken(why) => return Self::Passing(why.clone()),
        };
        match (status.as_u16(), code.as_str()) {
            (416, _) => Self::Short,
            (408 | 409 | 429 | 500 | 502..=504 | 520.., _) => Self::Passing(failure.to_string()),
            (400, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
                Self::Passing(failure.to_string())
            }
            (301 | 307, _) | (_, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException") => {
                Self::Refused(match region {
                    Some(region) => {
                        format!("{failure}; the bucket is in {region:.80}, so set AWS_REGION={region:.80}")
                    }
                    None => format!("{failure}; check AWS_REGION"),
                })
            }
            _ => Self::Refused(failure.to_string()),
        }
    }
}

impl S3 {
    fn key(&self, name: &str) -> Path {
        name.split('/')
            .filter(|part| !part.is_empty())
            .fold(self.prefix.clone(), |path, part| path.join(part))
    }

    fn lacks_bucket(&self, error: &object_store::Error) -> bool {
        has_code(error, "NoSuchBucket") && !self.has_bucket.load(Relaxed)
    }
}

/// What is directly in a folder.
#[derive(Default)]
struct Contents {
    files: Vec<Entry>,
    folders: BTreeSet<String>,
}

impl S3 {
    async fn contents(&self, folder: &str) -> Attempt<Contents> {
        let mut folders = BTreeSet::new();
        let folder = self.key(folder);
        let prefix = if folder.as_ref().is_empty() { String::new() } else { format!("{folder}/") };
        let (mut entries, mut tokens, mut page_token, mut empty_pages) =
            (Vec::new(), HashSet::new(), None, 0);
        let looping = || Fault::Passing("the server's listing repeats itself".into());
        loop {
            let options =
                PaginatedListOptions { delimiter: Some("/".into()), page_token, ..Default::default() };
            let page = match self.client.list_paginated(Some(&prefix), options).await {
                Err(e) if self.lacks_bucket(&e) => return Ok(Contents::default()),
                page => page?,
            };
            self.has_bucket.store(true, Relaxed);
            let known = folders.len();
            let names =
                page.result.common_prefixes.iter().filter_map(|path| path.as_ref().strip_prefix(&prefix));
            folders.extend(names.map(String::from));
            empty_pages += usize::from(page.result.objects.is_empty() && folders.len() == known);
            // Some tools mark a folder with an object of its own name, which is not in it.
            entries.extend(page.result.objects.iter().filter_map(|object| {
                let name = object.location.as_ref().strip_prefix(&prefix)?.into();
                let modified = Some(object.last_modified.timestamp());
                Some(Entry { file: Listed { name, size: object.size }, modified })
            }));
            page_token = page.page_token.filter(|token| !token.is_empty());
            let Some(token) = &page_token else { break };
            if !tokens.insert(token.clone()) || empty_pages > MAX_EMPTY_PAGES {
                return Err(looping());
            }
            // New tokens may lead to old pages without end.
            if tokens.len().is_power_of_two() && has_repeats(&mut entries) {
                return Err(looping());
            }
        }
        if has_repeats(&mut entries) { Err(looping()) } else { Ok(Contents { files: entries, folders }) }
    }
}

impl LeaseFiles for S3 {
    async fn list(&self, folder: &str) -> Attempt<Vec<Entry>> {
        Ok(self.contents(folder).await?.files)
    }

    async fn touch(&self, name: &str) -> Attempt<()> {
        self.write(name, &[]).await
    }

    async fn remove(&self, name: &str) -> Attempt<()> {
        match self.client.delete(&self.key(name)).await {
            Err(e) if !has_code(&e, "NoSuchKey") && !self.lacks_bucket(&e) => Err(e.into()),
            _ => Ok(()),
        }
    }
}

impl Backend for S3 {
    async fn list_folders(&self, folder: &str) -> Attempt<Vec<String>> {
        Ok(self.contents(folder).await?.folders.into_iter().collect())
    }

    async fn read(&self, name: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        let options = GetOptions { range: range.clone().map(Into::into), ..Default::default() };
        let object = match self.client.get_opts(&self.key(name), options).await {
            Err(e) if has_code(&e, "NoSuchKey") || self.lacks_bucket(&e) => return Err(Fault::Missing),
            object => object?,
        };
        self.has_bucket.store(true, Relaxed);
        if range.is_some_and(|range| range.end > object.meta.size) {
            return Err(Fault::Short);
        }
        let len = object.range.end - object.range.start;
        let bytes = Some(object.bytes().await?).filter(|bytes| bytes.len() as u64 == len);
        bytes.ok_or_else(|| Fault::Passing("the server's answer is cut short".into()))
    }

    async fn write(&self, name: &str, bytes: &[u8]) -> Attempt<()> {
        let (key, bytes) = (self.key(name), Bytes::copy_from_slice(bytes));
        if self.needs_checksums.load(Relaxed) {
            self.checksumming_client.put(&key, bytes.into()).await?;
            return Ok(());
        }
        let Err(error) = self.client.put(&key, bytes.clone().into()).await else { return Ok(()) };
        // Servers have different codes for the lack of a checksum, so any lasting 400 gets a try with one.
        let may_need_checksum = is_bad_request(&error);
        match Fault::from(error) {
            Fault::Refused(_) if may_need_checksum => {}
            fault => return Err(fault),
        }
        self.checksumming_client.put(&key, bytes.into()).await?;
        self.needs_checksums.store(true, Relaxed);
        Ok(())
    }
}

fn has_repeats(entries: &mut [Entry]) -> bool {
    entries.sort_by(|a, b| a.file.cmp(&b.file));
    entries.windows(2).any(|pair| pair[0].file.name == pair[1].file.name)
}
