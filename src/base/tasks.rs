//! Work that runs on the thread pool, with results taken in the order of submission.
//!
//! The submitting thread is never one of the pool's, and pool threads never wait for each other,
//! so a pool of any size makes progress.

use crossbeam_channel::Receiver;
use std::collections::VecDeque;

pub struct Tasks<'a, 'scope, T> {
    scope: &'a rayon::Scope<'scope>,
    waiting: VecDeque<Receiver<T>>,
    limit: usize,
}

/// Runs `driver` with a queue that holds at most `limit` tasks, and waits for those it leaves.
pub fn with_tasks<'scope, T, R>(limit: usize, driver: impl FnOnce(&mut Tasks<'_, 'scope, T>) -> R) -> R {
    rayon::in_place_scope(|scope| driver(&mut Tasks { scope, waiting: VecDeque::new(), limit }))
}

impl<'scope, T: Send + 'scope> Tasks<'_, 'scope, T> {
    /// Starts a task. When that fills the queue, waits for the oldest result and returns it.
    #[must_use]
    pub fn push(&mut self, task: impl FnOnce() -> T + Send + 'scope) -> Option<T> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        self.scope.spawn(move |_| {
            // The receiver is gone only when the driver has already failed.
            let _ = sender.send(task());
        });
        self.waiting.push_back(receiver);
        if self.waiting.len() >= self.limit { self.pop() } else { None }
    }

    /// The oldest result, if it is there already.
    pub fn pop_finished(&mut self) -> Option<T> {
        if self.waiting.front()?.is_empty() { None } else { self.pop() }
    }

    /// Waits for the oldest result.
    pub fn pop(&mut self) -> Option<T> {
        Some(self.waiting.pop_front()?.recv().expect("a task panicked"))
    }
}
