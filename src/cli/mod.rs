//! The command line: one file per command, and the only code that prints or exits.

mod commands;
mod named;
mod output;
mod session;
mod settings;

pub use commands::prune::tidy_index;

use crate::base::{Error, Result, interrupt};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
#[cfg(target_os = "linux")]
use commands::mount;
use commands::{backup, cat, check, copy, diff, find, forget, history, index, init, key, ls, manual};
use commands::{prune, repair, restore, rewrite, run, search, snapshots, stats};
use output::console::Console;
use output::exit::{self, Exit};
use session::{Globals, Session};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  dedup backup ~/work             Back up a folder
  dedup search 'api key'          Find every file that ever held the text
  dedup history notes.txt         List the versions of a file
  dedup cat 3fa2:notes.txt        Print one of them
  dedup restore latest            Restore the newest snapshot to a new folder

The secret comes from DEDUP_KEY_FILE, DEDUP_PASSWORD, DEDUP_PASSWORD_FILE or
DEDUP_PASSWORD_COMMAND, else from the configuration file, else from a prompt.";

/// Trees are walked by recursion, to a depth of thousands.
const STACK_SIZE: usize = 64 << 20;

/// A deduplicating backup tool that can search everything it has ever stored
#[derive(Parser)]
#[command(name = "dedup", version, max_term_width = 100, args_override_self = true, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

#[derive(Subcommand)]
enum Command {
    Init(init::Args),
    Backup(backup::Args),
    Run(run::Args),
    Snapshots(snapshots::Args),
    Ls(ls::Args),
    Cat(cat::Args),
    Diff(diff::Args),
    Find(find::Args),
    History(history::Args),
    #[cfg(target_os = "linux")]
    Mount(mount::Args),
    Restore(restore::Args),
    Search(search::Args),
    Index(index::Args),
    Stats(stats::Args),
    Forget(forget::Args),
    Prune(prune::Args),
    Rewrite(rewrite::Args),
    Check(check::Args),
    Repair(repair::Args),
    Copy(copy::Args),
    Key(key::Args),
    Completions(manual::Completions),
    Man(manual::Pages),
}

impl Command {
    fn run(self, mut globals: Globals, console: &Console) -> Result<Exit> {
        if let Self::Run(run::Args { name: Some(name), .. }) = &self {
            globals.profile = Some(name.clone());
        }
        let session = || Session::new(globals, console);
        match self {
            Self::Init(args) => args.run(&session()?),
            Self::Backup(args) => args.run(&session()?),
            Self::Snapshots(args) => args.run(&session()?),
            Self::Restore(args) => args.run(&session()?),
            Self::Search(args) => args.run(&session()?),
            Self::Index(args) => args.run(&session()?),
            Self::Forget(args) => args.run(&session()?),
            Self::Prune(args) => args.run(&session()?),
            Self::Rewrite(args) => args.run(&session()?),
            Self::Check(args) => args.run(&session()?),
            Self::Repair(args) => args.run(&session()?),
            Self::Copy(args) => args.run(&session()?),
            Self::Key(args) => args.run(&session()?),
            Self::Run(args) => args.run(&session()?),
            Self::Ls(args) => args.run(&session()?),
            Self::Cat(args) => args.run(&session()?),
            Self::Diff(args) => args.run(&session()?),
            Self::Find(args) => args.run(&session()?),
            Self::History(args) => args.run(&session()?),
            #[cfg(target_os = "linux")]
            Self::Mount(args) => args.run(&session()?),
            Self::Stats(args) => args.run(&session()?),
            Self::Completions(args) => args.run(console),
            Self::Man(args) => args.run(console),
        }
    }
}

/// The definition of the command line, with the exit codes added to each command's help.
fn definition() -> clap::Command {
    fn with_exit_codes(command: clap::Command) -> clap::Command {
        let codes = exit::help(command.get_name());
        let examples = command.get_after_help().map(|help| format!("{help}\n\n")).unwrap_or_default();
        command.after_help(examples + codes).mut_subcommands(with_exit_codes)
    }
    with_exit_codes(Cli::command())
}

/// On one of the `signals`, asks the work to stop, and ends the process if it is stuck in a read.
/// Stopping at any point is safe for the repository.
fn watch_signals(signals: &[std::ffi::c_int]) {
    let Ok(mut signals) = signal_hook::iterator::Signals::new(signals) else { return };
    let _ = std::thread::Builder::new().spawn(move || {
        if signals.forever().next().is_some() {
            interrupt::raise();
            std::thread::sleep(Duration::from_secs(2));
            std::process::exit(130);
        }
    });
}

pub fn main() -> ExitCode {
    let matches = definition().get_matches();
    let Cli { command, globals } = Cli::from_arg_matches(&matches).unwrap_or_else(|e| e.exit());
    let names = std::iter::successors(matches.subcommand(), |(_, matches)| matches.subcommand());
    let is_search = names.last().is_some_and(|(name, _)| exit::is_search(name));
    let console = Console::new(globals.quiet, globals.json);
    watch_signals(&[SIGINT, SIGTERM]);
    let outcome = std::thread::scope(|scope| {
        let work = || command.run(globals, &console);
        match std::thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, work) {
            Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(e) => Err(Error::Failed(format!("cannot start a thread: {e}"))),
        }
    });
    let flushed = console.finish();
    ExitCode::from(match outcome.and_then(|exit| flushed.map(|()| exit)) {
        Ok(exit) => exit as u8,
        Err(Error::Output(e)) if e.kind() == ErrorKind::BrokenPipe => 0,
        Err(error) => {
            // An interrupt also hits child processes, whose failure is only its echo.
            let error = interrupt::check().err().unwrap_or(error);
            console.error(&format!("{error}{}", exit::advice(&error)));
            exit::code(&error, is_search)
        }
    })
}

#[cfg(test)]
mod tests {
    fn commands(command: &clap::Command) -> Vec<&clap::Command> {
        command.get_subcommands().flat_map(commands).chain([command]).collect()
    }

    #[test]
    fn every_command_has_exit_codes_and_examples_that_parse_and_fit_80_columns() {
        for command in commands(&super::definition()) {
            let (name, help) = (command.get_name(), command.get_after_help().unwrap().to_string());
            assert!(help.contains("Exit codes:"), "{name}");
            // Prose is wrapped to the terminal, but a wrapped example cannot be copied.
            assert_eq!(help.lines().find(|line| line.starts_with(' ') && line.len() > 80), None);
            let examples = help.split_once("Examples:\n").unwrap_or_else(|| panic!("{name} has none")).1;
            let lines = examples.lines().take_while(|line| !line.is_empty());
            let calls = lines.flat_map(|line| line.trim().split("  ").next().unwrap().split(['|', '&', '>']));
            let calls: Vec<_> = calls.filter_map(|call| Some(&call[call.find("dedup ")?..])).collect();
            assert!(calls.iter().any(|call| call.contains(name)), "{name}");
            for call in calls.into_iter().filter(|call| call.trim() != "dedup") {
                let parsed = super::definition().try_get_matches_from(shlex::split(call).unwrap());
                parsed.unwrap_or_else(|e| panic!("{call}: {e}"));
            }
        }
    }
}
