//! A replicant's main task: get a parent, follow it until something goes wrong, and start again.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use parking_lot::Mutex;

use super::attachment::{Attachment, PullError};
use super::protocol::{NodeName, PullAccepted, PullRefusal, PullRequest};
use super::search::Search;
use super::{Parent, Tree, UpstreamState};
use crate::config::NamedCluster;
use crate::host::Instant;
use crate::log::Position;
use crate::replication::peer::PeerError;
use crate::replication::retry::Backoff;
use crate::replication::stream::{self, Follower, Note};

impl Tree {
    pub(super) async fn pull(self: Arc<Tree>) {
        let source = self.source.as_ref().expect("only a replicant pulls");
        let mut search = Search::default();
        let mut backoff = Backoff::new(self.peers.heartbeat);
        loop {
            self.upstream.wait_until(|upstream| !upstream.is_stopped).await;
            let started = self.host.now();
            let work = self.leadership.with_intake(self.attach_and_follow(source, &mut search));
            let was_stopped = tokio::select! {
                biased;
                () = self.upstream.wait_until(|upstream| upstream.is_stopped) => true,
                _ = self.leadership.while_leading(work) => false,
            };
            if was_stopped {
                search.lift_penalties();
            }
            self.upstream.update(|upstream| upstream.parent = None);
            backoff.note_attempt(self.host.now().since(started));
            backoff.wait(&self.host).await;
        }
    }

    async fn attach_and_follow(&self, source: &NamedCluster, search: &mut Search) {
        let history = match self.store.quiet_history().await {
            Ok(history) => history,
            Err(halt) => return self.note_error(halt.to_string()),
        };
        let pull = PullRequest {
            child: self.me.clone(),
            source: source.name.clone(),
            lineage: history.log.lineage(),
            awaited: self.store.awaited_history(),
            filter: self.store.wanted_filter(),
            needs_snapshot: history.needs_snapshot(),
            takes_snapshot: true,
        };
        drop(history);
        let Attachment { mut link, welcome, was_dialled } = tokio::select! {
            biased;
            attachment = self.wait_for_source(&pull) => attachment,
            attachment = self.search(source, &pull, search) => attachment,
        };
        let PullAccepted { parent: mut name, path } = welcome;
        if name.name.is_empty() {
            name.name.clone_from(&source.name);
        }
        tracing::info!("replicating from {name}");
        self.upstream.update(|upstream| {
            upstream.sessions += 1;
            upstream.error = None;
            upstream.parent = Some(Parent {
                name: name.clone(),
                session: upstream.sessions,
                was_dialled,
                has_joined: false,
                path,
                last_update: self.host.wall_time(),
                is_refused: false,
            });
        });
        let following =
            ParentSession { tree: self, progress: Mutex::new((Position::ZERO, self.host.now())) };
        let host = &self.host;
        let heartbeat = self.peers.heartbeat;
        let error = tokio::select! {
            biased;
            error = self.upstream.wait_for(reason_to_leave) => error,
            ended = stream::receive(host, &self.store, &mut link, heartbeat, &following) => {
                ended.map_or_else(PullError::from, |()| PullRefusal::Adrift.into())
            }
            Err(error) = self.look_for_better(source, &name) => error,
        };
        self.note_error(self.judge_failure(&name, &error));
    }

    /// Registers again now and then, without letting go of the parent that this node has.
    async fn look_for_better(
        &self,
        source: &NamedCluster,
        parent: &NodeName,
    ) -> Result<Infallible, PullError> {
        loop {
            self.host.sleep(self.config.register_interval.get()).await;
            if let Ok(Some(candidates)) = self.register(source, Vec::new(), false).await
                && !candidates.is_direct
                && candidates.nodes.first().is_some_and(|best| best != parent)
            {
                return Err(PullError::BetterPlace);
            }
        }
    }

    /// Describes the failure, and calls for the end of the process if the config says so.
    pub(super) fn judge_failure(
        &self,
        parent: &dyn std::fmt::Display,
        error: &PullError,
    ) -> String {
        let message = format!("cannot replicate from {parent}: {error}");
        if error.is_invalid_stream() && self.config.exit_on_invalid_logstream.0 {
            self.fatal_error.set(Some(message.clone()));
        }
        message
    }

    pub(super) fn note_error(&self, error: String) {
        self.upstream.update(|upstream| {
            if upstream.error.as_ref() != Some(&error) {
                tracing::warn!("{error}");
            }
            upstream.error = Some(error);
        });
    }
}

fn reason_to_leave(upstream: &UpstreamState) -> Option<PullError> {
    let parent = upstream.parent.as_ref()?;
    if parent.was_dialled && upstream.waits == Some(true) {
        return Some(PullError::MustWait);
    }
    parent.is_refused.then_some(PullError::NoPlace)
}

/// Follows one parent.
struct ParentSession<'a> {
    tree: &'a Tree,
    /// The durable position, and when the parent was last of use: rooted, or sending records.
    progress: Mutex<(Position, Instant)>,
}

impl ParentSession<'_> {
    fn parent<T>(&self, change: impl FnOnce(&mut Parent) -> T) -> T {
        self.tree.upstream.update(|upstream| {
            change(upstream.parent.as_mut().expect("it is set for the length of the session"))
        })
    }
}

impl Follower for ParentSession<'_> {
    fn heard(&self, _: Option<Position>) {
        self.parent(|parent| parent.last_update = self.tree.host.wall_time());
    }

    /// A parent that is cut off may find its way back, so it gets some time before it is left.
    async fn reached(&self, durable: Position) -> Result<ControlFlow<()>, PeerError> {
        let is_rooted = self.parent(|parent| {
            parent.has_joined = true;
            parent.path.is_rooted
        });
        let now = self.tree.host.now();
        let mut progress = self.progress.lock();
        if is_rooted || durable != progress.0 {
            *progress = (durable, now);
        }
        let is_useless = now.since(progress.1) > self.tree.silence();
        Ok(if is_useless { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }

    /// Two nodes that each chose a descendant of the other at the same moment find out here.
    async fn note(&self, note: &Note) -> Result<(), PeerError> {
        let path: super::Path = note.read()?;
        if path.nodes.contains(&self.tree.store.node()) {
            return Err(PeerError::Refused(PullRefusal::Below.to_string()));
        }
        self.parent(|parent| parent.path = path);
        Ok(())
    }
}
