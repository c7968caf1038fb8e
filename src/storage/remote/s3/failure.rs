//! Makes sense of an S3 server's failures, and decides which are worth another attempt.

use crate::storage::remote::AttemptError;
use reqwest::StatusCode;

/// Why an exchange failed. It travels through `object_store` as the source of its error.
#[derive(Debug, thiserror::Error)]
pub(super) enum HttpFailure {
    #[error("the server answered {status}{detail}")]
    Status {
        status: StatusCode,
        code: String,
        detail: String,
        /// Where the bucket is, if the server says so.
        region: Option<String>,
    },
    #[error("the server sends a whole file when it is asked for a part, which a restore cannot work with")]
    NoRanges,
    #[error("{0}")]
    Broken(String),
}

/// The error itself, then its source, and so on.
fn causes<'a>(
    error: &'a (dyn std::error::Error + 'static),
) -> impl Iterator<Item = &'a (dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error), |error| error.source())
}

/// The outer errors only say that a request failed.
pub(super) fn root_cause(error: &reqwest::Error) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

impl From<reqwest::Error> for HttpFailure {
    fn from(error: reqwest::Error) -> Self {
        let cause = root_cause(&error);
        let server = error.url().map(|url| format!(" to {}", url.origin().ascii_serialization()));
        Self::Broken(format!("the connection{} failed: {cause}", server.unwrap_or_default()))
    }
}

/// The text of the first XML element with this name.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    let (text, _) = rest.split_once('<')?;
    Some(text.trim())
}

/// `object_store` would take any XML for an empty page, and a page without a token for the last.
pub(super) fn check_page(xml: &str) -> Result<(), HttpFailure> {
    let has_token = element(xml, "NextContinuationToken").is_some_and(|token| !token.is_empty());
    let is_whole = xml.trim_end().ends_with("ListBucketResult>");
    if is_whole && (has_token || element(xml, "IsTruncated") == Some("false")) {
        return Ok(());
    }
    Err(HttpFailure::Broken("the server's listing is cut short".into()))
}

/// The failure that an answer with an error's status reports.
pub(super) fn refusal(answer: &reqwest::Response, body: &[u8]) -> HttpFailure {
    let xml = String::from_utf8_lossy(body);
    let code = element(&xml, "Code").unwrap_or_default();
    let message = element(&xml, "Message").unwrap_or_default();
    let detail = if code.is_empty() { String::new() } else { format!(" ({code:.80}: {message:.300})") };
    let header = answer.headers().get("x-amz-bucket-region").and_then(|value| value.to_str().ok());
    let region = header.or(element(&xml, "Region")).filter(|region| !region.is_empty());
    HttpFailure::Status { status: answer.status(), code: code.into(), detail, region: region.map(Into::into) }
}

fn failure(error: &object_store::Error) -> Option<&HttpFailure> {
    causes(error).find_map(|cause| cause.downcast_ref())
}

pub(super) fn has_code(error: &object_store::Error, wanted: &str) -> bool {
    matches!(failure(error), Some(HttpFailure::Status { code, .. }) if code == wanted)
}

pub(super) fn is_bad_request(error: &object_store::Error) -> bool {
    matches!(failure(error), Some(HttpFailure::Status { status, .. }) if status.as_u16() == 400)
}

impl From<object_store::Error> for AttemptError {
    fn from(error: object_store::Error) -> Self {
        let Some(failure) = failure(&error) else { return Self::Passing(error.to_string()) };
        match failure {
            HttpFailure::Status { status, code, region, .. } => {
                failure.by_status(*status, code, region.as_deref())
            }
            HttpFailure::NoRanges => Self::Refused(failure.to_string()),
            HttpFailure::Broken(why) => Self::Passing(why.clone()),
        }
    }
}

impl HttpFailure {
    fn by_status(&self, status: StatusCode, code: &str, region: Option<&str>) -> AttemptError {
        match (status.as_u16(), code) {
            (416, _) => AttemptError::Short,
            (408 | 409 | 429 | 500 | 502..=504 | 520.., _) => AttemptError::Passing(self.to_string()),
            (400, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
                AttemptError::Passing(self.to_string())
            }
            (301 | 307, _) | (_, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException") => {
                AttemptError::Refused(match region {
                    Some(region) => {
                        format!("{self}; the bucket is in {region:.80}, so set AWS_REGION={region:.80}")
                    }
                    None => format!("{self}; check AWS_REGION"),
                })
            }
            (403, "AccessDenied") => AttemptError::Denied(self.to_string()),
            _ => AttemptError::Refused(self.to_string()),
        }
    }
}
