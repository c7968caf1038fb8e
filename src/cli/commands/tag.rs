//! `dedup tag`

use crate::base::Result;
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::session::Session;
use crate::cli::settings::filters::SnapshotArgs;
use crate::format::Snapshot;
use crate::jobs::tag::{self, TagRequest};
use crate::text::escape::Escaped;

/// Change the tags of snapshots, or pin them so that no rule removes them
#[derive(clap::Args)]
#[command(after_help = "\
Each snapshot keeps its id. A profile expires only snapshots with exactly its own tags, so one that \
gets another tag is left to `dedup forget`.

Examples:
  dedup tag latest --pin --add before-upgrade
  dedup tag 3fa2 9c41 --remove nightly
  dedup tag 3fa2 --unpin")]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
pub struct Args {
    /// An id, a unique prefix, latest or latest~N
    #[arg(value_name = "SNAPSHOT", required_unless_present = "snapshot")]
    names: Vec<String>,
    /// Add this tag; a,b adds both
    #[arg(long, value_name = "TAG", group = "change", value_delimiter = ',', value_parser = parse_tag)]
    add: Vec<String>,
    /// Take this tag off
    #[arg(long, value_name = "TAG", group = "change", value_delimiter = ',', value_parser = parse_tag)]
    remove: Vec<String>,
    /// Keep the snapshot, whatever the rules of retention say
    #[arg(long, group = "change", conflicts_with = "unpin")]
    pin: bool,
    /// Leave the snapshot to the rules again
    #[arg(long, group = "change")]
    unpin: bool,
    #[command(flatten)]
    snapshots: SnapshotArgs,
}

fn parse_tag(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        "" => Err("a tag is empty"),
        tag => Ok(tag.into()),
    }
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let request = TagRequest {
            snapshots: self.snapshots.filter(&self.names),
            add: self.add,
            remove: self.remove,
            pinned: (self.pin || self.unpin).then_some(self.pin),
        };
        tag::run(session, &request, |snapshot, is_changed| print(console, snapshot, is_changed), console)?;
        Ok(Exit::Success)
    }
}

fn print(console: &Console, snapshot: &Snapshot, is_changed: bool) -> Result<()> {
    let object = Object::new("tag")
        .with("snapshot", snapshot.id.to_string())
        .with("tags", &snapshot.tags)
        .with("pinned", snapshot.is_pinned)
        .with("changed", is_changed);
    let tags = match &snapshot.tags[..] {
        [] => "no tags".into(),
        tags => format!("tags {}", Escaped(tags.join(",").as_bytes())),
    };
    let pin = if snapshot.is_pinned { "pinned" } else { "not pinned" };
    let remark = if is_changed { "" } else { " (unchanged)" };
    console.summary(object, format_args!("{}: {tags}; {pin}{remark}", snapshot.id.short()))
}
