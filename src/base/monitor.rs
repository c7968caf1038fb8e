//! How the library reports while it works. Only the command line prints.

use super::Error;

pub enum Event<'a> {
    /// Worth knowing, and no trouble.
    Note(&'a str),
    /// Trouble that does not make the result incomplete.
    Warning(&'a str),
    /// One path could not be handled; the others go on.
    Failed { path: &'a [u8], error: &'a Error },
    /// In a dry run, what would happen to a path.
    Planned { action: &'static str, path: &'a [u8], reason: Option<&'a str> },
}

pub trait Monitor: Sync {
    fn event(&self, _event: Event) {}

    /// Starts a phase whose progress is counted in bytes.
    fn begin(&self, _phase: &'static str) {}

    /// Whether anyone watches, so that measuring the total is worth extra work.
    fn is_watched(&self) -> bool {
        false
    }

    fn set_total(&self, _bytes: u64) {}

    fn advance(&self, _bytes: u64) {}

    /// Ends a phase that no other may follow.
    fn end(&self) {}

    fn note(&self, text: &str) {
        self.event(Event::Note(text));
    }

    fn warn(&self, text: &str) {
        self.event(Event::Warning(text));
    }
}

/// A monitor that ignores everything.
pub struct Silent;

impl Monitor for Silent {}
