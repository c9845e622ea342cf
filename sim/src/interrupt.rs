//! The request to stop early: a signal such as Ctrl-C, or a reader that has gone away.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// How often work that waits looks for the request.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(50);

static IS_RAISED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// From now on, a signal that would end the process only raises the request.
pub(crate) fn catch_signals() {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, IS_RAISED.clone()).expect("the signal can be caught");
    }
}

pub(crate) fn is_raised() -> bool {
    IS_RAISED.load(Ordering::Relaxed)
}

/// Prints a line to standard error. If nobody reads that any more, as after `| head`, it raises the request.
pub(crate) fn say(line: &str) {
    if writeln!(std::io::stderr(), "{line}").is_err() {
        IS_RAISED.store(true, Ordering::Relaxed);
    }
}
