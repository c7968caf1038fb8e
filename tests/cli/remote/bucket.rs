//! As much of S3 as dedup uses, in memory, with a clock that a test can set. It checks no signature.

use super::proxy::{Message, Proxy};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

const PAGE: usize = 1000;

#[derive(Default)]
pub struct Bucket {
    /// By key: the bytes, and the time of writing.
    pub objects: Mutex<BTreeMap<String, (Vec<u8>, i64)>>,
    /// How many seconds this server's clock is ahead.
    skew: AtomicI64,
}

impl Bucket {
    pub fn serve(self: &Arc<Self>) -> Proxy {
        let bucket = self.clone();
        Proxy::new(move |request| bucket.answer(request))
    }

    pub fn shift_clock(&self, seconds: i64) {
        self.skew.fetch_add(seconds, Relaxed);
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        let now = jiff::Timestamp::now().as_second() + self.skew.load(Relaxed);
        self.objects.lock().insert(key.into(), (bytes.into(), now));
    }

    pub fn keys(&self, prefix: &str) -> Vec<String> {
        self.objects.lock().keys().filter(|key| key.starts_with(prefix)).cloned().collect()
    }

    pub fn answer(&self, request: &Message) -> Message {
        let [method, target, _] = request.line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("a bad request")
        };
        let url = reqwest::Url::parse(&format!("http://127.0.0.1{target}")).unwrap();
        let Some(key) = url.path().strip_prefix("/bucket") else {
            return Message::error(404, "NoSuchBucket");
        };
        match (method, key.trim_start_matches('/')) {
            ("GET", "") => self.list(&url.query_pairs().into_owned().collect()),
            ("GET", key) => self.get(key, request.headers.get("range")),
            ("PUT", key) => {
                self.put(key, &request.body);
                Message::response(200, "").with("etag", "\"0\"")
            }
            ("DELETE", key) => {
                self.objects.lock().remove(key);
                Message::response(204, "")
            }
            _ => Message::error(501, "NotImplemented"),
        }
    }

    fn get(&self, key: &str, range: Option<&String>) -> Message {
        let objects = self.objects.lock();
        let Some((bytes, _)) = objects.get(key) else { return Message::error(404, "NoSuchKey") };
        let Some((first, last)) = range.and_then(|range| range.strip_prefix("bytes=")?.split_once('-'))
        else {
            return Message::response(200, &bytes[..]);
        };
        let (start, end) = (first.parse().unwrap(), bytes.len().min(last.parse::<usize>().unwrap() + 1));
        if start >= end {
            return Message::error(416, "InvalidRange");
        }
        let stated = format!("bytes {start}-{}/{}", end - 1, bytes.len());
        Message::response(206, &bytes[start..end]).with("content-range", stated)
    }

    fn list(&self, query: &BTreeMap<String, String>) -> Message {
        let (objects, prefix) = (self.objects.lock(), &query["prefix"]);
        let after = query.get("continuation-token").cloned().unwrap_or_default();
        // Files by their keys, and folders by the start of theirs, up to the slash.
        let mut found = BTreeMap::new();
        for (key, object) in objects.iter().filter(|(key, _)| key.starts_with(prefix)) {
            match key[prefix.len()..].find('/') {
                Some(slash) => found.insert(&key[..=prefix.len() + slash], None),
                None => found.insert(key, Some(object)),
            };
        }
        let found: Vec<_> = found.into_iter().filter(|(key, _)| **key > *after).collect();
        let mut xml = format!("<ListBucketResult><IsTruncated>{}</IsTruncated>", found.len() > PAGE);
        if found.len() > PAGE {
            xml += &format!("<NextContinuationToken>{}</NextContinuationToken>", found[PAGE - 1].0);
        }
        let (files, folders): (Vec<_>, Vec<_>) =
            found.into_iter().take(PAGE).partition(|(_, object)| object.is_some());
        for (key, object) in files {
            let (bytes, time) = object.unwrap();
            let (size, time) = (bytes.len(), jiff::Timestamp::from_second(*time).unwrap());
            xml += &format!(
                "<Contents><Key>{key}</Key><Size>{size}</Size><LastModified>{time}</LastModified></Contents>"
            );
        }
        for (key, _) in folders {
            xml += &format!("<CommonPrefixes><Prefix>{key}</Prefix></CommonPrefixes>");
        }
        Message::response(200, xml + "</ListBucketResult>")
    }
}
