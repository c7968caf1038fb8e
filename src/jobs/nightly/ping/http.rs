//! Sends a signal as an HTTP request.
//!
//! Whoever knows the URL can report a success, so no message holds any part of it.

use super::PingSignal;
use reqwest::{Client, Url};
use std::time::Duration;

/// For one signal, with all its attempts.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const ATTEMPTS: u32 = 3;
const PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, PartialEq)]
pub struct PingUrl(Url);

impl PingUrl {
    pub fn parse(text: &str) -> Result<Self, String> {
        match Url::parse(text.trim()) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            _ => Err("expected a URL that starts with https:// or http://".into()),
        }
    }

    /// The error says why the monitor has not taken the signal.
    pub fn send(&self, signal: PingSignal) -> Result<(), String> {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|e| e.to_string())?;
        let outcome =
            runtime.block_on(async { tokio::time::timeout(TIME_LIMIT, self.request(signal)).await });
        // A look-up of the name cannot be cancelled, and must not be waited for.
        runtime.shutdown_background();
        outcome
            .unwrap_or_else(|_| Err(format!("the monitor did not answer within {} s", TIME_LIMIT.as_secs())))
    }

    async fn request(&self, signal: PingSignal) -> Result<(), String> {
        let client = self.client().map_err(cause)?;
        let mut attempt = 1;
        loop {
            let why = match client.get(self.address_of(signal)).send().await {
                Ok(answer) if answer.status().is_success() => return Ok(()),
                Ok(answer) => format!("the monitor answered {}", answer.status()),
                Err(e) => cause(e),
            };
            if attempt == ATTEMPTS {
                return Err(why);
            }
            attempt += 1;
            tokio::time::sleep(PAUSE).await;
        }
    }

    fn client(&self) -> reqwest::Result<Client> {
        // A redirect would pass the URL on as the referrer.
        let mut builder =
            Client::builder().user_agent(concat!("dedup/", env!("CARGO_PKG_VERSION"))).referer(false);
        if matches!(self.0.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            builder = builder.no_proxy();
        }
        if self.0.scheme() == "http" {
            // Plain HTTP must work on a machine that has no certificates.
            builder = builder.tls_certs_only([]);
        }
        builder.build()
    }

    fn address_of(&self, signal: PingSignal) -> Url {
        let mut url = self.0.clone();
        let ending = match signal {
            PingSignal::Start => "start",
            PingSignal::Success => return url,
            PingSignal::Failure => "fail",
        };
        url.set_path(&format!("{}/{ending}", self.0.path().trim_end_matches('/')));
        url
    }
}

/// The innermost reason, such as a refused connection.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut innermost: &dyn std::error::Error = &error;
    while let Some(source) = innermost.source() {
        innermost = source;
    }
    innermost.to_string()
}
