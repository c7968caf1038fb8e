//! `dedup completions` and `dedup man`, which come from the same definitions as the help.

use crate::base::{Error, IoContext, Result};
use crate::cli::output::console::Console;
use crate::cli::output::exit::Exit;
use clap::Command;
use clap_mangen::Man;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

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
    pub fn run(self, mut definition: Command, console: &Console) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut definition, "dedup", &mut script);
        console.write(&script)?;
        Ok(Exit::Success)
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
    pub fn run(self, definition: Command, console: &Console) -> Result<Exit> {
        let mut top = definition.disable_help_subcommand(true);
        top.build();
        if let Some(folder) = &self.dir {
            std::fs::create_dir_all(folder).during("create", folder.display())?;
            write_pages(&top, folder)?;
            return Ok(Exit::Success);
        }
        let mut command = &top;
        for name in &self.names {
            let Some(inner) = command.find_subcommand(name) else {
                let typed = self.names.join(" ");
                return Err(Error::Usage(format!("there is no command '{typed}'; see `dedup --help`")));
            };
            command = inner;
        }
        console.write(&page(command).map_err(Error::Output)?)?;
        Ok(Exit::Success)
    }
}

/// Writes the page of `command`, and of every command below it.
fn write_pages(command: &Command, folder: &Path) -> Result<()> {
    let file = folder.join(Man::new(command.clone()).get_filename());
    let page = page(command).during("write", file.display())?;
    std::fs::write(&file, page).during("write", file.display())?;
    for inner in command.get_subcommands() {
        write_pages(inner, folder)?;
    }
    Ok(())
}

/// The generator would run the lines of the examples together, so the closing text is set here.
fn page(command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    let source = concat!("dedup ", env!("CARGO_PKG_VERSION"));
    Man::new(command.clone().after_help(None::<&str>)).source(source).render(&mut page)?;
    for paragraph in command.get_after_help().unwrap_or_default().to_string().split("\n\n") {
        let (heading, body) = match paragraph.split_once(":\n  ") {
            // An indented list keeps its lines, and prose is filled.
            Some((title, list)) => (format!(".SH \"{}\"\n.nf", title.to_uppercase()), list),
            None => (".SH \"NOTES\"\n.fi".into(), paragraph),
        };
        writeln!(page, "{heading}")?;
        for line in body.lines() {
            let line = line.trim_start().replace('\\', r"\e").replace('-', r"\-");
            writeln!(page, r"\&{}", line.replace('\'', r"\(aq").replace('`', r"\(ga").replace('~', r"\(ti"))?;
        }
        writeln!(page, ".fi")?;
    }
    Ok(page)
}
