//! Standard input, or the output of a command, as a source of one file.

use super::{OwnerIds, PlainBytes, ReadError, SavedEntry, SnapshotSink, Source, SourceStep, invented};
use crate::base::{Error, Event, IoContext, Monitor, Result, interrupt};
use crate::format::snapshot::{ExclusionRules, OwnerNames, Provenance};
use crate::format::{Content, Item};
use crate::text::path;
use crate::walk::Entry;
use std::ffi::OsString;
use std::io::Read;
use std::process::{Command, Stdio};

#[derive(Clone)]
pub enum StreamInput {
    Stdin,
    /// A program and its arguments.
    Command(Vec<OsString>),
}

impl StreamInput {
    /// What messages call it.
    fn description(&self) -> &'static str {
        match self {
            Self::Stdin => "standard input",
            Self::Command(_) => "the command's output",
        }
    }
}

pub(super) struct StreamSource<'a> {
    pub input: &'a StreamInput,
    /// The stored path of the file, which is not `/`.
    pub path: Vec<u8>,
    /// Run no command, and read nothing.
    pub dry_run: bool,
    pub monitor: &'a dyn Monitor,
}

impl Source for StreamSource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        std::slice::from_ref(&self.path)
    }

    fn provenance(&self) -> Provenance {
        Provenance::Stream
    }

    fn exclusions(&self) -> Option<ExclusionRules> {
        Some(ExclusionRules::default())
    }

    fn owner_names(&self, ids: &OwnerIds) -> OwnerNames {
        ids.local_names()
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        // The root has an empty name.
        let mut parents = vec![&b""[..]];
        parents.extend(path::components(&self.path));
        let name = parents.pop().expect("the root is there");
        for parent in &parents {
            sink.push(SourceStep::Enter { name: parent.to_vec(), attrs: invented::directory_attrs() })?;
        }
        let content = if self.dry_run {
            self.monitor.event(Event::Planned { action: "save", path: name, reason: None });
            Content::default()
        } else {
            self.store(sink)?
        };
        let entry = Entry { name: name.to_vec(), item: Item::File(content), attrs: invented::file_attrs() };
        sink.push(SourceStep::Saved(Box::new(SavedEntry::file(entry))))?;
        for _ in &parents {
            sink.push(SourceStep::Leave { id: None })?;
        }
        Ok(())
    }
}

impl StreamSource<'_> {
    /// A dump that failed or came out empty must not pass for a backup, so both are errors.
    fn store(&self, sink: &mut dyn SnapshotSink) -> Result<Content> {
        let content = match self.input {
            StreamInput::Stdin => self.read(sink, std::io::stdin().lock())?,
            StreamInput::Command(words) => self.run(sink, words)?,
        };
        if content.size() == 0 {
            let input = self.input.description();
            return Err(Error::Refused(format!("{input} was empty, so no snapshot was saved")));
        }
        Ok(content)
    }

    fn run(&self, sink: &mut dyn SnapshotSink, words: &[OsString]) -> Result<Content> {
        let Some((program, arguments)) = words.split_first() else {
            return Err(Error::Usage("the command is empty".into()));
        };
        let name = program.display();
        let mut command = Command::new(program);
        // The command has no business with the repository's password.
        command.args(arguments).env_remove("DEDUP_PASSWORD").stdout(Stdio::piped());
        let mut child = command.spawn().during("run", &name)?;
        let mut output = child.stdout.take().expect("the output is piped");
        let content = self.read(sink, &mut output);
        if content.is_err() {
            // It may have ended already.
            let _ = child.kill();
        }
        let status = child.wait().during("wait for", &name)?;
        // Ctrl-C reaches the command too, and is then the true cause of its failure.
        interrupt::check()?;
        let content = content?;
        if !status.success() {
            return Err(Error::Failed(format!("{name} failed ({status}), so no snapshot was saved")));
        }
        Ok(content)
    }

    /// The stream is all that the snapshot would hold, so any failure to read it ends the backup.
    fn read(&self, sink: &mut dyn SnapshotSink, reader: impl Read) -> Result<Content> {
        match sink.store(&self.path, &mut PlainBytes { reader, size: None }) {
            Ok(content) => Ok(content),
            Err(ReadError::Unreadable(e)) => Err(e).during("read", self.input.description()),
            Err(ReadError::Fatal(e)) => Err(e),
        }
    }
}
