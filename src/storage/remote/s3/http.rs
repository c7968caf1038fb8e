//! The transport under `object_store`, for what that crate does not offer: rate limits, a timeout
//! on silence, the server's own error code, a check that a page of a listing is whole, and ranges
//! from servers that answer them with the wrong status.

use super::backlog;
use super::failure::{HttpFailure, check_page, refusal};
use crate::storage::remote::Options;
use crate::storage::remote::idle::IdleTimer;
use bytes::Bytes;
use futures_util::{StreamExt, future, future::BoxFuture, stream};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};
use reqwest::StatusCode;
use reqwest::header::{CONTENT_RANGE, RANGE};
use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

/// An upload is paced, and shows its progress, in steps of this size.
const STEP: usize = 32 << 10;
/// No upload is taken to move fewer bytes a second than this.
const SLOWEST_RATE: usize = 4 << 10;
/// No file of a repository comes near this size.
const MAX_BODY: usize = 1 << 30;

#[derive(Clone)]
pub(super) struct Transport {
    client: reqwest::Client,
    options: Options,
    /// The timeout of an upload is multiplied by this, which doubles whenever one has run out. A slow
    /// upload looks silent while it drains from a buffer that is out of sight, such as a proxy's.
    patience: Arc<AtomicU32>,
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Transport")
    }
}

impl Transport {
    pub fn new(client: reqwest::Client, options: Options) -> Self {
        Self { client, options, patience: Arc::new(AtomicU32::new(1)) }
    }

    /// Runs an exchange until it ends, or has shown no sign of life for too long.
    async fn watched(&self, request: HttpRequest) -> Result<HttpResponse, HttpFailure> {
        let idle = IdleTimer::new();
        let len = request.body().content_length();
        let usual = self.options.timeout;
        let exchange = self.exchange(request, &idle);
        if len <= STEP {
            return idle.watch(usual, exchange).await.map_err(HttpFailure::Broken)?;
        }
        let patience = self.patience.load(Relaxed);
        let longest = usual + Duration::from_secs((len / SLOWEST_RATE) as u64);
        let upload = pin!(idle.watch(usual.saturating_mul(patience).min(longest), exchange));
        let (outcome, _) =
            future::select(upload, pin!(backlog::follow(&idle, usual / 4))).await.factor_first();
        outcome.map_err(|silence| {
            self.patience.fetch_max(patience.saturating_mul(2), Relaxed);
            HttpFailure::Broken(silence)
        })?
    }

    /// A body that keeps to the rate limit, and counts each step as a sign of life.
    fn paced(&self, bytes: Bytes, idle: &IdleTimer) -> reqwest::Body {
        let idle = idle.clone();
        let throttle = self.options.limits.upload.clone();
        reqwest::Body::wrap_stream(stream::iter((0..bytes.len()).step_by(STEP)).then(move |start| {
            let step = bytes.slice(start..bytes.len().min(start + STEP));
            let idle = idle.clone();
            let throttle = throttle.clone();
            async move {
                idle.pass(&throttle, step.len()).await;
                Ok::<_, std::io::Error>(step)
            }
        }))
    }

    async fn exchange(&self, request: HttpRequest, idle: &IdleTimer) -> Result<HttpResponse, HttpFailure> {
        let (head, body) = request.into_parts();
        let is_listing = head.uri.query().is_some_and(|query| query.contains("list-type=2"));
        let is_ranged = head.headers.contains_key(RANGE);
        let request = self.client.request(head.method, head.uri.to_string()).headers(head.headers);
        // The only public way to the bytes of a request is to read it as a response.
        let body =
            HttpResponseBody::new(body).bytes().await.map_err(|e| HttpFailure::Broken(e.to_string()))?;
        let request = match body.len() {
            0 => request.body(body),
            _ => request.body(self.paced(body, idle)),
        };
        let mut answer = request.send().await?;
        let mut bytes = Vec::with_capacity(answer.content_length().unwrap_or(0).min(32 << 20) as usize);
        while let Some(part) = answer.chunk().await? {
            if bytes.len() + part.len() > MAX_BODY {
                return Err(HttpFailure::Broken("the server's answer is over 1 GiB".into()));
            }
            bytes.extend_from_slice(&part);
            if is_listing {
                // The lease depends on listings, so they do not wait behind downloads.
                idle.reset();
            } else {
                idle.pass(&self.options.limits.download, part.len()).await;
            }
        }
        let mut status = answer.status();
        if !status.is_success() {
            return Err(refusal(&answer, &bytes));
        }
        // rclone sends the part, and says which it is, under the status of a whole file.
        if is_ranged && status == StatusCode::OK {
            if !answer.headers().contains_key(CONTENT_RANGE) {
                return Err(HttpFailure::NoRanges);
            }
            status = StatusCode::PARTIAL_CONTENT;
        }
        if is_listing {
            check_page(&String::from_utf8_lossy(&bytes))?;
        }
        let mut response = HttpResponse::new(bytes.into());
        *response.status_mut() = status;
        *response.headers_mut() = std::mem::take(answer.headers_mut());
        Ok(response)
    }
}

impl HttpService for Transport {
    fn call<'a, 'f>(&'a self, request: HttpRequest) -> BoxFuture<'f, Result<HttpResponse, HttpError>>
    where
        'a: 'f,
    {
        Box::pin(async move {
            self.watched(request).await.map_err(|failure| HttpError::new(HttpErrorKind::Unknown, failure))
        })
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
