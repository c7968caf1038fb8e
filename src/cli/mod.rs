//! The command line: the only code that reads flags, prints or exits.
//!
//! Each file in `commands` turns its arguments into a request, hands that to a job or an operation,
//! and prints the result. They share the `session`, and below that `settings` and `output`.

mod commands;
mod output;
mod session;
mod settings;
mod signals;

use crate::base::{Error, Result, interrupt};
use crate::extract::worker;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
#[cfg(target_os = "linux")]
use commands::mount;
use commands::{backup, cat, check, copy, diff, find, forget, history, index, init, key, ls, manual};
use commands::{prune, repair, restore, rewrite, run, search, snapshots, stats};
use output::console::Console;
use output::exit::{self, Exit};
use session::{STACK_SIZE, Session};
use settings::globals::Globals;
use settings::snapshot_path::with_colon_tip;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use std::io::ErrorKind;
use std::process::ExitCode;

const EXAMPLES: &str = "\
Examples:
  dedup backup ~/work             Back up a folder
  dedup search 'api key'          Find every file that ever held the text
  dedup history notes.txt         List the versions of a file
  dedup cat 3fa2:notes.txt        Print one of them
  dedup restore latest            Restore the newest snapshot to a new folder

The secret comes from DEDUP_KEY_FILE, DEDUP_PASSWORD, DEDUP_PASSWORD_FILE or
DEDUP_PASSWORD_COMMAND, else from the configuration file, else from a prompt.";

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
#[allow(clippy::large_enum_variant, reason = "a process has only one")]
enum Command {
    Init(init::Args),
    Backup(backup::Args),
    Run(run::Args),
    Status(commands::status::Args),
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
    Du(commands::du::Args),
    Tag(commands::tag::Args),
    Forget(forget::Args),
    Prune(prune::Args),
    Rewrite(rewrite::Args),
    Check(check::Args),
    Repair(repair::Args),
    Parity(commands::parity::Args),
    Migrate(commands::migrate::Args),
    Copy(copy::Args),
    Import(commands::import::Args),
    Key(key::Args),
    Serve(commands::serve::Args),
    Completions(manual::Completions),
    Man(manual::Pages),
}

impl Command {
    /// The output of the others is a file, into which no object may stray.
    fn has_json_form(&self) -> bool {
        !matches!(self, Self::Cat(_) | Self::Serve(_) | Self::Completions(_) | Self::Man(_))
    }

    fn run(self, mut globals: Globals, console: &Console) -> Result<Exit> {
        if let Self::Run(args) = &self
            && let Some(name) = args.names.first()
        {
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
            Self::Parity(args) => args.run(&session()?),
            Self::Migrate(args) => args.run(&session()?),
            Self::Copy(args) => args.run(&session()?),
            Self::Import(args) => args.run(&session()?),
            Self::Key(args) => args.run(&session()?),
            Self::Run(args) => args.run(&session()?),
            Self::Status(args) => args.run(&session()?),
            Self::Ls(args) => args.run(&session()?),
            Self::Cat(args) => args.run(&session()?),
            Self::Diff(args) => args.run(&session()?),
            Self::Find(args) => args.run(&session()?),
            Self::History(args) => args.run(&session()?),
            #[cfg(target_os = "linux")]
            Self::Mount(args) => args.run(&session()?),
            Self::Stats(args) => args.run(&session()?),
            Self::Du(args) => args.run(&session()?),
            Self::Tag(args) => args.run(&session()?),
            Self::Serve(args) => args.run(),
            Self::Completions(args) => args.run(definition(), console),
            Self::Man(args) => args.run(definition(), console),
        }
    }
}

/// The definition of the command line, with the commands in groups and the exit codes in each one's help.
fn definition() -> clap::Command {
    fn with_exit_codes(command: clap::Command) -> clap::Command {
        let codes = exit::help(command.get_name());
        let examples = command.get_after_help().map(|help| format!("{help}\n\n")).unwrap_or_default();
        command.after_help(examples + codes).mut_subcommands(with_exit_codes)
    }
    output::overview::with_groups(with_exit_codes(Cli::command()))
}

