//! Checks the `AWS_*` variables, and sets up an HTTP client by them.

use super::failure::root_cause;
use crate::base::{Error, IoContext, Result};
use std::collections::BTreeMap;

pub struct S3Settings {
    /// The `AWS_*` variables.
    pub variables: BTreeMap<String, String>,
    /// Whether the machine's metadata service may be asked for credentials.
    pub instance_credentials: bool,
}

impl S3Settings {
    pub(super) fn first(&self, names: &[&str]) -> Option<&str> {
        names.iter().find_map(|name| self.variables.get(*name)).map(String::as_str)
    }

    /// Without keys, `object_store` would turn to a cloud metadata address by itself.
    pub(super) fn check_credentials(&self) -> Result<()> {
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
    pub(super) fn check_values(&self) -> Result<()> {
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

    pub(super) fn endpoint(&self) -> Result<Option<reqwest::Url>> {
        let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        let Some(text) = self.first(&names) else { return Ok(None) };
        match text.parse() {
            Ok(url) if is_plain(&url) => Ok(Some(url)),
            _ => Err(Error::Usage("AWS_ENDPOINT_URL must look like https://HOST or http://HOST:PORT".into())),
        }
    }

    pub(super) fn client(&self, endpoint: Option<&reqwest::Url>) -> Result<reqwest::Client> {
        let needs_tls = self.instance_credentials || endpoint.is_none_or(|url| url.scheme() == "https");
        // No proxy can reach this machine's loopback.
        let is_loopback =
            matches!(endpoint.and_then(|url| url.host_str()), Some("localhost" | "127.0.0.1" | "[::1]"));
        let unusable =
            |e: reqwest::Error| Error::unavailable(format!("cannot set up TLS: {}", root_cause(&e)));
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
            // Plain HTTP must work on a machine that has no certificates.
            None => builder.tls_certs_only([]),
        };
        builder.build().map_err(unusable)
    }
}

/// Whether it is an HTTP address with no user, query or odd character.
fn is_plain(url: &reqwest::Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && url.as_str().chars().all(|c| c.is_ascii_alphanumeric() || "-._~:/[]".contains(c))
}

/// Whether the text can be the name of a bucket or a region.
pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}
