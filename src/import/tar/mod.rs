//! Tar files as a history: each is one snapshot of its members.

mod holes;
mod unpack;

use super::members::read_ahead::ArchiveReadAhead;
use super::members::{ArchiveFacts, MemberList, stored_path};
use super::{ForeignHistory, ForeignSnapshot};
use crate::base::{Error, IoContext, Monitor, Result, interrupt, memory};
use crate::format::snapshot::OwnerNames;
use crate::fs::Time;
use crate::parsers::archive::tar::{MemberType, TarPart, TarReader};
use crate::parsers::compressed::{self, Compression};
use crate::parsers::kind::{self, FileKind, HEAD_LEN};
use crate::source::{OwnerIds, SnapshotSink, Source};
use crate::store::Resources;
use crate::text::escape::Escaped;
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read};
use std::os::unix::{ffi::OsStrExt, fs::MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

/// So much is read before the import starts. bzip2 yields nothing until it has a block of up to 900 kB.
const PREVIEW_LEN: u64 = 1 << 20;
const STANDARD_INPUT: &str = "-";

/// How the members of a tar become a snapshot.
pub struct TarOptions {
    /// The stored path below which they go.
    pub top: Vec<u8>,
    pub host: String,
    pub tags: Vec<String>,
    /// Without it, a file's own time is taken, and the present for a pipe.
    pub time: Option<Time>,
}

pub struct TarHistory {
    files: Vec<TarFile>,
    snapshots: Vec<ForeignSnapshot>,
    top: Vec<u8>,
    resources: Resources,
}

struct TarFile {
    path: PathBuf,
    /// A pipe has none.
    size: Option<u64>,
}

impl TarHistory {
    /// Reads each regular file once, as only all its bytes show that it was imported before.
    pub fn new(
        paths: &[PathBuf],
        options: TarOptions,
        resources: Resources,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        if paths.iter().filter(|path| *path == Path::new(STANDARD_INPUT)).count() > 1 {
            return Err(Error::Usage("standard input can be read only once".into()));
        }
        let mut files = Vec::new();
        let mut snapshots = Vec::new();
        for path in paths {
            let (size, time) = size_and_time(path)?;
            files.push(TarFile { path: path.clone(), size });
            snapshots.push(ForeignSnapshot {
                name: Escaped(path.as_os_str().as_bytes()).to_string(),
                origin: None,
                time: options.time.unwrap_or(time),
                host: options.host.clone(),
                tags: options.tags.clone(),
            });
        }
        let history_size = files.iter().filter_map(|file| file.size).sum();
        monitor.begin("recognising");
        monitor.set_total(history_size);
        for (file, snapshot) in files.iter().zip(&mut snapshots) {
            if file.size.is_some() {
                let digest = digest(&file.path, monitor)?;
                // Copies often lose the fraction of a second.
                let seconds = snapshot.time.seconds.to_le_bytes();
                let identity = [&digest.as_bytes()[..], &seconds, options.host.as_bytes(), &options.top];
                snapshot.origin = Some(ForeignSnapshot::origin_from("tar", &identity));
            }
        }
        monitor.end();
        Ok(Self { files, snapshots, top: options.top, resources })
    }
}

fn size_and_time(path: &Path) -> Result<(Option<u64>, Time)> {
    if path != Path::new(STANDARD_INPUT) {
        let status = std::fs::metadata(path).during("read", path.display())?;
        if status.is_dir() {
            return Err(Error::Usage(format!("{} is a directory, and not a tar file", path.display())));
        }
        if status.is_file() {
            let time = Time { seconds: status.mtime(), nanos: status.mtime_nsec() as u32 };
            return Ok((Some(status.len()), time));
        }
    }
    Ok((None, Time::now()))
}

/// A file that cannot be read to its end is known by what comes before, and its import reports the rest.
fn digest(path: &Path, monitor: &dyn Monitor) -> Result<blake3::Hash> {
    let mut file = File::open(path).during("read", path.display())?;
    let mut hasher = blake3::Hasher::new();
    let mut buffer = vec![0; 1 << 20];
    while let Ok(len @ 1..) = file.read(&mut buffer) {
        interrupt::check()?;
        hasher.update(&buffer[..len]);
        monitor.advance(len as u64);
    }
    Ok(hasher.finalize())
}

impl ForeignHistory for TarHistory {
    fn snapshots(&self) -> &[ForeignSnapshot] {
        &self.snapshots
    }

    fn open<'a>(&'a self, position: usize, _monitor: &'a dyn Monitor) -> Result<Box<dyn Source + 'a>> {
        let TarFile { path, size } = &self.files[position];
        let input: Box<dyn Read + Send> = if path == Path::new(STANDARD_INPUT) {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(path).during("read", path.display())?)
        };
        let time = self.snapshots[position].time;
        let mut source = TarSource::new(input, &self.top, time, &self.resources)?;
        source.plain_size = size.filter(|_| source.compression.is_none());
        Ok(Box::new(source))
    }

    fn stored_bytes(&self) -> Option<u64> {
        self.files.iter().map(|file| file.size).sum()
    }
}

