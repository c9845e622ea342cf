//! Feeding replicants, no more of them than the fanout, and keeping the log that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::DEFAULT_FANOUT;
use super::admission::ProspectiveParent;
use super::node::{TreeNode, UpstreamState};
use super::protocol::{NodeName, PullAccepted, PullAnswer, PullRefusal, PullRequest};
use crate::host::{Instant, Signal, Timestamp};
use crate::log::{NodeId, Position};
use crate::marks::Mark;
use crate::replication::peer::{Link, PeerError};
use crate::replication::stream::{self, Note, Source};
use crate::store::StoreError;

/// The name of the hold at the lowest position of the replicants that this node feeds, or has recently fed.
pub(super) const HOLD: &str = "replicants";

/// The bulletin's entry for the addresses of the replicants that the primary feeds.
const REPLICANTS_KEY: &str = "tree/replicants";

/// The replicants that this node feeds, and those that it has fed lately.
pub(super) struct Children {
    node: Arc<TreeNode>,
    /// Whether the config has a `physrep` section, so that children from before a restart may come back.
    has_section: bool,
    pub table: Signal<ChildTable>,
}

pub(super) struct ChildTable {
    pub all: BTreeMap<NodeId, Child>,
    /// This node's fanout, as a metadb last reported it.
    pub fanout: Option<u32>,
    sessions: u64,
    /// When the process started. It becomes `None` once the previous process's children have had time to
    /// reconnect.
    started: Option<Instant>,
}

pub(super) struct Child {
    pub name: NodeName,
    /// The number of the child's current session; `None` once it has disconnected.
    pub session: Option<u64>,
    /// The child needs the log after this position.
    pub position: Position,
    pub is_being_seeded: bool,
    /// If the child cannot be fed until it is upgraded, the error that says so.
    pub outdated: Option<String>,
    is_reverse: bool,
    pub last_update: Timestamp,
    pub last_heard: Instant,
}

impl Children {
    pub fn new(node: Arc<TreeNode>, has_section: bool) -> Children {
        let started = Some(node.host.now());
        let table = ChildTable { all: BTreeMap::new(), fanout: None, sessions: 0, started };
        Children { node, has_section, table: Signal::new(table) }
    }

    /// Answers `pull`, and feeds the child if it is admitted. A reverse connection does not count toward the
    /// fanout, because an operator has asked for it explicitly.
    pub(super) async fn feed(
        &self,
        peer: NodeId,
        link: &mut Link,
        pull: PullRequest,
        is_reverse: bool,
    ) -> Result<(), PeerError> {
        let history = self.node.store.history();
        let path = self.node.path();
        let admitted = self.check_serving().and_then(|()| {
            let source = self.node.source.as_ref().map(|source| &source.name);
            let candidate = ProspectiveParent {
                names: self.node.name.iter().chain(source).map(String::as_str).collect(),
                path: &path,
                lineage: &history.log().lineage(),
                is_writer: self.node.store.check_writable().is_ok(),
                first_position: history.log().oldest(),
                applied: history.applied(),
                filter: &history.filter,
            };
            candidate.admit(peer, &pull)?;
            if history.is_in_doubt() {
                return Err(PullRefusal::Unavailable(StoreError::InDoubt.to_string()));
            }
            let child_session = self.open_session(peer, &pull, is_reverse)?;
            if let Err(error) = stream::check_level(&history, link.level) {
                child_session.update(|child| child.outdated = Some(error.to_string()));
                return Err(PullRefusal::Unavailable(error.to_string()));
            }
            Ok(child_session)
        });
        let child_session = match admitted {
            Ok(child_session) => child_session,
            Err(refusal) => {
                match refusal {
                    PullRefusal::Full(_) => Mark::ParentFull.hit(),
                    PullRefusal::Behind(_) | PullRefusal::Stale => Mark::ParentStale.hit(),
                    _ => {}
                }
                self.node.trace(format_args!("turning {} away, telling it: {refusal}", pull.child));
                return link.sender.send(&PullAnswer::Err(refusal)).await;
            }
        };
        link.sender
            .send(&PullAnswer::Ok(PullAccepted { parent: self.node.me.clone(), path }))
            .await?;
        let heartbeat = self.node.peers.heartbeat;
        let session = Some(child_session.session);
        let is_replaced = |children: &ChildTable| {
            children.all.get(&peer).is_none_or(|child| child.session != session)
        };
        let no_longer_serves = async {
            while self.check_serving().is_ok() {
                self.node.host.sleep(heartbeat).await;
            }
        };
        tokio::select! {
            biased;
            () = self.table.wait_until(is_replaced) => Err(PeerError::Superseded),
            () = no_longer_serves => Ok(()),
            error = stream::send(&self.node.host, &self.node.store, link, &pull.lineage, heartbeat, &child_session) => {
                Err(error)
            }
        }
    }

    fn check_serving(&self) -> Result<(), PullRefusal> {
        let reason = if let Err(halt) = self.node.store.history().check_failure() {
            halt.cause()
        } else if self.node.upstream.read(|upstream| upstream.is_stopped) {
            "its replication is stopped".to_owned()
        } else if self.node.source.is_some() && !self.node.leadership.leads() {
            "it is a replicant's standby".to_owned()
        } else {
            return Ok(());
        };
        Err(PullRefusal::Unavailable(reason))
    }

