//! Brief retries of system calls whose failure may pass.

use rustix::io::Errno;
use std::io::{self, ErrorKind};
use std::time::Duration;

/// Each later pause is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
/// These take a little over a second, in which other threads can give back what they hold.
const SHORTAGE_RETRIES: u32 = 8;
/// Enough to tell one hiccup from a state of affairs. Each try at a bad sector can take seconds.
const OTHER_RETRIES: u32 = 2;

/// Whether the error comes from the state of the system, rather than from the file.
pub(super) fn is_shortage(error: &io::Error) -> bool {
    let shortages = [Errno::MFILE, Errno::NFILE, Errno::NOMEM, Errno::INTR, Errno::AGAIN, Errno::STALE];
    Errno::from_io_error(error).is_some_and(|errno| shortages.contains(&errno))
}

/// Repeats a read after any error that is not a plain answer about the file.
pub(super) fn reading<T>(attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    repeat(attempt, |error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::UnexpectedEof => 0,
        _ if is_shortage(error) => SHORTAGE_RETRIES,
        _ => OTHER_RETRIES,
    })
}

/// Repeats a change only after a shortage. A sync that failed may succeed next time with the data lost.
pub fn changing<T>(attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    repeat(attempt, |error| if is_shortage(error) { SHORTAGE_RETRIES } else { 0 })
}

fn repeat<T>(mut attempt: impl FnMut() -> io::Result<T>, allowed: fn(&io::Error) -> u32) -> io::Result<T> {
    let mut retries = 0;
    loop {
        match attempt() {
            Err(error) if retries < allowed(&error) => std::thread::sleep(FIRST_PAUSE * (1 << retries)),
            outcome => return outcome,
        }
        retries += 1;
    }
}
