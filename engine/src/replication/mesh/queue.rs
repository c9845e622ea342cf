//! The receiver's queue: operations that came to `/internal/replicate`, and wait to be merged.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::Mesh;
use super::merge_writer::{Author, MergeOutcome};
use crate::bounds::Bound;
use crate::marks::Mark;
use crate::notices::Notice;
use crate::series::{Operation, SeriesError};
use crate::store::StoreError;

pub(super) struct MergeQueue {
    jobs: mpsc::UnboundedSender<QueuedOperation>,
    depth: usize,
    /// `places` limits the number of jobs, and `memory` their bytes. A job keeps both permits until it is
    /// merged.
    places: Arc<Semaphore>,
    memory: Arc<Semaphore>,
}

pub(super) struct QueuedOperation {
    database: String,
    operation: Operation,
    outcome: oneshot::Sender<Result<MergeOutcome, SeriesError>>,
    _permits: [OwnedSemaphorePermit; 2],
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum QueueError {
    #[error("{}; try again", Notice::QueueFull)]
    Full,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl MergeQueue {
    pub fn new(depth: usize) -> (MergeQueue, mpsc::UnboundedReceiver<QueuedOperation>) {
        let (jobs, receiver) = mpsc::unbounded_channel();
        let [places, memory] =
            [depth, Bound::MeshQueueBytes.get()].map(|permits| Arc::new(Semaphore::new(permits)));
        (MergeQueue { jobs, depth, places, memory }, receiver)
    }

    pub fn len(&self) -> usize {
        self.depth - self.places.available_permits()
    }

    /// Completes when all that is in the queue now has been merged.
    pub async fn emptied(&self) {
        drop(self.places.acquire_many(self.depth as u32).await);
    }
}

impl Mesh {
    /// Queues an operation, which this node will make as its own, whether or not the caller waits
    /// for the outcome.
    pub fn enqueue(
        &self,
        database: String,
        operation: Operation,
    ) -> Result<impl Future<Output = Result<MergeOutcome, SeriesError>> + use<>, QueueError> {
        self.store.check_writable()?;
        let size_bytes = match &operation {
            Operation::Write(points) => points.size_bytes().min(Bound::MeshQueueBytes.get()),
            Operation::Mutation(_) => 0,
        };
        let MergeQueue { jobs, places, memory, .. } = &self.queue;
        let permits = (
            places.clone().try_acquire_owned(),
            memory.clone().try_acquire_many_owned(size_bytes as u32),
        );
        // Check this after taking the place, so that a drain either refuses this operation or waits for it.
        self.check_intake()?;
        let (Ok(place), Ok(memory)) = permits else {
            Mark::ReceiverQueueFull.hit();
            return Err(QueueError::Full);
        };
        let (outcome, merged) = oneshot::channel();
        drop(jobs.send(QueuedOperation {
            database,
            operation,
            outcome,
            _permits: [place, memory],
        }));
        let stopped = || Err(StoreError::ReadOnly(Notice::Stopping.phrase().into()).into());
        Ok(async move { merged.await.unwrap_or_else(|_| stopped()) })
    }

    pub(super) async fn merge_queued(
        self: Arc<Mesh>,
        mut jobs: mpsc::UnboundedReceiver<QueuedOperation>,
    ) {
        while let Some(job) = jobs.recv().await {
            // Stopping the node cancels this task, and the sender of a dropped job is told that it was
            // refused. That would be untrue of a job that has begun, so such a job must run to its end.
            self.host.uncancellable(self.clone().merge_operation(job)).await;
        }
    }

    async fn merge_operation(self: Arc<Mesh>, job: QueuedOperation) {
        let QueuedOperation { database, operation, outcome, _permits } = job;
        match outcome.send(self.make(&database, operation, Author::Forwarder).await) {
            Err(Err(error)) => tracing::warn!("a queued batch for {database} was dropped: {error}"),
            Err(Ok(MergeOutcome { rejections, .. })) if !rejections.is_empty() => {
                tracing::warn!("a queued batch for {database} lost points: {rejections}")
            }
            _ => {}
        }
    }
}
