//! Living within the limit on open files and sockets.
//!
//! Listeners refuse connections before the descriptors are used up, which keeps some back for
//! storage. If storage runs out all the same, no data has come to harm, unlike after a failed write
//! or sync. Work whose failure would halt the node therefore waits, and tries again.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fmt, io};

use rustix::io::Errno;

use super::{Host, Instant};
use crate::marks::Mark;

/// A quarter of the limit is kept from clients, up to this many.
const RESERVE_MAX: u64 = 128;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A stop closes all connections. If that frees no descriptor within this long, nothing will.
const PATIENCE_AT_STOP: Duration = Duration::from_secs(5);

/// How near a process is to its limit on open files and sockets.
#[derive(Clone, Copy, Debug)]
pub struct Descriptors {
    /// How many may be open.
    pub limit: u64,
    /// How many more can be opened, at most.
    pub left: u64,
}

/// Who may keep a connection that has just been accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Anybody,
    /// Commits may wait for a peer, so peers get half of the reserve.
    Peers,
    Nobody,
}

/// An error whose cause may be a lack of descriptors.
pub(crate) trait OpenError: fmt::Display {
    fn lacks_descriptors(&self) -> bool;
}

impl OpenError for io::Error {
    fn lacks_descriptors(&self) -> bool {
        matches!(Errno::from_io_error(self), Some(Errno::MFILE | Errno::NFILE))
    }
}

/// The time after which a node that is stopping waits for descriptors no longer.
#[derive(Clone, Default)]
pub(super) struct Deadline(Arc<OnceLock<Instant>>);

impl Host {
    /// The same machine, for a node whose stop must not end the waits of others.
    pub(crate) fn for_one_node(self) -> Host {
        Host { descriptor_deadline: Deadline::default(), ..self }
    }

    /// Makes every wait for descriptors end soon, since the node is stopping.
    pub(crate) fn limit_waits_for_descriptors(&self) {
        self.descriptor_deadline.0.get_or_init(|| self.now() + PATIENCE_AT_STOP);
    }

    pub(crate) fn room_for_connection(&self) -> Room {
        let Some(Descriptors { limit, left }) = self.network.descriptors() else {
            return Room::Anybody;
        };
        match (limit / 4).min(RESERVE_MAX) {
            reserve if left >= reserve => Room::Anybody,
            reserve if left >= reserve / 2 => Room::Peers,
            _ => Room::Nobody,
        }
    }

    /// Like [`Host::blocking`], but runs `job` again for as long as it lacks descriptors. It must be
    /// safe to start over after any of its steps.
    pub(crate) async fn blocking_with_descriptors<T, E>(
        &self,
        mut job: impl FnMut() -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: OpenError + Send + 'static,
    {
        let mut wait = DescriptorWait::default();
        loop {
            let outcome;
            (outcome, job) = self.blocking(move || (job(), job)).await;
            match outcome {
                Ok(output) => return Ok(output),
                Err(error) => wait.pause_or_fail(self, error).await?,
            }
        }
    }
}

/// The attempts at one piece of work.
#[derive(Default)]
pub(crate) struct DescriptorWait {
    has_warned: bool,
}

impl DescriptorWait {
    /// Returns once the work should be tried again, or gives back an `error` that will not pass.
    pub async fn pause_or_fail<E: OpenError>(&mut self, host: &Host, error: E) -> Result<(), E> {
        let is_too_late = host.descriptor_deadline.0.get().is_some_and(|&end| host.now() >= end);
        if !error.lacks_descriptors() || is_too_late {
            return Err(error);
        }
        if !std::mem::replace(&mut self.has_warned, true) {
            Mark::DescriptorsAwaited.hit();
            tracing::warn!("{error}; waiting for a file or a connection to be closed");
        }
        host.sleep(RETRY_PAUSE).await;
        Ok(())
    }
}
