//! Concurrency: tasks, which wait, and jobs, which block.

use std::pin::Pin;
use std::time::Duration;

use futures_util::future::{AbortHandle, Abortable};
use tokio::sync::oneshot;

use super::Host;

/// A future behind a pointer, as a trait object's method must return it.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The scheduler.
pub trait Tasks: Send + Sync {
    /// Runs `task` until it ends or the process does.
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// Runs `job` soon, where it may block on the disk. A simulator runs it on its only thread,
    /// so a job never waits for a task or for another job.
    fn spawn_blocking(&self, job: Box<dyn FnOnce() + Send>);
    /// Completes after the other tasks that are ready have had a turn.
    fn yield_now(&self) -> BoxFuture<'static, ()>;
    /// Says that the calling task has computed for a while and will go on without yielding, so
    /// other tasks should move to another thread. This lets short statements, which are nearly
    /// all of them, run with no hand-off between threads.
    fn step_aside(&self);
    /// Says that the calling task's statement has run another `instructions` of SQLite's. Returns whether to
    /// stop the statement. Computing takes no time in a simulator, so nothing else could end an endless one.
    fn count_work(&self, _instructions: u64) -> bool {
        false
    }
    /// Says that input is likely within `duration`, and that much waits on it. The scheduler may
    /// poll for that long rather than sleep, since waking a core takes tens of microseconds.
    fn stay_awake(&self, _duration: Duration) {}
}

/// A running task. Dropping this cancels it at its next wait.
#[must_use = "dropping a task cancels it"]
pub(crate) struct Task(AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Host {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> Task {
        let (handle, registration) = AbortHandle::new_pair();
        self.detach(async move { Abortable::new(task, registration).await.unwrap_or(()) });
        Task(handle)
    }

    /// Starts a task that ends by itself.
    pub(crate) fn detach(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(Box::pin(task));
    }

    /// Runs `work` to its end even if the caller stops waiting for it.
    pub(crate) async fn uncancellable<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> T {
        let (sender, receiver) = oneshot::channel();
        self.detach(async move { drop(sender.send(work.await)) });
        outcome(receiver).await
    }

    /// Runs `job` where it may block. It runs to its end even if the caller stops waiting.
    pub(crate) async fn blocking<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (sender, receiver) = oneshot::channel();
        self.tasks.spawn_blocking(Box::new(move || drop(sender.send(job()))));
        outcome(receiver).await
    }

    pub(crate) fn yield_now(&self) -> BoxFuture<'static, ()> {
        self.tasks.yield_now()
    }
}

async fn outcome<T>(receiver: oneshot::Receiver<T>) -> T {
    match receiver.await {
        Ok(output) => output,
        // The scheduler drops work only when the process is going down, and the caller with it.
        Err(_) => std::future::pending().await,
    }
}