    /// Registers a session for the child, if the fanout has room. A child that reconnects replaces its old
    /// session.
    fn open_session(
        &self,
        peer: NodeId,
        pull: &PullRequest,
        is_reverse: bool,
    ) -> Result<ChildSession<'_>, PullRefusal> {
        let session = self.change_children(|children| {
            let own = self.node.config.fanout.map(u32::from);
            let fanout = children.fanout.or(own).unwrap_or(DEFAULT_FANOUT);
            let others = children
                .all
                .iter()
                .filter(|(id, child)| **id != peer && child.session.is_some() && !child.is_reverse);
            if others.count() >= fanout as usize && !is_reverse {
                return Err(PullRefusal::Full(fanout));
            }
            children.sessions += 1;
            let child = Child {
                name: pull.child.clone(),
                session: Some(children.sessions),
                position: pull.lineage.agrees_until(&self.node.store.history().log().lineage()),
                is_being_seeded: false,
                outdated: None,
                is_reverse,
                last_update: self.node.host.wall_time(),
                last_heard: self.node.host.now(),
            };
            children.all.insert(peer, child);
            Ok(children.sessions)
        })?;
        tracing::info!("feeding {}", pull.child);
        let child = pull.child.clone();
        let needs_snapshot = pull.needs_snapshot.is_some();
        Ok(ChildSession { children: self, peer, session, child, needs_snapshot })
    }

    fn change_children<T>(&self, change: impl FnOnce(&mut ChildTable) -> T) -> T {
        self.table.update(|children| {
            let output = change(children);
            let positions = children.all.values().map(|child| child.position);
            let is_early = children.started.is_some() && self.has_section;
            match positions.chain(is_early.then_some(Position::ZERO)).min() {
                Some(lowest) => self.node.store.holds().set(HOLD, lowest),
                None => self.node.store.holds().release(HOLD),
            }
            output
        })
    }

    /// The children that could feed another replicant, as far as this node knows.
    pub(super) fn feeding(&self) -> Vec<NodeName> {
        let is_fit =
            |child: &&Child| child.session.is_some() && !child.is_being_seeded && !child.is_reverse;
        self.table
            .read(|it| it.all.values().filter(is_fit).map(|child| child.name.clone()).collect())
    }

    /// The addresses of the replicants that this cluster's primary last said that it feeds.
    pub fn known_replicants(&self) -> Vec<String> {
        let posted = self.node.leadership.bulletin.board.read(|board| board.get(REPLICANTS_KEY));
        posted.ok().flatten().unwrap_or_default()
    }

    /// The task that posts the children's addresses to the bulletin. If this primary is lost, a child may
    /// have more of its log than any standby, so a failover needs to know whom to ask.
    pub(super) async fn post_children(self: Arc<Children>) {
        let post = || async {
            let posted = BTreeSet::from_iter(self.known_replicants());
            let news = |children: &ChildTable| {
                let hosts =
                    BTreeSet::from_iter(children.all.values().map(|it| it.name.host.clone()));
                let may_return = children.started.is_some() && hosts.is_subset(&posted);
                (hosts != posted && !may_return).then_some(hosts)
            };
            let hosts = self.table.wait_for(news).await;
            if self.node.leadership.post(REPLICANTS_KEY.to_owned(), hosts).await.is_err() {
                self.node.host.sleep(self.node.peers.patience).await;
            }
        };
        loop {
            self.node.leadership.while_leading(post()).await;
        }
    }

    /// The task that stops keeping the log for children that have been gone too long.
    pub(super) async fn expire_children(self: Arc<Children>) {
        loop {
            self.node.host.sleep(self.node.config.check_minlog_freq_sec.get()).await;
            let now = self.node.host.now();
            let threshold = self.node.config.hung_replicant_threshold.get();
            self.change_children(|children| {
                children.started.take_if(|started| now.since(*started) >= self.node.silence());
                children.all.retain(|_, child| {
                    child.session.is_some() || now.since(child.last_heard) < threshold
                });
            });
        }
    }
}

/// A session with one child. It takes a place in the fanout until it is dropped.
struct ChildSession<'a> {
    children: &'a Children,
    peer: NodeId,
    session: u64,
    child: NodeName,
    needs_snapshot: bool,
}

impl ChildSession<'_> {
    fn update(&self, change: impl FnOnce(&mut Child)) {
        self.children.change_children(|children| {
            let child = children.all.get_mut(&self.peer);
            child.filter(|child| child.session == Some(self.session)).map(change);
        });
    }
}

impl Drop for ChildSession<'_> {
    fn drop(&mut self) {
        self.update(|child| {
            child.session = None;
            self.children.node.trace(format_args!("no longer feeding {}", self.child));
        });
    }
}

impl Source for ChildSession<'_> {
    fn heard(&self, durable: Option<Position>) {
        let host = &self.children.node.host;
        self.update(|child| {
            child.position = durable.unwrap_or(child.position);
            child.is_being_seeded = durable.is_none();
            child.last_update = host.wall_time();
            child.last_heard = host.now();
        });
    }

    fn follower_needs_snapshot(&self) -> bool {
        self.needs_snapshot
    }

    async fn next_note(&self, sent: Option<u64>) -> Note {
        let look = |upstream: &UpstreamState| {
            let path = self.children.node.path_under(upstream);
            let bytes: Vec<u8> = path.nodes.iter().flat_map(|node| node.0.to_le_bytes()).collect();
            let id = xxh3_64(&bytes) << 1 | u64::from(path.is_rooted);
            (Some(id) != sent).then(|| Note::new(id, &path))
        };
        self.children.node.upstream.wait_for(look).await
    }
}