/// One tar, which can be walked once.
pub struct TarSource<'a> {
    input: Mutex<Option<Box<dyn Read + Send>>>,
    compression: Option<Compression>,
    plain_size: Option<u64>,
    top: &'a [u8],
    time: Time,
    resources: &'a Resources,
    /// It stands for the paths until they are known, so that a fitting parent is chosen.
    likely_root: Vec<u8>,
    facts: OnceLock<ArchiveFacts>,
}

impl<'a> TarSource<'a> {
    pub fn new(
        mut input: Box<dyn Read + Send>,
        top: &'a [u8],
        time: Time,
        resources: &'a Resources,
    ) -> Result<Self> {
        let mut preview = Vec::new();
        let outcome = input.by_ref().take(PREVIEW_LEN).read_to_end(&mut preview);
        outcome.map_err(|e| Error::Unreadable(format!("it cannot be read: {e}")))?;
        let compression = match kind::recognise(&preview[..preview.len().min(HEAD_LEN)]) {
            Some(FileKind::Compressed(compression)) => Some(compression),
            _ => None,
        };
        let first = first_directory(&preview, compression, resources);
        Ok(Self {
            input: Mutex::new(Some(Box::new(Cursor::new(preview).chain(input)))),
            compression,
            plain_size: None,
            top,
            time,
            resources,
            likely_root: first.and_then(|name| stored_path(top, &name).ok()).unwrap_or_else(|| top.to_vec()),
            facts: OnceLock::new(),
        })
    }
}

/// The name of the first member, if that is a directory.
fn first_directory(
    mut start: &[u8],
    compression: Option<Compression>,
    resources: &Resources,
) -> Option<Vec<u8>> {
    let plain = match compression {
        Some(kind) => compressed::decoder(kind, &mut start, resources.share(memory::DICTIONARY)).ok()?,
        None => Box::new(start),
    };
    match TarReader::new(&mut BufReader::new(plain.take(PREVIEW_LEN))).next_part() {
        Ok(TarPart::Member(member)) if member.kind == MemberType::Directory => Some(member.name),
        _ => None,
    }
}

impl Source for TarSource<'_> {
    fn paths(&self) -> &[Vec<u8>] {
        match self.facts.get() {
            Some(facts) if !facts.roots.is_empty() => &facts.roots,
            _ => std::slice::from_ref(&self.likely_root),
        }
    }

    fn walk<'s>(&'s self, sink: &mut dyn SnapshotSink<'s>) -> Result<()> {
        let input = self.input.lock().take().expect("a source is walked once");
        let mut plain = ArchiveReadAhead::start(input, self.compression, self.resources)?;
        let mut members = MemberList::new(sink, self.resources);
        unpack::unpack(&mut plain, self.top, &mut members)?;
        let _ = self.facts.set(members.finish(self.time)?);
        Ok(())
    }

    fn owner_names(&self, ids: &OwnerIds) -> OwnerNames {
        self.facts.get().map(|facts| facts.owner_names(ids)).unwrap_or_default()
    }

    fn measure(&self, _is_done: &AtomicBool) -> Option<u64> {
        self.plain_size
    }
}
