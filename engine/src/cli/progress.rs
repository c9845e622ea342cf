//! Shows a copy's progress: as a bar on a terminal, and otherwise as an occasional line.

use std::cell::Cell;
use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::admin::BackupProgress;

const LINE_INTERVAL: Duration = Duration::from_secs(10);
const BYTES: &str = "{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left";
const POSITIONS: &str = "{msg} {wide_bar} position {pos} of {len}";

pub(super) struct CopyProgressBar {
    bar: ProgressBar,
    /// What is being copied, and when a line last said so.
    last: Cell<(&'static str, Instant)>,
}

impl CopyProgressBar {
    pub fn new() -> CopyProgressBar {
        CopyProgressBar { bar: ProgressBar::no_length(), last: Cell::new(("", Instant::now())) }
    }

    pub fn show_backup(&self, progress: BackupProgress) {
        match progress {
            BackupProgress::Snapshot { bytes, of } => self.show_bytes("snapshot", bytes, of),
            BackupProgress::Log { position, of } => self.show("log", POSITIONS, position, of),
        }
    }

    pub fn show_bytes(&self, what: &'static str, bytes: u64, of: u64) {
        self.show(what, BYTES, bytes, of);
    }

    fn show(&self, what: &'static str, template: &str, done: u64, of: u64) {
        let (before, printed) = self.last.get();
        if what != before {
            self.bar.set_style(
                ProgressStyle::with_template(template).expect("the templates are valid"),
            );
            self.bar.set_message(what);
        }
        self.bar.set_length(of);
        self.bar.set_position(done);
        if what != before || printed.elapsed() >= LINE_INTERVAL {
            self.last.set((what, Instant::now()));
            if self.bar.is_hidden() {
                let unit = if template == BYTES { "byte" } else { "position" };
                let _ = writeln!(std::io::stderr(), "{what}: {unit} {done} of {of}");
            }
        }
    }
}

impl Drop for CopyProgressBar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
