//! Shares the branches of one walk among the threads of the pool.
//!
//! A thread hands a branch over only while few are waiting, and otherwise walks it itself. So the queue
//! stays short, and no thread waits for another.

use crate::base::{Error, Result};
use parking_lot::Mutex;
use rayon::Scope;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// What a thread that walks a branch `B` can ask of the others.
pub(super) trait Team<B> {
    /// Hands a branch over, or gives it back if the others have enough to do.
    fn offer(&self, branch: B) -> Option<B>;
    /// Leaves a branch until the pool is idle. No two of these are walked at once.
    fn put_off(&self, branch: B);
    /// Whether the walk has failed, so that further work is in vain.
    fn has_failed(&self) -> bool;
}

struct TeamState<'w, B> {
    walk: &'w (dyn Fn(B, &dyn Team<B>) -> Result<()> + Sync),
    /// The branches that were handed over, and that no thread has begun.
    waiting: AtomicUsize,
    put_off: Mutex<Vec<B>>,
    first_error: Mutex<Option<Error>>,
    has_failed: AtomicBool,
}

struct Teammate<'a, 'scope, 'w, B> {
    scope: &'a Scope<'scope>,
    state: &'scope TeamState<'w, B>,
}

/// Calls `walk` for `root` and for each branch that is handed over or put off. It returns `Ok` only
/// when all of them have.
pub(super) fn walk_together<B: Send>(
    root: B,
    walk: &(dyn Fn(B, &dyn Team<B>) -> Result<()> + Sync),
) -> Result<()> {
    let state = TeamState {
        walk,
        waiting: AtomicUsize::new(0),
        put_off: Mutex::default(),
        first_error: Mutex::default(),
        has_failed: AtomicBool::new(false),
    };
    let mut next = Some(root);
    while let Some(branch) = next {
        rayon::scope(|scope| Teammate { scope, state: &state }.walk(branch));
        if let Some(error) = state.first_error.lock().take() {
            return Err(error);
        }
        next = state.put_off.lock().pop();
    }
    Ok(())
}

impl<B: Send> Teammate<'_, '_, '_, B> {
    fn walk(&self, branch: B) {
        if !self.has_failed()
            && let Err(error) = (self.state.walk)(branch, self)
        {
            self.state.first_error.lock().get_or_insert(error);
            self.state.has_failed.store(true, Relaxed);
        }
    }
}

impl<B: Send> Team<B> for Teammate<'_, '_, '_, B> {
    fn offer(&self, branch: B) -> Option<B> {
        let state = self.state;
        if state.waiting.load(Relaxed) >= 2 * rayon::current_num_threads() {
            return Some(branch);
        }
        state.waiting.fetch_add(1, Relaxed);
        self.scope.spawn(move |scope| {
            state.waiting.fetch_sub(1, Relaxed);
            Teammate { scope, state }.walk(branch);
        });
        None
    }

    fn put_off(&self, branch: B) {
        self.state.put_off.lock().push(branch);
    }

    fn has_failed(&self) -> bool {
        self.state.has_failed.load(Relaxed)
    }
}
