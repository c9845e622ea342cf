//! Detects a disk that hangs. Such a disk never returns an error, so the only sign is that a disk job takes
//! too long.

use std::time::Duration;

use super::{Halt, Log};
use crate::host::Instant;
use crate::notices::Notice;

const PATIENCE: Duration = Duration::from_secs(7);
/// A job's deadline is extended by one second for each time that it writes this many bytes.
const SLOWEST_BYTES_PER_SECOND: u64 = 10 << 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Why a node cannot do its job now.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum HealthError {
    #[error(transparent)]
    Halted(#[from] Halt),
    /// A disk job is past its deadline. The error clears by itself once the disk answers.
    #[error("{}: it has not answered for over {PATIENCE:?}", Notice::DiskHangs)]
    Hung,
}

/// A running disk job and its deadline. Dropping this removes the deadline from the log's list.
struct TimedJob<'a>(&'a Log, Instant);

impl Drop for TimedJob<'_> {
    fn drop(&mut self) {
        let mut deadlines = self.0.deadlines.lock();
        let own = deadlines.iter().position(|deadline| *deadline == self.1);
        deadlines.swap_remove(own.expect("each job has added its deadline"));
    }
}

impl Log {
    /// Awaits a disk job that writes `bytes`. While the job takes longer than a working disk would need for
    /// that, [`Log::is_hung`] returns true.
    pub async fn with_hang_detection<T>(&self, bytes: u64, job: impl Future<Output = T>) -> T {
        let allowance = PATIENCE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND);
        let watched = TimedJob(self, self.host.now() + allowance);
        self.deadlines.lock().push(watched.1);
        job.await
    }

    pub fn is_hung(&self) -> bool {
        self.deadlines.lock().iter().any(|deadline| self.host.now() > *deadline)
    }

    pub fn check_health(&self) -> Result<(), HealthError> {
        self.halt().filter(Halt::is_failure).map_or(Ok(()), Err)?;
        if self.is_hung() { Err(HealthError::Hung) } else { Ok(()) }
    }

    /// Awaits `work`, which may itself be waiting for the disk. Returns `None` if the disk is found to hang
    /// first.
    pub async fn unless_hung<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let hung = async {
            while !self.is_hung() {
                self.host.sleep(LOOK_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            output = work => Some(output),
            () = hung => None,
        }
    }
}
