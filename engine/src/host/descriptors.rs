//! Keeps the node within the process's limit on file descriptors.
//!
//! Listeners refuse connections before the descriptors are used up, which reserves some for storage. If
//! storage runs out all the same, no data has been harmed, unlike after a failed write or sync. So work
//! whose failure would halt the node waits and tries again.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fmt, io};

use rustix::io::Errno;

use super::{Host, Instant};
use crate::marks::Mark;

/// A quarter of the limit, but no more than this many descriptors, is reserved and not given to clients.
const RESERVE_MAX: u64 = 128;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// How long a stopping node still waits for a descriptor. Stopping closes all connections, so if no
/// descriptor is free after this long, none will be.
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
    /// Only a peer. Commits may be waiting for a peer, so peers may use half of the reserve.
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
    /// The same host with a deadline of its own, so that stopping one node does not end the waits for
    /// descriptors of other nodes that share the host.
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

/// The state of one job's retries while the process is out of descriptors.
#[derive(Default)]
pub(crate) struct DescriptorWait {
    has_warned: bool,
}

impl DescriptorWait {
    /// If `error` is a lack of descriptors, pauses and returns `Ok`, so that the caller tries again.
    /// Returns the error if it has another cause, or if the node is stopping and has waited long enough.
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
