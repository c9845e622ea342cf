//! A replicant's main task: get a parent, follow it until something goes wrong, and start again.

use std::convert::Infallible;
use std::ops::ControlFlow;
use std::sync::Arc;

use parking_lot::Mutex;

use super::attachment::{Attachment, PullError};
use super::metadbs::Metadbs;
use super::node::{Parent, TreeNode, UpstreamState};
use super::protocol::{NodeName, Path, PullAccepted, PullRefusal, PullRequest};
use super::reverse::{ask_over, decline_offer};
use super::search::Search;
use crate::config::NamedCluster;
use crate::host::{Instant, Signal};
use crate::log::Position;
use crate::marks::Mark;
use crate::replication::peer::{Link, PeerError};
use crate::replication::retry::reconnect;
use crate::replication::stream::{self, Follower, Note};
use crate::store::StoreError;

/// The part of a replicant that finds a parent and follows its log.
pub(super) struct Puller {
    node: Arc<TreeNode>,
    metadbs: Arc<Metadbs>,
    source: NamedCluster,
    /// Held while an operator stops or starts replication.
    switching: tokio::sync::Mutex<()>,
    /// A connection that a source has dialled, until the main task takes it.
    offered: Signal<Mutex<Option<Link>>>,
}

impl Puller {
    pub fn new(node: Arc<TreeNode>, metadbs: Arc<Metadbs>, source: NamedCluster) -> Puller {
        Puller { node, metadbs, source, switching: ().into(), offered: Signal::default() }
    }

    /// Stops or starts pulling and applying the log. The choice lasts through restarts.
    pub async fn set_stopped(&self, is_stopped: bool) -> Result<(), StoreError> {
        let _alone = self.switching.lock().await;
        if is_stopped {
            self.node.upstream.update(|upstream| upstream.is_stopped = true);
            self.node.store.pause().await?;
            self.node.upstream.wait_until(|upstream| upstream.parent.is_none()).await;
        } else {
            self.node.store.resume().await?;
            self.node.upstream.update(|upstream| upstream.is_stopped = false);
        }
        Ok(())
    }

    /// Hands a source's connection to the puller. While the metadb is down, nobody can confirm that
    /// this node is to wait, so an offer is taken unless the metadb has said otherwise.
    pub(super) async fn take_offer(&self, link: Link, source: &str) -> Result<(), PeerError> {
        let upstream = self.node.upstream.get();
        let reason = if upstream.waits == Some(false) {
            format!("is not waiting for {source}")
        } else if upstream.is_stopped || !self.node.leadership.leads() {
            "is stopped, or is a standby".to_owned()
        } else if upstream.parent.is_some() {
            "has a parent".to_owned()
        } else {
            self.offered.update(|offered| *offered.get_mut() = Some(link));
            return Ok(());
        };
        decline_offer(link, reason).await
    }

    /// Waits until a source dials this node and agrees to feed it.
    pub(super) async fn wait_for_source(&self, pull: &PullRequest) -> Attachment {
        loop {
            let link = self.offered.wait_for(|offered| offered.lock().take()).await;
            match ask_over(link, pull).await {
                Ok(attachment) => {
                    Mark::ReverseConnection.hit();
                    return attachment;
                }
                Err(error) => self.node.note_error(
                    self.node.judge_failure(&format!("{}, which dialled", pull.source), &error),
                ),
            }
        }
    }

    /// A replicant's main task.
    pub(super) async fn pull(self: Arc<Puller>) {
        let TreeNode { host, peers, .. } = &*self.node;
        let search = Search::new(&self.node, &self.metadbs);
        reconnect(host, peers.heartbeat, search, |search| self.attempt(search)).await
    }

