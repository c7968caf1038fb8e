//! Hands the walk's files to the pool in batches, and builds trees from the results in order.

use super::content::{Saver, Totals};
use super::file::{How, Outcome, Worker};
use super::omissions::{self, Repeated, SkippedMount};
use super::parent::Parent;
use super::sources::Plan;
use super::walk::{self, Job, OwnDirectories, Step, Walker};
use super::{Context, Summary, stream};
use crate::base::{Error, Event, Result, with_tasks};
use crate::format::attrs::Attrs;
use crate::format::snapshot::Problem;
use crate::format::{Content, Item};
use crate::store::Reader;
use crate::text::escape::Escaped;
use crate::walk::Entry;
use crate::walk::build::DirWriter;

/// A batch ends at this many steps, or at this many directories, each of which is held open.
const BATCH_STEPS: usize = 128;
const BATCH_DIRS: usize = 8;

/// A snapshot records at most this many of its problems, and stops once they take this many bytes.
const MAX_PROBLEMS: usize = 1000;
const MAX_PROBLEM_BYTES: usize = 4 << 20;

/// The steps of a batch, with an outcome for each file.
type Done = Result<(Vec<(Step, Option<Outcome>)>, Totals)>;

struct Assembler<'a> {
    context: &'a Context<'a>,
    worker: Worker<'a>,
    reader: Reader<'a>,
    /// The directories that have been entered and not yet left.
    open: Vec<(Vec<u8>, Attrs, DirWriter)>,
    root: Option<Entry>,
    /// The devices that hold hard links, in the order met.
    volumes: Vec<u64>,
    mounts: Vec<SkippedMount>,
    without_xattrs: Repeated<'a>,
    problem_bytes: usize,
    summary: Summary,
}

/// Saves everything in `plan`, and gives the entry of `/`.
pub(super) fn run(
    context: &Context,
    plan: &Plan,
    parent: &Parent,
    skipped: &OwnDirectories,
) -> Result<(Entry, Summary)> {
    let mut assembler = Assembler {
        context,
        worker: Worker::new(context),
        reader: Reader::new(context.store),
        open: Vec::new(),
        root: None,
        volumes: Vec::new(),
        mounts: Vec::new(),
        without_xattrs: Repeated::new(context.monitor, "paths lack extended attributes that cannot be read"),
        problem_bytes: 0,
        summary: Summary::default(),
    };
    plan.missing.iter().for_each(|(path, error)| assembler.fail(path.clone(), error));
    // Batches differ a thousandfold in work, so it takes a long queue to keep all cores busy.
    let descriptors = crate::fs::raise_descriptor_limit() as usize;
    let depth = (rayon::current_num_threads() * 32).min(descriptors / 4 / BATCH_DIRS).max(1);
    with_tasks(depth, |tasks| {
        let (mut batch, mut dirs) = (Vec::new(), 0);
        let emit = |step: Step| {
            dirs += usize::from(matches!(step, Step::Enter(..)));
            batch.push(step);
            if batch.len() < BATCH_STEPS && dirs < BATCH_DIRS {
                return Ok(());
            }
            let full = std::mem::replace(&mut batch, Vec::with_capacity(BATCH_STEPS));
            dirs = 0;
            tasks.push(move || save_batch(context, full)).map_or(Ok(()), |done| assembler.take(done))
        };
        let (options, monitor, reader) = (context.options, context.monitor, Some(Reader::new(context.store)));
        Walker { options, skipped, monitor, parent, reader, doubted_rules: Default::default(), emit }
            .walk(plan)?;
        let mut done = tasks.push(move || save_batch(context, batch));
        while let Some(next) = done.take().or_else(|| tasks.pop()) {
            assembler.take(next)?;
        }
        Ok::<_, Error>(())
    })?;
    assembler.summary.totals += assembler.worker.totals();
    assembler.summary.files_without_xattrs = assembler.without_xattrs.finish();
    omissions::warn_of_mounts(&assembler.mounts, context.monitor);
    assembler.summary.mounts_left_out = assembler.mounts.into_iter().map(|mount| mount.path).collect();
    let root =
        assembler.root.ok_or_else(|| Error::Failed("/ cannot be read, so no snapshot was saved".into()))?;
    Ok((root, assembler.summary))
}

fn save_batch(context: &Context, batch: Vec<Step>) -> Done {
    let mut worker = Worker::new(context);
    let mut done = Vec::with_capacity(batch.len());
    for step in batch {
        let outcome = if let Step::File(job) = &step { Some(worker.save(job, false)?) } else { None };
        done.push((step, outcome));
    }
    Ok((done, worker.totals()))
}

