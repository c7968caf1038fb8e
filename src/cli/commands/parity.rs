//! `dedup parity`

use crate::base::{Monitor, Result};
use crate::cli::output::exit::Exit;
use crate::cli::output::json::Object;
use crate::cli::output::parity::{add_fields, describe};
use crate::cli::session::Session;
use crate::cli::settings::parity::parse_share;
use crate::format::parity::ParityShare;
use crate::maintain::parity;
use crate::storage::Access;
use std::collections::BTreeSet;

/// Protect the repository against bad sectors and lost files
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup parity set 10%
  dedup parity status")]
pub struct Args {
    #[command(subcommand)]
    command: ParityCommand,
}

#[derive(clap::Subcommand)]
enum ParityCommand {
    /// Add parity to all that is stored and all that will be, or change its share
    #[command(after_help = "\
It reads the whole repository once. If it is interrupted, run it again.

Examples:
  dedup parity set 10%")]
    Set {
        /// How much room parity takes beside the data, from 1% to 100%, or `off`
        #[arg(value_name = "PERCENT", value_parser = parse_choice)]
        choice: ParityChoice,
    },
    /// Mend any damage, and then delete all parity
    #[command(after_help = "\
Examples:
  dedup parity off")]
    Off,
    /// Show what parity covers and costs; `check --read-data` also reads it
    #[command(after_help = "\
Examples:
  dedup parity status --json")]
    Status,
}

#[derive(Clone, Copy)]
struct ParityChoice {
    share: Option<ParityShare>,
}

fn parse_choice(text: &str) -> Result<ParityChoice, String> {
    Ok(ParityChoice { share: if text == "off" { None } else { Some(parse_share(text)?) } })
}

impl Args {
    pub fn run(self, session: &Session) -> Result<Exit> {
        let console = session.console;
        let choice = match self.command {
            ParityCommand::Set { choice } => Some(choice),
            ParityCommand::Off => Some(ParityChoice { share: None }),
            ParityCommand::Status => None,
        };
        let mut repo = session.open(if choice.is_some() { Access::Exclusive } else { Access::Shared })?;
        if let Some(ParityChoice { share }) = choice {
            parity::set(&mut repo, share, console)?;
        }
        let status = parity::status(&repo, 0.0, &BTreeSet::new())?;
        for fault in status.iter().flat_map(|status| &status.faults) {
            console.warn(&format!("{fault}; run `dedup repair`"));
        }
        let text = match &status {
            Some(status) => describe(status),
            None => "the repository has no parity; `dedup parity set 10%` adds it".into(),
        };
        console.finding(add_fields(Object::new("parity"), status.as_ref()), text)?;
        Ok(Exit::Success)
    }
}
