//! `dedup check`

use crate::base::Result;
use crate::cli::output::console::Console;
use crate::cli::output::json::Object;
use crate::cli::{Exit, Session};
use crate::index::upkeep;
use crate::maintain::check;
use crate::maintain::damage::Damage;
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
        let (console, repo, share) =
            (session.console, session.open(Access::Shared)?, self.read_data.unwrap_or(0.0));
        let report = check::run(&repo, share, console)?;
        let index_fault = match upkeep::verify(&repo, share >= 1.0) {
            Err(e) if !e.is_local() => return Err(e),
            verified => verified.err(),
        };
        let faults = report.faults.iter().chain(&index_fault).map(ToString::to_string);
        for fault in faults.chain(report.vanished.clone()) {
            console.finding(Object::new("fault").with("message", &fault), Escaped(fault.as_bytes()))?;
        }
        list_damage(console, &report.damage)?;
        let (is_sound, unread) =
            (report.is_sound() && index_fault.is_none(), report.content_bytes - report.read_bytes);
        let object = Object::new("summary")
            .with("ok", is_sound)
            .with("snapshots", report.snapshots)
            .with("containers", report.containers)
            .with("read_bytes", report.read_bytes)
            .with("unread_bytes", unread)
            .with("damaged_files", report.damage.path_count())
            .with("damaged_snapshots", report.damage.snapshots.len())
            .with("damaged_containers", report.damaged_containers);
        let coverage = match unread {
            0 => format!("read all {} of content", show_size(report.read_bytes)),
            _ => format!(
                "did not read {} of the {} of content; --read-data reads it all",
                show_size(unread),
                show_size(report.content_bytes)
            ),
        };
        console.summary(object, format_args!("{}\n{coverage}", verdict(&report, is_sound)))?;
        if is_sound {
            return Ok(Exit::Success);
        }
        if let Some(why) = &report.vanished {
            console.error(why);
        } else if report.is_sound() {
            console.error("only the index is damaged; run `dedup index build --rebuild`");
        } else if report.is_recorded {
            console.error(&format!("repair has saved all it can; {AFTER_LOSS}"));
        } else {
            console.error("the repository is damaged; run `dedup repair`, then back up again");
        }
        Ok(Exit::Negative)
    }
}

fn verdict(report: &check::Report, is_sound: bool) -> String {
    let snapshots = show_count(report.snapshots + report.unreadable_snapshots, "snapshot");
    let containers = show_count(report.containers, "container");
    if is_sound {
        return format!("no damage found in {snapshots} and {containers}");
    }
    let damaged = report.damage.snapshots.len() as u64 + report.unreadable_snapshots;
    let is_missing = report.damaged_containers == 0 && !report.damage.blobs.is_empty();
    format!(
        "damage found in {} of {snapshots} and {} of {containers}{}",
        units::show_number(damaged),
        units::show_number(report.damaged_containers),
        if is_missing { "; what is lost is in none of those" } else { "" }
    )
}

pub const AFTER_LOSS: &str = "`dedup backup` heals the files that still exist, as does `dedup copy` from a copy\n\
                              `dedup forget` or `dedup rewrite --exclude` removes the rest";

/// Names each file that cannot be restored, and the snapshots in which.
pub fn list_damage(console: &Console, damage: &Damage) -> Result<()> {
    for (path, why, snapshots) in damage.paths() {
        let ids: Vec<_> = snapshots.iter().map(ToString::to_string).collect();
        let short: Vec<_> = snapshots.iter().map(|id| id.short()).collect();
        let object = Object::new("damage").bytes("path", path).with("snapshots", ids).with("message", why);
        console.finding(object, format_args!("damaged: {} in {}", Escaped(path), short.join(" ")))?;
    }
    if damage.unlisted > 0 {
        console.message("", &format!("and at least {} more", damage.unlisted));
    }
    Ok(())
}