impl Assembler<'_> {
    fn take(&mut self, done: Done) -> Result<()> {
        let (steps, totals) = done?;
        self.summary.totals += totals;
        for (step, outcome) in steps {
            match step {
                Step::Enter(name, attrs) => self.open.push((name, attrs, DirWriter::default())),
                Step::Leave => self.leave()?,
                Step::File(job) => self.file(&job, outcome.unwrap_or(Outcome::Deferred))?,
                Step::Stream(job, input) => self.stream(job, &input)?,
                Step::Failed(path, error) => self.fail_to_read(path.to_bytes(), error),
                Step::WithoutXattrs(path, error) => self.lack_xattrs(&path.to_bytes(), error),
                Step::Skipped(mount) => self.mounts.push(mount),
                Step::Vanished => self.summary.files_vanished += 1,
            }
        }
        self.context.packer.checkpoint()
    }

    fn leave(&mut self) -> Result<()> {
        let (name, attrs, writer) = self.open.pop().expect("the walk leaves only what it entered");
        let entry = writer.finish(name, attrs, self.context.packer, &mut self.reader.finder)?;
        self.summary.directories += 1;
        match self.open.last_mut() {
            Some((.., parent)) => parent.push(&entry),
            None => self.root = Some(entry),
        }
        Ok(())
    }

    fn file(&mut self, job: &Job, outcome: Outcome) -> Result<()> {
        match outcome {
            Outcome::Deferred => {
                let outcome = self.worker.save(job, true)?;
                return self.file(job, outcome);
            }
            Outcome::Vanished => self.summary.files_vanished += 1,
            Outcome::Failed(error) => self.fail_to_read(job.path(), error),
            Outcome::Saved { mut entry, how, status, xattr_failure } => {
                if let Some(error) = xattr_failure {
                    self.lack_xattrs(&job.path(), error);
                }
                if status.links > 1 {
                    if !self.volumes.contains(&status.device) {
                        self.volumes.push(status.device);
                    }
                    entry.attrs.volume =
                        self.volumes.iter().position(|&d| d == status.device).map(|at| at as u32);
                }
                if how == How::Unstable {
                    let message = "changed while it was read; it is saved as read, and will be read again";
                    self.context.monitor.warn(&format!("{} {message}", Escaped(&job.path())));
                    self.summary.files_unstable += 1;
                    self.record(job.path(), message.into());
                }
                if self.context.options.dry_run && matches!(how, How::Read | How::Linked) {
                    self.context.monitor.event(Event::Planned {
                        action: "save",
                        path: &job.path(),
                        reason: None,
                    });
                }
                self.add(&entry, how);
            }
        }
        Ok(())
    }

    fn stream(&mut self, job: Job, input: &super::Input) -> Result<()> {
        let mut saver = Saver::new(self.context);
        let content = if self.context.options.dry_run {
            self.context.monitor.event(Event::Planned { action: "save", path: &job.name, reason: None });
            Content::default()
        } else {
            stream::save(&mut saver, input, job.previous_content())?
        };
        self.summary.totals += saver.totals;
        self.add(
            &Entry { name: job.name, item: Item::File(content), attrs: walk::invented_attrs(0o600) },
            How::Read,
        );
        Ok(())
    }

    fn add(&mut self, entry: &Entry, how: How) {
        let size = if let Item::File(content) = entry.item { content.size() } else { 0 };
        self.summary.snapshot.files += 1;
        self.summary.snapshot.bytes = self.summary.snapshot.bytes.saturating_add(size);
        match how {
            How::Unchanged => self.summary.files_unchanged += 1,
            How::Linked => {}
            How::Read | How::Unstable => {
                self.summary.read_bytes = self.summary.read_bytes.saturating_add(size)
            }
        }
        self.open.last_mut().expect("every file lies below /").2.push(entry);
    }

    fn lack_xattrs(&mut self, path: &[u8], source: std::io::Error) {
        let path = Escaped(path).to_string();
        let error = Error::Io { action: "read the extended attributes of", path, source };
        self.without_xattrs.warn(format_args!("{error}; it is saved without those that cannot be read"));
    }

    fn fail_to_read(&mut self, path: Vec<u8>, source: std::io::Error) {
        let error = Error::Io { action: "read", path: Escaped(&path).to_string(), source };
        self.fail(path, &error);
    }

    fn fail(&mut self, path: Vec<u8>, error: &Error) {
        self.context.monitor.event(Event::Failed { path: &path, error });
        self.summary.snapshot.error_count += 1;
        self.record(path, error.to_string());
    }

    fn record(&mut self, path: Vec<u8>, message: String) {
        if self.summary.snapshot.problems.len() < MAX_PROBLEMS && self.problem_bytes < MAX_PROBLEM_BYTES {
            self.problem_bytes += path.len() + message.len();
            self.summary.snapshot.problems.push(Problem { path, message });
        }
    }
}
