//! Saves standard input, or the output of a command, as one file.

use super::content::Saver;
use super::file::Fault;
use super::large::{self, Source};
use super::sources::Input;
use crate::base::{Error, IoContext, Result};
use crate::format::Content;
use std::ffi::OsString;
use std::io::Read;
use std::process::{Command, Stdio};

/// A dump that failed or came out empty must not pass for a backup, so both are errors.
pub(super) fn save(saver: &mut Saver, input: &Input, previous: Option<Content>) -> Result<Content> {
    let (content, origin) = match input {
        Input::Stdin => {
            (read(saver, &mut std::io::stdin().lock(), previous, "standard input")?, "standard input")
        }
        Input::Command(words) => (run(saver, words, previous)?, "the command's output"),
    };
    if content.size() == 0 {
        return Err(Error::Refused(format!("{origin} was empty, so no snapshot was saved")));
    }
    Ok(content)
}

fn run(saver: &mut Saver, words: &[OsString], previous: Option<Content>) -> Result<Content> {
    let Some((program, arguments)) = words.split_first() else {
        return Err(Error::Usage("the command is empty".into()));
    };
    let name = program.display();
    let mut command = Command::new(program);
    // The command has no business with the repository's password.
    command.args(arguments).env_remove("DEDUP_PASSWORD").stdout(Stdio::piped());
    let mut child = command.spawn().during("run", &name)?;
    let mut output = child.stdout.take().expect("the output is piped");
    let content = read(saver, &mut output, previous, "the command's output");
    if content.is_err() {
        // It may have ended already.
        let _ = child.kill();
    }
    let status = child.wait().during("wait for", &name)?;
    crate::base::interrupt::check()?;
    match content {
        Ok(_) if !status.success() => {
            Err(Error::Failed(format!("{name} failed ({status}), so no snapshot was saved")))
        }
        content => content,
    }
}

fn read(
    saver: &mut Saver,
    stream: &mut dyn Read,
    previous: Option<Content>,
    origin: &str,
) -> Result<Content> {
    large::save(saver, Source::Stream(stream), previous).or_else(|fault| match fault {
        Fault::Source(e) => Err(e).during("read", origin),
        Fault::Fatal(e) => Err(e),
    })
}
