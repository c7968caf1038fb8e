//! Storage in a bucket of S3, or of a server that speaks its protocol.

mod backlog;
mod failure;
mod http;
mod settings;

pub use settings::S3Settings;

use super::{Attempt, AttemptError, Backend, DatedFile, LeaseFiles, Options, Remote};
use crate::base::{Error, Result};
use crate::storage::{Listed, Storage};
use bytes::Bytes;
use failure::{has_code, is_bad_request};
use http::Transport;
use object_store::aws::{AmazonS3, AmazonS3Builder, Checksum};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::{GetOptions, ListResult, ObjectStore, ObjectStoreExt, RetryConfig, path::Path};
use settings::is_name;
use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A page may be empty, as among many deleted versions, but not this many in one listing.
const MAX_EMPTY_PAGES: usize = 1000;

/// Opens `s3://BUCKET/PREFIX`. Makes no request.
pub fn open(location: &str, settings: &S3Settings, options: Options) -> Result<Arc<dyn Storage>> {
    let rest = location.strip_prefix("s3://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let (true, Ok(prefix)) = (is_name(bucket), Path::parse(prefix)) else {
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
    let s3 = S3Backend {
        client: builder.clone().build().map_err(invalid)?,
        checksumming_client: builder.with_checksum_algorithm(Checksum::SHA256).build().map_err(invalid)?,
        needs_checksums: AtomicBool::new(false),
        prefix,
        has_bucket: AtomicBool::new(false),
    };
    Remote::open(s3, location, options)
}

struct S3Backend {
    client: AmazonS3,
    /// A bucket with Object Lock refuses a write without a checksum, and some servers refuse one with it.
    checksumming_client: AmazonS3,
    needs_checksums: AtomicBool,
    prefix: Path,
    /// Some request has succeeded, so the bucket is not one that the first write will create.
    has_bucket: AtomicBool,
}

impl S3Backend {
    fn key(&self, name: &str) -> Path {
        let mut key = self.prefix.clone();
        for part in name.split('/').filter(|part| !part.is_empty()) {
            key = key.join(part);
        }
        key
    }

    fn lacks_bucket(&self, error: &object_store::Error) -> bool {
        has_code(error, "NoSuchBucket") && !self.has_bucket.load(Relaxed)
    }

    /// A listing that goes round in circles is a failure, and never a short answer.
    async fn contents(&self, folder: &str) -> Attempt<FolderListing> {
        let folder = self.key(folder);
        let prefix = if folder.as_ref().is_empty() { String::new() } else { format!("{folder}/") };
        let mut contents = FolderListing::default();
        let mut seen_tokens = HashSet::new();
        let mut page_token = None;
        let mut empty_pages = 0;
        loop {
            let options =
                PaginatedListOptions { delimiter: Some("/".into()), page_token, ..Default::default() };
            let page = match self.client.list_paginated(Some(&prefix), options).await {
                Err(e) if self.lacks_bucket(&e) => return Ok(FolderListing::default()),
                page => page?,
            };
            self.has_bucket.store(true, Relaxed);
            let known_folders = contents.folders.len();
            contents.add(&page.result, &prefix);
            if page.result.objects.is_empty() && contents.folders.len() == known_folders {
                empty_pages += 1;
            }
            page_token = page.page_token.filter(|token| !token.is_empty());
            let Some(token) = &page_token else { break };
            if !seen_tokens.insert(token.clone()) || empty_pages > MAX_EMPTY_PAGES {
                return Err(repeating());
            }
            // New tokens may lead to old pages without end.
            if seen_tokens.len().is_power_of_two() && has_repeats(&mut contents.files) {
                return Err(repeating());
            }
        }
        if has_repeats(&mut contents.files) { Err(repeating()) } else { Ok(contents) }
    }
}

/// What is directly in a folder.
#[derive(Default)]
struct FolderListing {
    files: Vec<DatedFile>,
    folders: BTreeSet<String>,
}

impl FolderListing {
    /// Adds one page of the listing of the keys that start with `prefix`.
    fn add(&mut self, page: &ListResult, prefix: &str) {
        for path in &page.common_prefixes {
            if let Some(name) = path.as_ref().strip_prefix(prefix) {
                self.folders.insert(name.into());
            }
        }
        for object in &page.objects {
            // Some tools mark a folder with an object of its own name, which is not in it.
            if let Some(name) = object.location.as_ref().strip_prefix(prefix) {
                let file = Listed { name: name.into(), size: object.size };
                self.files.push(DatedFile { file, modified: Some(object.last_modified.timestamp()) });
            }
        }
    }
}

fn repeating() -> AttemptError {
    AttemptError::Passing("the server's listing repeats itself".into())
}

impl LeaseFiles for S3Backend {
    async fn list(&self, folder: &str) -> Attempt<Vec<DatedFile>> {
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

impl Backend for S3Backend {
    async fn list_folders(&self, folder: &str) -> Attempt<Vec<String>> {
        Ok(self.contents(folder).await?.folders.into_iter().collect())
    }

    async fn read(&self, name: &str, range: Option<Range<u64>>) -> Attempt<Bytes> {
        let options = GetOptions { range: range.clone().map(Into::into), ..Default::default() };
        let object = match self.client.get_opts(&self.key(name), options).await {
            Err(e) if has_code(&e, "NoSuchKey") || self.lacks_bucket(&e) => {
                return Err(AttemptError::Missing);
            }
            object => object?,
        };
        self.has_bucket.store(true, Relaxed);
        if range.is_some_and(|range| range.end > object.meta.size) {
            return Err(AttemptError::Short);
        }
        let len = object.range.end - object.range.start;
        let bytes = object.bytes().await?;
        if bytes.len() as u64 != len {
            return Err(AttemptError::Passing("the server's answer is cut short".into()));
        }
        Ok(bytes)
    }

    async fn write(&self, name: &str, bytes: &[u8]) -> Attempt<()> {
        let key = self.key(name);
        let bytes = Bytes::copy_from_slice(bytes);
        if self.needs_checksums.load(Relaxed) {
            self.checksumming_client.put(&key, bytes.into()).await?;
            return Ok(());
        }
        let Err(error) = self.client.put(&key, bytes.clone().into()).await else { return Ok(()) };
        // Servers have different codes for the lack of a checksum, so any lasting 400 gets a try with one.
        let may_need_checksum = is_bad_request(&error);
        match AttemptError::from(error) {
            AttemptError::Refused(_) if may_need_checksum => {}
            error => return Err(error),
        }
        self.checksumming_client.put(&key, bytes.into()).await?;
        self.needs_checksums.store(true, Relaxed);
        Ok(())
    }
}

fn has_repeats(entries: &mut [DatedFile]) -> bool {
    entries.sort_by(|a, b| a.file.cmp(&b.file));
    entries.windows(2).any(|pair| pair[0].file.name == pair[1].file.name)
}