    async fn attempt<'a>(&self, mut search: Search<'a>) -> ControlFlow<(), Search<'a>> {
        self.node.upstream.wait_until(|upstream| !upstream.is_stopped).await;
        let work =
            self.node.leadership.with_intake(self.attach_and_follow(&self.source, &mut search));
        let was_stopped = tokio::select! {
            biased;
            () = self.node.upstream.wait_until(|upstream| upstream.is_stopped) => true,
            _ = self.node.leadership.while_leading(work) => false,
        };
        if was_stopped {
            search.lift_penalties();
        }
        self.node.upstream.update(|upstream| upstream.parent = None);
        ControlFlow::Continue(search)
    }

    async fn attach_and_follow(&self, source: &NamedCluster, search: &mut Search<'_>) {
        let history = match self.node.store.quiet_history().await {
            Ok(history) => history,
            Err(halt) => return self.node.note_error(halt.to_string()),
        };
        let pull = PullRequest {
            child: self.node.me.clone(),
            source: source.name.clone(),
            lineage: history.log().lineage(),
            awaited: self.node.store.awaited_history(),
            filter: self.node.store.wanted_filter(),
            needs_snapshot: history.needs_snapshot(),
            takes_snapshot: true,
        };
        drop(history);
        let Attachment { mut link, welcome, was_dialled } = tokio::select! {
            biased;
            attachment = self.wait_for_source(&pull) => attachment,
            attachment = search.find_parent(source, &pull) => attachment,
        };
        let PullAccepted { parent: mut name, path } = welcome;
        if name.name.is_empty() {
            name.name.clone_from(&source.name);
        }
        tracing::info!("replicating from {name}");
        self.node.upstream.update(|upstream| {
            upstream.sessions += 1;
            upstream.error = None;
            upstream.parent = Some(Parent {
                name: name.clone(),
                session: upstream.sessions,
                was_dialled,
                has_joined: false,
                path,
                last_update: self.node.host.wall_time(),
                is_refused: false,
            });
        });
        let following = ParentSession {
            node: &self.node,
            progress: Mutex::new((Position::ZERO, self.node.host.now())),
        };
        let host = &self.node.host;
        let heartbeat = self.node.peers.heartbeat;
        let error = tokio::select! {
            biased;
            error = self.node.upstream.wait_for(reason_to_leave) => error,
            ended = stream::receive(host, &self.node.store, &mut link, heartbeat, &following) => {
                ended.map_or_else(PullError::from, |()| PullRefusal::Adrift.into())
            }
            Err(error) = self.look_for_better(source, &name) => error,
        };
        self.node.note_error(self.node.judge_failure(&name, &error));
    }

    /// Registers again at intervals while this node keeps its present parent, and fails with `BetterPlace` if
    /// the metadb prefers another.
    async fn look_for_better(
        &self,
        source: &NamedCluster,
        parent: &NodeName,
    ) -> Result<Infallible, PullError> {
        loop {
            self.node.host.sleep(self.node.config.register_interval.get()).await;
            if let Ok(Some(candidates)) = self.metadbs.register(source, Vec::new(), false).await
                && !candidates.is_direct
                && candidates.nodes.first().is_some_and(|best| best != parent)
            {
                return Err(PullError::BetterPlace);
            }
        }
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
    node: &'a TreeNode,
    /// The durable position, and the last time that the parent was connected to the source or sent records.
    progress: Mutex<(Position, Instant)>,
}

impl ParentSession<'_> {
    fn parent<T>(&self, change: impl FnOnce(&mut Parent) -> T) -> T {
        self.node.upstream.update(|upstream| {
            change(upstream.parent.as_mut().expect("it is set for the length of the session"))
        })
    }
}

impl Follower for ParentSession<'_> {
    fn heard(&self, _: Option<Position>) {
        self.parent(|parent| parent.last_update = self.node.host.wall_time());
    }

    /// Ends the stream if the parent has been cut off from the source for too long. It gets some time first,
    /// since it may reconnect.
    async fn reached(&self, durable: Position) -> Result<ControlFlow<()>, PeerError> {
        let is_rooted = self.parent(|parent| {
            parent.has_joined = true;
            parent.path.is_rooted
        });
        let now = self.node.host.now();
        let mut progress = self.progress.lock();
        if is_rooted || durable != progress.0 {
            *progress = (durable, now);
        }
        let is_useless = now.since(progress.1) > self.node.silence();
        Ok(if is_useless { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }

    /// Takes the parent's new path. If two nodes each chose a descendant of the other at the same moment,
    /// this is where they detect the cycle.
    async fn note(&self, note: &Note) -> Result<(), PeerError> {
        let path: Path = note.read()?;
        if path.nodes.contains(&self.node.store.node()) {
            return Err(PeerError::Refused(PullRefusal::Below.to_string()));
        }
        self.parent(|parent| parent.path = path);
        Ok(())
    }
}
