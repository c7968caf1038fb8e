//! Tells a monitor such as Healthchecks that a run has started, succeeded or failed.

#[cfg(feature = "remote")]
mod http;
#[cfg(not(feature = "remote"))]
mod left_out;

#[cfg(feature = "remote")]
pub use http::PingUrl;
#[cfg(not(feature = "remote"))]
pub use left_out::PingUrl;

#[derive(Clone, Copy)]
pub enum PingSignal {
    Start,
    Success,
    Failure,
}
