//! The share of parity, as the user types it.

use crate::format::parity::ParityShare;
use crate::text::units;

pub fn parse_share(text: &str) -> Result<ParityShare, String> {
    let percent = (units::parse_share(text)? * 10_000.0).round() / 100.0;
    ParityShare::from_percent(percent).ok_or_else(|| "it must be from 1% to 100%".into())
}