/// The name of the innermost command, such as `query` for `dedup index query`.
fn command_name(matches: &clap::ArgMatches) -> Option<&str> {
    let (name, inner) = matches.subcommand()?;
    command_name(inner).or(Some(name))
}

/// The stack of the main thread is too small, and its size is not ours to choose.
fn run_on_large_stack(command: Command, globals: Globals, console: &Console) -> Result<Exit> {
    std::thread::scope(|scope| {
        let work = || command.run(globals, console);
        match std::thread::Builder::new().stack_size(STACK_SIZE).spawn_scoped(scope, work) {
            Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(e) => Err(Error::unavailable(format!("cannot start a thread: {e}"))),
        }
    })
}

/// Ends the process over a command line that cannot be parsed, or that asks for help.
fn reject(error: &clap::Error) -> ! {
    // Parsing may have stopped before it came to the flag.
    let mut flags = std::env::args_os().take_while(|word| word != "--");
    if error.use_stderr() && flags.any(|word| word == "--json") {
        let text = error.to_string();
        let cause = text.split("\n\n").next().unwrap_or_default();
        Console::new(true, true).json_failure(cause.trim_start_matches("error: ").trim_end(), exit::USAGE);
    }
    error.exit()
}

pub fn main() -> ExitCode {
    match std::env::args_os().nth(1) {
        Some(word) if word == worker::ARGUMENT => return worker::serve(),
        Some(word) if word == crate::index::worker::ARGUMENT => return crate::index::worker::serve(),
        _ => {}
    }
    let matches = definition().try_get_matches().unwrap_or_else(|e| reject(&with_colon_tip(e)));
    let Cli { command, globals } = Cli::from_arg_matches(&matches).unwrap_or_else(|e| reject(&e));
    let has_json_form = command.has_json_form();
    let is_search = command_name(&matches).is_some_and(exit::is_search);
    let console = Console::new(globals.quiet, globals.json);
    // A login that drops must not leave the services stopped that a hook has stopped.
    if matches!(command, Command::Run(_)) && !signals::is_ignored(SIGHUP) {
        signals::watch(&[SIGINT, SIGTERM, SIGHUP]);
    } else {
        signals::watch(&[SIGINT, SIGTERM]);
    }
    let outcome = run_on_large_stack(command, globals, &console);
    let code = match (outcome, console.finish()) {
        (Ok(exit), Ok(())) => exit as u8,
        // Whoever read the results, such as `head`, has seen enough.
        (Err(Error::Output(e)), _) if e.kind() == ErrorKind::BrokenPipe => 0,
        (Err(error), _) | (_, Err(error)) => {
            // An interrupt also hits child processes, whose failure is only its echo.
            let error = interrupt::check().err().unwrap_or(error);
            let message = format!("{error}{}", exit::advice(&error));
            let code = exit::code(&error, is_search);
            console.error(&message);
            if has_json_form {
                console.json_failure(&message, code);
            }
            code
        }
    };
    ExitCode::from(code)
}

#[cfg(test)]
mod tests {
    fn commands(command: &clap::Command) -> Vec<&clap::Command> {
        command.get_subcommands().flat_map(commands).chain([command]).collect()
    }

    #[test]
    fn the_help_lists_every_command_in_one_group() {
        let mut top = super::definition();
        let help = top.render_help().to_string();
        let groups = help.split_once("\nOptions:").unwrap().0;
        let rows = groups.lines().filter(|line| line.starts_with("  "));
        let mut listed: Vec<_> = rows.filter_map(|row| row.split_whitespace().next()).collect();
        let mut defined: Vec<_> = top.get_subcommands().map(clap::Command::get_name).collect();
        listed.sort_unstable();
        defined.sort_unstable();
        assert_eq!(listed, defined, "the groups are in output/overview.rs");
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
