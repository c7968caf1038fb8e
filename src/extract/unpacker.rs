//! Looks inside one stored file at a time, for any number of threads.

use super::buffered::read_buffered;
use super::cache::TextCache;
use super::descent::{Descent, SharedTools, has_searchable_source};
use super::layer::{Layer, MemberChoice};
use super::limits::{self, ExpansionMeter};
use super::name::UnopenedPart;
use super::outlet::TextOutlet;
use super::recognition::read_kind;
use super::sink::TextSink;
use super::worker::WorkerPool;
use crate::base::{Error, Monitor, Result, interrupt, unless_damaged};
use crate::content::FileReader;
use crate::format::{Link, Snapshot};
use crate::parsers::Unopened;
use crate::store::{Reader, Repo, Store};
use std::io::{self, BufRead, Read, Seek, SeekFrom};

/// How the unpacking of one file ended.
pub struct Unpacked {
    /// The sink has asked for the stored bytes as well, and the caller has to give them.
    pub wants_source: bool,
    pub unopened: Vec<UnopenedPart>,
    /// Damage to the repository that was met.
    pub loss: Option<Error>,
    /// How many members have the name that was chosen.
    pub chosen_members: u64,
    /// The names of a few members that were passed over for it.
    pub other_members: Vec<Vec<u8>>,
    pub bytes_read: u64,
}

pub struct Unpacker {
    tools: SharedTools,
}

impl Unpacker {
    /// No process is started, and no cache is touched, until a file needs it.
    pub fn new(repo: &Repo) -> Self {
        let resources = repo.resources.clone();
        let workers = WorkerPool::new(resources.worker_program.clone());
        Self { tools: SharedTools { resources, cache: TextCache::new(repo), workers } }
    }

    /// As [`Self::new`], for a caller that has all `snapshots` of the repository at hand. The cache
    /// first drops the texts of files that they no longer hold.
    pub fn following(store: &Store, snapshots: &[Snapshot]) -> Result<Self> {
        let mut unpacker = Self::new(store.repo);
        unpacker.tools.cache.follow_removals(store, snapshots)?;
        Ok(unpacker)
    }

    /// Streams the texts inside a file into `sink`. `None` if the file is not packed.
    /// Otherwise `monitor` advances by its size.
    pub fn unpack(
        &self,
        reader: &mut Reader,
        recipe: Link,
        choice: MemberChoice,
        sink: &mut dyn TextSink,
        monitor: &dyn Monitor,
    ) -> Result<Option<Unpacked>> {
        // Damage to the bytes that tell the kind is met again, and reported, when the stored bytes are read.
        let kind = unless_damaged(read_kind(reader, recipe))?.flatten();
        let (Some(kind), Some(&owner)) = (kind, recipe.id()) else {
            return Ok(None);
        };
        let meter = ExpansionMeter::new(recipe.size);
        let mut file = MeteredFile {
            file: FileReader::new(reader, recipe),
            meter: &meter,
            monitor,
            shown: 0,
            excess: None,
        };
        let wants_all = choice.name().is_none();
        let mark = sink.mark()?;
        let mut descent = Descent::new(&self.tools, &meter, owner, recipe.size, choice, sink);
        descent.open_stored(kind, &mut file, &Layer::top(wants_all));
        let Descent {
            outlet: TextOutlet { mut unopened, failure, .. }, chosen_members, other_members, ..
        } = descent;
        monitor.advance(recipe.size - file.shown);

        // A parser knows only that its input failed. These are the real causes.
        interrupt::check()?;
        if let Some(error) = failure {
            return Err(error);
        }
        let loss = match file.file.take_failure() {
            Some(error) if !error.affects_one_item() => return Err(error),
            loss => loss,
        };
        sink.mark()?;
        if meter.is_spent() && !sink.is_done() {
            unopened.push(UnopenedPart { member: None, why: limits::too_many_excesses() });
        }
        if loss.is_some() {
            unopened.clear();
        }
        let has_source = has_searchable_source(kind) || !unopened.is_empty() || loss.is_some();
        let wants_source = has_source && wants_all && sink.wants_source(mark)?;
        Ok(Some(Unpacked {
            wants_source,
            unopened,
            loss,
            chosen_members,
            other_members,
            bytes_read: file.file.bytes_loaded(),
        }))
    }
}

/// The stored file, which tells the meter and the progress bar how much of it has been read.
struct MeteredFile<'a, 'r, 's> {
    file: FileReader<'r, 's>,
    meter: &'a ExpansionMeter,
    monitor: &'a dyn Monitor,
    /// How far the monitor has been advanced.
    shown: u64,
    /// Holes, and bytes that are read again and again, can pass the limit without being unpacked.
    excess: Option<Unopened>,
}

impl BufRead for MeteredFile<'_, '_, '_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        match &self.excess {
            Some(why) => Err(why.into()),
            None => self.file.fill_buf(),
        }
    }

    fn consume(&mut self, len: usize) {
        self.file.consume(len);
        let loaded = self.file.bytes_loaded().min(self.file.size());
        self.meter.set_stored_bytes_read(loaded);
        if let Err(why) = self.meter.count(0, len as u64) {
            self.excess = Some(why);
        }
        if loaded - self.shown >= 1 << 20 {
            self.monitor.advance(loaded - self.shown);
            self.shown = loaded;
        }
    }
}

impl Read for MeteredFile<'_, '_, '_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        read_buffered(self, out)
    }
}

impl Seek for MeteredFile<'_, '_, '_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}
