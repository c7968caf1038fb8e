//! Lays out `dedup --help`, which lists the commands by task.
//!
//! clap knows only one list of commands, so the groups are written into its template. The commands
//! themselves stay as they are, for the man pages and the completions.

use clap::Command;

struct CommandGroup {
    heading: &'static str,
    names: &'static [&'static str],
}

const GROUPS: [CommandGroup; 7] = [
    CommandGroup { heading: "Back up", names: &["init", "backup", "run", "status"] },
    CommandGroup {
        heading: "Find",
        names: &["search", "index", "find", "history", "snapshots", "ls", "diff"],
    },
    CommandGroup { heading: "Get files back", names: &["restore", "cat", "mount"] },
    CommandGroup { heading: "Manage space", names: &["stats", "du", "tag", "forget", "prune", "rewrite"] },
    CommandGroup {
        heading: "Keep backups safe",
        names: &["check", "repair", "parity", "copy", "key", "serve"],
    },
    CommandGroup { heading: "Move and upgrade", names: &["import", "migrate"] },
    CommandGroup { heading: "Get help", names: &["help", "man", "completions"] },
];

/// clap adds the command `help` only when it parses.
const ABOUT_HELP: &str = "Print this message, or the help of a command";

pub fn with_groups(top: Command) -> Command {
    let header = *top.get_styles().get_header();
    let literal = *top.get_styles().get_literal();
    let width = top.get_subcommands().map(|command| command.get_name().len()).max().unwrap_or_default();
    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for CommandGroup { heading, names } in GROUPS {
        template += &format!("\n{header}{heading}:{header:#}\n");
        for &name in names {
            let about = match top.find_subcommand(name) {
                Some(command) => command.get_about().unwrap_or_default().to_string(),
                None if name == "help" => ABOUT_HELP.into(),
                // Not every system has every command.
                None => continue,
            };
            template += &format!("  {literal}{name:width$}{literal:#}  {about}\n");
        }
    }
    template += &format!("\n{header}Options:{header:#}\n{{options}}{{after-help}}");
    top.help_template(template)
}
