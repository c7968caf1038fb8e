//! Nothing is written before what it refers to is durable.

use crate::hooked::{self, Call};
use crate::library;
use crate::sandbox::{Sandbox, random_bytes, random_text};
use dedup::base::{Error, Silent};
use dedup::format::{Kind, snapshot};
use dedup::store::Repo;
use parking_lot::Mutex;
use std::sync::Arc;

/// Backs up `src`, and gives the folders of [`order`] in the order of their writes. A write counts as it
/// starts and again as it ends.
fn folders_written(sandbox: &Sandbox) -> Vec<String> {
    let folders = Arc::new(Mutex::new(Vec::<String>::new()));
    let log = folders.clone();
    let repo = hooked::open(sandbox, move |call, name| {
        let folder = name.split('/').next().unwrap();
        if matches!(call, Call::Write | Call::Written) && order().contains(&folder) {
            log.lock().push(folder.into());
        }
        Ok(())
    });
    library::backup(sandbox, &repo, &Silent).unwrap();
    let mut folders = folders.lock().clone();
    folders.dedup();
    folders
}

fn open_with_broken_folder(sandbox: &Sandbox, broken: &'static str) -> Repo {
    hooked::open(sandbox, move |call, name| {
        if call == Call::Write && name.split('/').next() == Some(broken) {
            return Err(Error::Failed("the disk broke".into()));
        }
        Ok(())
    })
}

fn order() -> [&'static str; 3] {
    [Kind::Content.folder(), Kind::Log.folder(), snapshot::FOLDER]
}

#[test]
fn content_is_written_before_the_log_and_the_log_before_the_snapshot() {
    let sandbox = Sandbox::new();
    (0..12).for_each(|n| _ = sandbox.write(format!("src/{n}/file"), random_bytes(n, 3 << 20)));
    let folders = folders_written(&sandbox);
    assert!(sandbox.files(&format!("repo/{}", Kind::Content.folder())).len() > 1);
    assert_eq!(folders, order());
}

fn near_copies() -> Sandbox {
    let sandbox = Sandbox::new();
    let mut data = random_text(1, 100_000);
    sandbox.write("src/first", &data);
    for at in (0..data.len()).step_by(3000) {
        data[at] ^= 1;
    }
    sandbox.write("src/second", &data);
    sandbox
}

#[test]
fn a_base_that_is_written_early_keeps_the_order_and_reports_a_failure() {
    let [content, log, snapshots] = order();
    for broken in [content, log] {
        let sandbox = near_copies();
        let repo = open_with_broken_folder(&sandbox, broken);
        let error = library::backup(&sandbox, &repo, &Silent).unwrap_err();
        assert!(error.to_string().contains("the disk broke"), "{error}");
    }
    let sandbox = near_copies();
    let folders = folders_written(&sandbox);
    assert_eq!(folders, [content, log, content, log, snapshots]);
    sandbox.assert_restores("src");
}

#[test]
fn a_failed_write_leaves_no_snapshot_and_the_next_backup_works() {
    for broken in order() {
        let sandbox = Sandbox::new();
        sandbox.write("src/file", random_bytes(1, 100_000));
        let repo = open_with_broken_folder(&sandbox, broken);
        let error = library::backup(&sandbox, &repo, &Silent).unwrap_err();
        assert!(error.to_string().contains("the disk broke"), "{error}");
        assert!(sandbox.snapshots().is_empty());
        sandbox.backup(&["src"]);
        sandbox.assert_restores("src");
    }
}
