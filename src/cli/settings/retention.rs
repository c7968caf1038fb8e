//! The flags that say which snapshots to keep, and how much unused space.

use crate::maintain::policy::{GroupBy, Policy};
use crate::text::calendar;
use jiff::Span;

/// What `--max-unused` is if it is not given, as the help shows it.
pub const DEFAULT_MAX_UNUSED: &str = "5%";

#[derive(clap::Args)]
pub struct RetentionArgs {
    /// Keep the newest N
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_last: Option<u32>,
    /// Keep the newest of each of the last N hours that have one
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_daily: Option<u32>,
    /// The same for ISO weeks
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = parse_count)]
    keep_yearly: Option<u32>,
    /// Keep all made within this time of the newest, as in 30d
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within: Option<Span>,
    /// Keep the newest of each hour within this time of the newest
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within_hourly: Option<Span>,
    /// The same for days
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within_daily: Option<Span>,
    /// The same for ISO weeks
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within_weekly: Option<Span>,
    /// The same for months
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within_monthly: Option<Span>,
    /// The same for years
    #[arg(long, value_name = "DURATION", value_parser = calendar::parse_span)]
    keep_within_yearly: Option<Span>,
    /// Keep the oldest too
    #[arg(long)]
    keep_oldest: bool,
    /// Keep all with this tag
    #[arg(long, value_name = "TAG")]
    keep_tag: Vec<String>,
    /// What a group of snapshots shares: some of host, paths and tags [default: host,paths]
    #[arg(long, value_name = "LIST")]
    group_by: Option<GroupBy>,
    /// For how long what came through an append-only server displaces nothing [default: 14d]
    #[arg(long, value_name = "DURATION", value_parser = parse_quarantine)]
    quarantine: Option<Span>,
}

impl RetentionArgs {
    pub fn policy(self) -> Policy {
        Policy {
            last: self.keep_last.unwrap_or(0),
            hourly: self.keep_hourly.unwrap_or(0),
            daily: self.keep_daily.unwrap_or(0),
            weekly: self.keep_weekly.unwrap_or(0),
            monthly: self.keep_monthly.unwrap_or(0),
            yearly: self.keep_yearly.unwrap_or(0),
            within: self.keep_within,
            within_hourly: self.keep_within_hourly,
            within_daily: self.keep_within_daily,
            within_weekly: self.keep_within_weekly,
            within_monthly: self.keep_within_monthly,
            within_yearly: self.keep_within_yearly,
            oldest: self.keep_oldest,
            tags: self.keep_tag,
            group_by: self.group_by.unwrap_or_default(),
            quarantine: self.quarantine,
        }
    }
}

/// No time at all needs no unit.
pub fn parse_quarantine(text: &str) -> Result<Span, String> {
    if text == "0" { Ok(Span::new()) } else { calendar::parse_span(text) }
}

pub fn parse_count(text: &str) -> Result<u32, String> {
    if text == "unlimited" {
        Ok(u32::MAX)
    } else {
        text.parse().map_err(|_| "expected a number, or 'unlimited'".into())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_flag_and_a_profile_leave_the_same_share_unused() {
        let share = crate::text::units::parse_share(super::DEFAULT_MAX_UNUSED);
        assert_eq!(share, Ok(crate::jobs::prune::DEFAULT_MAX_UNUSED));
    }
}
