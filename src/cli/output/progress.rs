//! The progress bar on standard error.

use crate::text::units::show_size;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressState, ProgressStyle};
use std::fmt::Write;
use std::time::Duration;

const WITH_TOTAL: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{msg} {spinner} {amount}{elapsed}";

/// It is on the screen only between the beginning and the end of a phase.
pub struct Progress {
    bar: ProgressBar,
}

impl Progress {
    pub fn hidden() -> Self {
        Self { bar: ProgressBar::hidden() }
    }

    pub fn begin(&self, phase: &'static str) {
        self.bar.reset();
        self.bar.unset_length();
        self.bar.set_style(style(WITHOUT_TOTAL));
        self.bar.set_message(phase);
        self.bar.set_draw_target(ProgressDrawTarget::stderr_with_hz(10));
        self.bar.enable_steady_tick(Duration::from_millis(200));
    }

    pub fn set_total(&self, bytes: u64) {
        self.bar.set_length(bytes);
        self.bar.set_style(style(WITH_TOTAL));
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    pub fn end(&self) {
        if !self.bar.is_hidden() {
            self.bar.finish_and_clear();
            self.bar.disable_steady_tick();
            self.bar.set_draw_target(ProgressDrawTarget::hidden());
        }
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }
}

fn style(template: &str) -> ProgressStyle {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    style.with_key("amount", write_amount).progress_chars("=> ")
}

/// Some phases count no bytes, and show only that time passes.
fn write_amount(state: &ProgressState, out: &mut dyn Write) {
    if state.pos() > 0 {
        let _ = write!(out, "{}, {}/s, ", show_size(state.pos()), show_size(state.per_sec() as u64));
    }
}
