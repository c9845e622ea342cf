//! Tells a disk that hangs from one that works. No error ever comes from such a disk, so only the
//! time that a job has taken shows it.

use std::time::Duration;

use super::{Halt, Log};
use crate::host::Instant;
use crate::notices::Notice;

const PATIENCE: Duration = Duration::from_secs(7);
/// A job gets a further second for each of these that it writes.
const SLOWEST_BYTES_PER_SECOND: u64 = 10 << 20;
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Why a node cannot do its job now.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum HealthError {
    #[error(transparent)]
    Halted(#[from] Halt),
    /// It passes when the disk answers.
    #[error("{}: it has not answered for over {PATIENCE:?}", Notice::DiskHangs)]
    Hung,
}

/// A job that is under way.
struct TimedJob<'a>(&'a Log, Instant);

impl Drop for TimedJob<'_> {
    fn drop(&mut self) {
        let mut deadlines = self.0.deadlines.lock();
        let own = deadlines.iter().position(|deadline| *deadline == self.1);
        deadlines.swap_remove(own.expect("each job has added its deadline"));
    }
}

impl Log {
    /// Awaits a job that a working disk finishes at once, but for writing `bytes`.
    pub async fn watching<T>(&self, bytes: u64, job: impl Future<Output = T>) -> T {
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

    /// `None` if the disk hangs before `work`, which may wait for it, has ended.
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
