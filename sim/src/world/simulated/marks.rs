//! What happens when a node passes a mark: a step that waits for it goes on, and a delay holds the task up.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use understudy::host::BoxFuture;
use understudy::marks::Mark;

use super::time;
use crate::rng::Rng;
use crate::story::NodeId;

/// Holds up each task of a node that passes one of `marks`, for at most `latency`.
#[derive(Clone, Debug)]
pub(crate) struct MarkDelay {
    pub node: NodeId,
    /// Every mark, if it is empty.
    pub marks: Vec<Mark>,
    pub latency: Duration,
}

struct Waiter {
    mark: Mark,
    /// Whether it counts that this node passes the mark at this time.
    counts: Box<dyn Fn(NodeId, Duration) -> bool + Send>,
    passed: oneshot::Sender<NodeId>,
}

#[derive(Clone, Default)]
pub(super) struct MarkHooks(Arc<Hooks>);

#[derive(Default)]
struct Hooks {
    waiters: Mutex<Vec<Waiter>>,
    delays: Mutex<Vec<MarkDelay>>,
    delay_lifted: Notify,
}

impl MarkHooks {
    pub async fn wait_for(
        &self,
        mark: Mark,
        counts: impl Fn(NodeId, Duration) -> bool + Send + 'static,
    ) -> NodeId {
        let (passed, node) = oneshot::channel();
        self.0.waiters.lock().push(Waiter { mark, counts: Box::new(counts), passed });
        node.await.expect("a waiter stays until its mark is passed")
    }

    pub fn set_delays(&self, delays: Vec<MarkDelay>) {
        let count = delays.len();
        if std::mem::replace(&mut *self.0.delays.lock(), delays).len() > count {
            self.0.delay_lifted.notify_waiters();
        }
    }

    /// Lets the steps go on that wait for `node` to pass `mark`.
    pub fn pass(&self, node: NodeId, mark: Mark) {
        let is_due = |it: &mut Waiter| it.mark == mark && (it.counts)(node, time::now());
        for waiter in self.0.waiters.lock().extract_if(.., is_due) {
            let _skipped = waiter.passed.send(node);
        }
    }

    /// What a task of `node` must wait for, if anything, once it has passed `marks`.
    pub fn hold(
        &self,
        node: NodeId,
        marks: impl IntoIterator<Item = Mark>,
        rng: &mut Rng,
    ) -> Option<BoxFuture<'static, ()>> {
        if self.0.delays.lock().is_empty() {
            return None;
        }
        let (mark, latency) =
            marks.into_iter().find_map(|it| Some((it, self.latency(node, it)?)))?;
        let mut over = Box::pin(time::sleep(rng.up_to(latency)));
        let hooks = self.clone();
        Some(Box::pin(async move {
            while hooks.latency(node, mark).is_some() {
                tokio::select! {
                    biased;
                    () = &mut over => break,
                    () = hooks.0.delay_lifted.notified() => {}
                }
            }
        }))
    }

    fn latency(&self, node: NodeId, mark: Mark) -> Option<Duration> {
        let applies =
            |it: &&MarkDelay| it.node == node && (it.marks.is_empty() || it.marks.contains(&mark));
        self.0.delays.lock().iter().filter(applies).map(|delay| delay.latency).max()
    }
}
