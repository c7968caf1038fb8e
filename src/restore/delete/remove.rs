//! Carries out a plan. Whatever has been replaced or written to since the plan was made stays.

use super::plan::{DeletePlan, Fate, Surplus};
use crate::base::{Event, IoContext, Result, interrupt};
use crate::fs::xattr::Holder;
use crate::fs::{Dir, Status, Type};
use crate::restore::RestoreContext;
use crate::restore::attrs::set_mtime;
use crate::restore::folder::write_refusal;
use crate::restore::target::OpenedUp;
use crate::text::shared_path::SharedPath;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

#[derive(Clone, Copy, PartialEq)]
pub(in crate::restore) enum Stage {
    /// Only the directories that are in the place of a stored file go.
    BeforeRestore,
    AfterRestore,
}

impl Surplus {
    fn has_work_at(&self, stage: Stage) -> bool {
        match self.fate {
            Fate::MakesWay => stage == Stage::BeforeRestore,
            Fate::Goes => stage == Stage::AfterRestore,
            Fate::Stays => self.inside.iter().any(|each| each.has_work_at(stage)),
        }
    }

    fn check_is_still(&self, now: &Status) -> io::Result<()> {
        let then = &self.status;
        let is_same = now.device == then.device && now.inode == then.inode && now.kind == then.kind;
        if is_same && (now.kind != Type::File || (now.size == then.size && now.mtime == then.mtime)) {
            return Ok(());
        }
        Err(io::Error::other("it has changed during the restore"))
    }
}

impl DeletePlan {
    /// Returns how many files and directories went.
    pub fn carry_out(&self, context: &RestoreContext, stage: Stage) -> Result<u64> {
        let Some((dir, surplus)) = &self.top else { return Ok(0) };
        let mut remover = Remover { context, removed: 0 };
        remover.remove_in(
            dir,
            &SharedPath::new(context.options.target.as_os_str().as_bytes()),
            surplus,
            stage,
        )?;
        Ok(remover.removed)
    }
}

struct Remover<'a> {
    context: &'a RestoreContext<'a>,
    removed: u64,
}

impl Remover<'_> {
    /// Leaves `dir` with the mode and time that it had, which may be the restored ones.
    fn remove_in(&mut self, dir: &Dir, shown: &SharedPath, surplus: &[Surplus], stage: Stage) -> Result<()> {
        let loses_names = !self.context.options.dry_run
            && surplus.iter().any(|each| each.fate != Fate::Stays && each.has_work_at(stage));
        let before = Status::of(dir).during("examine", shown)?;
        let _opened_up = if loses_names { OpenedUp::if_needed(dir) } else { None };
        for each in surplus.iter().filter(|each| each.has_work_at(stage)) {
            interrupt::check()?;
            let shown = shown.join(&each.name);
            if let Err(e) = self.remove(dir, &shown, each, stage) {
                self.context.fail(&shown, e)?;
            }
        }
        if loses_names {
            // Only its owner may set the time, and the restore has reported that.
            set_mtime(Holder::Open(dir.as_fd()), before.mtime);
        }
        Ok(())
    }

    fn remove(&mut self, parent: &Dir, shown: &SharedPath, surplus: &Surplus, stage: Stage) -> Result<()> {
        let name = &surplus.name;
        let status = match parent.status(name) {
            Err(e) if e.kind() == ErrorKind::NotFound => return Ok(()),
            status => status.during("examine", shown)?,
        };
        surplus.check_is_still(&status).during("remove", shown)?;
        if !surplus.inside.is_empty() {
            let dir = parent.open_dir(name).during("read", shown)?;
            Status::of(&dir).and_then(|opened| surplus.check_is_still(&opened)).during("remove", shown)?;
            let stage = if surplus.fate == Fate::MakesWay { Stage::AfterRestore } else { stage };
            self.remove_in(&dir, shown, &surplus.inside, stage)?;
        }
        if surplus.fate == Fate::Stays {
            return Ok(());
        }
        if self.context.options.dry_run {
            if let Some(refusal) = write_refusal(parent) {
                return Err(refusal).during("remove", shown);
            }
            self.context.monitor.event(Event::Planned {
                action: "remove",
                path: &shown.to_vec(),
                reason: None,
            });
        } else if status.kind == Type::Dir {
            parent.remove_empty_dir(name).during("remove", shown)?;
        } else {
            parent.remove_file(name).during("remove", shown)?;
        }
        self.removed += 1;
        Ok(())
    }
}
