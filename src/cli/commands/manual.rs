//! `dedup completions` and `dedup man`, which come from the same definitions as the help.

use crate::base::{Error, IoContext, Result};
use crate::cli::Exit;
use crate::cli::output::console::Console;
use clap::Command;
use clap_mangen::Man;
use std::io::{self, Write};
use std::path::PathBuf;

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup completions bash > ~/.local/share/bash-completion/completions/dedup
  dedup completions zsh > ~/.zfunc/_dedup
  dedup completions fish > ~/.config/fish/completions/dedup.fish")]
pub struct Completions {
    /// The shell
    #[arg(value_enum, ignore_case = true)]
    shell: clap_complete::Shell,
}

impl Completions {
    pub fn run(self, console: &Console) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::cli::definition(), "dedup", &mut script);
        console.write(&script).map(|()| Exit::Success)
    }
}

/// Print a man page, or write them all
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedup man backup | man -l -
  dedup man --dir ~/.local/share/man/man1")]
pub struct Pages {
    /// The command whose page to print [default: dedup itself]
    #[arg(value_name = "COMMAND")]
    names: Vec<String>,
    /// Write every page to this folder
    #[arg(long, conflicts_with = "names")]
    dir: Option<PathBuf>,
}

impl Pages {
    pub fn run(self, console: &Console) -> Result<Exit> {
        let mut top = crate::cli::definition().disable_help_subcommand(true);
        top.build();
        if let Some(folder) = self.dir {
            std::fs::create_dir_all(&folder).during("create", folder.display())?;
            let mut pending = vec![&top];
            while let Some(command) = pending.pop() {
                let file = folder.join(Man::new(command.clone()).get_filename());
                page(command).and_then(|page| std::fs::write(&file, page)).during("write", file.display())?;
                pending.extend(command.get_subcommands());
            }
            return Ok(Exit::Success);
        }
        let command = self.names.iter().try_fold(&top, |command, name| command.find_subcommand(name));
        let unknown =
            || Error::Usage(format!("there is no command '{}'; see `dedup --help`", self.names.join(" ")));
        console.write(&page(command.ok_or_else(unknown)?).map_err(Error::Output)?).map(|()| Exit::Success)
    }
}

/// The generator would run the lines of the examples together, so the closing text is set here.
fn page(command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let source = concat!("dedup ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone().after_help(None::<&str>)).source(source).render(&mut page)?;
    for paragraph in command.get_after_help().unwrap_or_default().to_string().split("\n\n") {
        let (title, body, layout) = match paragraph.split_once(":\n  ") {
            Some((title, body)) => (title, body, ".nf"),
            None => ("Notes", paragraph, ".fi"),
        };
        writeln!(page, ".SH \"{}\"\n{layout}", title.to_uppercase())?;
        for line in body.lines() {
            let line = line.trim_start().replace('\\', r"\e").replace('-', r"\-");
            writeln!(page, r"\&{}", line.replace('\'', r"\(aq").replace('`', r"\(ga").replace('~', r"\(ti"))?;
        }
        writeln!(page, ".fi")?;
    }
    Ok(page)
}
