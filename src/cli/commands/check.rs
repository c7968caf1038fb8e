//! `dedup check`

use crate::base::{Monitor, Result};
use crate::cli::output::console::Console;
use crate::cli::output::damage::{AFTER_LOSS, list_damage};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::parity;
use crate::cli::session::Session;
use crate::jobs::check::{self, Diagnosis};
use crate::maintain::check::{ContentSample, Report};
use crate::maintain::continuity::ADVICE;
use crate::storage::Access;
use crate::text::escape::Escaped;
use crate::text::units::{self, show_count, show_size};

/// Verify the repository
#[derive(clap::Args)]
#[command(after_help = "\
Exit code 1 means that something is damaged.

Examples:
  dedup check                     The structure only
  dedup check --read-data 10%     And a random tenth of the content
  dedup check --read-data         Everything")]
pub struct Args {
    /// Also read the content, or this share of it
    #[arg(long, value_name = "PERCENT", num_args = 0..=1, default_missing_value = "100%", value_parser = units::parse_share)]
    read_data: Option<f64>,
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let repo = session.open(Access::Shared)?;
        let outcome = check::run(&repo, ContentSample::random(self.read_data.unwrap_or(0.0)), console)?;
        let report = &outcome.report;
        for fault in report.faults.iter().chain(&outcome.index_fault) {
            print_fault(console, &fault.to_string())?;
        }
        for missing in &report.missing_snapshots {
            print_fault(console, &missing.message())?;
        }
        for why in report.rollbacks.iter().chain(&report.vanished) {
            print_fault(console, why)?;
        }
        list_damage(console, &report.damage)?;
        print_summary(console, report, outcome.is_sound())?;
        if report.parity.as_ref().is_some_and(|parity| parity.unprotected_files > 0) {
            console
                .warn("some files have no parity; unless a backup is running, run `dedup prune` to add it");
        }
        let message = match outcome.diagnosis() {
            Diagnosis::Sound => return Ok(Exit::Success),
            Diagnosis::Vanished(why) => why,
            Diagnosis::SnapshotsMissing => {
                &format!("snapshots are missing, or the repository was rolled back; {ADVICE}")
            }
            Diagnosis::RolledBack => &format!("the repository was rolled back; {ADVICE}"),
            Diagnosis::OnlyIndexDamaged => "only the index is damaged; run `dedup index build --rebuild`",
            Diagnosis::BeyondRepair => &format!("repair has saved all it can; {AFTER_LOSS}"),
            Diagnosis::NothingLost => {
                "files are damaged, but no snapshot has lost anything; run `dedup repair`"
            }
            Diagnosis::NeedsRepair => "the repository is damaged; run `dedup repair`, then back up again",
        };
        console.error(message);
        Ok(Exit::Negative)
    }
}

fn print_fault(console: &Console, fault: &str) -> Result<()> {
    console.finding(Object::new("fault").with("message", fault), Escaped(fault.as_bytes()))
}

fn print_summary(console: &Console, report: &Report, is_sound: bool) -> Result<()> {
    let unread = report.content_bytes - report.read_bytes;
    let object = Object::new("summary")
        .with("ok", is_sound)
        .with("snapshots", report.snapshots)
        .with("containers", report.containers)
        .with("read_bytes", report.read_bytes)
        .with("unread_bytes", unread)
        .with("damaged_files", report.damage.path_count())
        .with("damaged_snapshots", report.damage.snapshots.len())
        .with("missing_snapshots", report.missing_snapshots.len())
        .with("rolled_back", !report.rollbacks.is_empty())
        .with("damaged_containers", report.damaged_containers);
    let coverage = match unread {
        0 => format!("read all {} of content", show_size(report.read_bytes)),
        _ => format!(
            "did not read {} of the {} of content; --read-data reads it all",
            show_size(unread),
            show_size(report.content_bytes)
        ),
    };
    let mut text = format!("{}\n{coverage}", verdict(report, is_sound));
    if let Some(status) = &report.parity {
        text += &format!("\n{}", parity::describe(status));
    }
    console.summary(parity::add_fields(object, report.parity.as_ref()), text)
}

fn verdict(report: &Report, is_sound: bool) -> String {
    let snapshots = show_count(report.snapshots + report.unreadable_snapshots, "snapshot");
    let containers = show_count(report.containers, "container");
    if is_sound {
        return format!("no damage found in {snapshots} and {containers}");
    }
    let damaged = report.damage.snapshots.len() as u64 + report.unreadable_snapshots;
    if damaged == 0 && report.faults.is_empty() && !report.missing_snapshots.is_empty() {
        let missing = show_count(report.missing_snapshots.len() as u64, "snapshot");
        return format!("{missing} missing, and no other damage in {snapshots} and {containers}");
    }
    if damaged == 0 && report.faults.is_empty() && !report.rollbacks.is_empty() {
        return format!("rolled back, with no other damage in {snapshots} and {containers}");
    }
    let in_snapshots = format!("{} of {snapshots}", units::show_number(damaged));
    let in_containers = format!("{} of {containers}", units::show_number(report.damaged_containers));
    let places = match (damaged, report.damaged_containers) {
        (0, 0) => "the repository, but in no snapshot or container".into(),
        (0, _) => format!("{in_containers}, but in no snapshot"),
        (_, 0) if report.damage.blobs.is_empty() => format!("{in_snapshots}, but in no container"),
        (_, 0) => format!("{in_snapshots}; what is lost is in none of the containers that are left"),
        _ => format!("{in_snapshots} and {in_containers}"),
    };
    format!("damage found in {places}")
}
