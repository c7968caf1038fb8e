//! The stamps with which an append-only server records when a file reached it.
//!
//! A stamp is an empty file, and its name says everything. Clients cannot write one, so it is the
//! only date in a repository that a stolen client cannot choose.

use crate::fs::Time;

pub const FOLDER: &str = "arrivals";

const DIGITS: usize = 20;
const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// The name `arrivals/NANOS-FOLDER-NAME`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub time: Time,
    /// The file that arrived, as `FOLDER/NAME`.
    pub file: String,
}

impl Stamp {
    /// `name` is without `arrivals/`.
    pub fn parse(name: &str) -> Option<Self> {
        let (digits, file) = name.split_once('-')?;
        if digits.len() != DIGITS || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let nanos: u128 = digits.parse().ok()?;
        let time =
            Time { seconds: (nanos / NANOS_PER_SECOND) as i64, nanos: (nanos % NANOS_PER_SECOND) as u32 };
        let (folder, name) = file.split_once('-')?;
        Some(Self { time, file: format!("{folder}/{name}") })
    }

    pub fn name(&self) -> String {
        format!("{FOLDER}/{:0DIGITS$}-{}", self.time.as_nanos().max(0), self.file.replacen('/', "-", 1))
    }
}
