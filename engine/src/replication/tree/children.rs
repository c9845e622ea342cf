//! Feeding replicants, no more of them than the fanout, and keeping the log that they need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::admission::ProspectiveParent;
use super::protocol::{NodeName, Path, PullAccepted, PullAnswer, PullRefusal, PullRequest};
use super::{DEFAULT_FANOUT, Tree, UpstreamState};
use crate::host::{Instant, Timestamp};
use crate::log::{NodeId, Position};
use crate::marks::Mark;
use crate::replication::peer::{Link, PeerError};
use crate::replication::stream::{self, Note, Source};
use crate::store::StoreError;

/// The lowest position of the replicants that this node feeds, or has lately fed.
pub(super) const HOLD: &str = "replicants";

/// The bulletin's entry for the addresses of the replicants that the primary feeds.
const REPLICANTS_KEY: &str = "tree/replicants";

pub(super) struct Children {
    pub all: BTreeMap<NodeId, Child>,
    /// What a metadb last said that this node's fanout is.
    pub fanout: Option<u32>,
    sessions: u64,
    /// When the process started, until the children of the last one have had time to come back.
    started: Option<Instant>,
}

pub(super) struct Child {
    pub name: NodeName,
    /// `None` once it has gone.
    pub session: Option<u64>,
    /// The log after here is what it needs.
    pub position: Position,
    pub is_being_seeded: bool,
    /// Why it is not fed until it has been upgraded.
    pub outdated: Option<String>,
    is_reverse: bool,
    pub last_update: Timestamp,
    pub last_heard: Instant,
}

impl Children {
    pub fn new(now: Instant) -> Children {
        Children { all: BTreeMap::new(), fanout: None, sessions: 0, started: Some(now) }
    }
}

impl Tree {
    /// Answers `pull`, and feeds the child if it may. An operator has asked for a reverse
    /// connection by name, so it stands outside the fanout.
    pub(super) async fn feed(
        &self,
        peer: NodeId,
        link: &mut Link,
        pull: PullRequest,
        is_reverse: bool,
    ) -> Result<(), PeerError> {
        let history = self.store.history();
        let path = self.path();
        let admitted = self.check_serving().and_then(|()| {
            let source = self.source.as_ref().map(|source| &source.name);
            let candidate = ProspectiveParent {
                names: self.name.iter().chain(source).map(String::as_str).collect(),
                path: &path,
                lineage: &history.log.lineage(),
                is_writer: self.store.check_writable().is_ok(),
                first_position: history.log.oldest(),
                applied: history.applied(),
                filter: &history.filter,
            };
            candidate.admit(peer, &pull)?;
            if history.is_in_doubt() {
                return Err(PullRefusal::Unavailable(StoreError::InDoubt.to_string()));
            }
            let seat = self.seat(peer, &pull, is_reverse)?;
            if let Err(error) = stream::check_level(&history, link.level) {
                seat.update(|child| child.outdated = Some(error.to_string()));
                return Err(PullRefusal::Unavailable(error.to_string()));
            }
            Ok(seat)
        });
        let seat = match admitted {
            Ok(seat) => seat,
            Err(refusal) => {
                match refusal {
                    PullRefusal::Full(_) => Mark::ParentFull.hit(),
                    PullRefusal::Behind(_) | PullRefusal::Stale => Mark::ParentStale.hit(),
                    _ => {}
                }
                self.trace(format_args!("turning {} away, telling it: {refusal}", pull.child));
                return link.sender.send(&PullAnswer::Err(refusal)).await;
            }
        };
        link.sender.send(&PullAnswer::Ok(PullAccepted { parent: self.me.clone(), path })).await?;
        let heartbeat = self.peers.heartbeat;
        let session = Some(seat.session);
        let is_replaced = |children: &Children| {
            children.all.get(&peer).is_none_or(|child| child.session != session)
        };
        let no_longer_serves = async {
            while self.check_serving().is_ok() {
                self.host.sleep(heartbeat).await;
            }
        };
        tokio::select! {
            biased;
            () = self.children.wait_until(is_replaced) => Err(PeerError::Superseded),
            () = no_longer_serves => Ok(()),
            error = stream::send(&self.host, &self.store, link, &pull.lineage, heartbeat, &seat) => {
                Err(error)
            }
        }
    }

    fn check_serving(&self) -> Result<(), PullRefusal> {
        let reason = if let Err(halt) = self.store.history().check_failure() {
            halt.cause()
        } else if self.upstream.read(|upstream| upstream.is_stopped) {
            "its replication is stopped".to_owned()
        } else if self.source.is_some() && !self.leadership.leads() {
            "it is a replicant's standby".to_owned()
        } else {
            return Ok(());
        };
        Err(PullRefusal::Unavailable(reason))
    }

    fn path(&self) -> Path {
        self.upstream.read(|upstream| self.path_under(upstream))
    }

    fn path_under(&self, upstream: &UpstreamState) -> Path {
        let mut path = match &upstream.parent {
            Some(parent) => Path {
                nodes: parent.path.nodes.clone(),
                is_rooted: parent.path.is_rooted && parent.has_joined,
            },
            None => {
                let is_rooted = self.source.is_none() && self.leadership.is_current();
                Path { nodes: Vec::new(), is_rooted }
            }
        };
        path.nodes.push(self.store.node());
        path
    }

    /// A child that comes back takes the place of its own old session.
    fn seat(
        &self,
        peer: NodeId,
        pull: &PullRequest,
        is_reverse: bool,
    ) -> Result<ChildSession<'_>, PullRefusal> {
        let session = self.change_children(|children| {
            let own = self.config.fanout.map(u32::from);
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
                position: pull.lineage.agrees_until(&self.store.history().log.lineage()),
                is_being_seeded: false,
                outdated: None,
                is_reverse,
                last_update: self.host.wall_time(),
                last_heard: self.host.now(),
            };
            children.all.insert(peer, child);
            Ok(children.sessions)
        })?;
        tracing::info!("feeding {}", pull.child);
        let child = pull.child.clone();
        let needs_snapshot = pull.needs_snapshot.is_some();
        Ok(ChildSession { tree: self, peer, session, child, needs_snapshot })
    }

    fn change_children<T>(&self, change: impl FnOnce(&mut Children) -> T) -> T {
        self.children.update(|children| {
            let output = change(children);
            let positions = children.all.values().map(|child| child.position);
            let is_early = children.started.is_some() && self.has_section;
            match positions.chain(is_early.then_some(Position::ZERO)).min() {
                Some(lowest) => self.store.holds().set(HOLD, lowest),
                None => self.store.holds().release(HOLD),
            }
            output
        })
    }

    /// The children that could feed another, as far as this node knows.
    pub(super) fn feeding(&self) -> Vec<NodeName> {
        let is_fit =
            |child: &&Child| child.session.is_some() && !child.is_being_seeded && !child.is_reverse;
        self.children
            .read(|it| it.all.values().filter(is_fit).map(|child| child.name.clone()).collect())
    }

    /// The addresses of the replicants that this cluster's primary last said that it feeds.
    pub(in crate::replication) fn known_replicants(&self) -> Vec<String> {
        let posted = self.leadership.bulletin.board.read(|board| board.get(REPLICANTS_KEY));
        posted.ok().flatten().unwrap_or_default()
    }

    /// The task that tells the standbys of the children, which may outlive this node with more of its log.
    pub(super) async fn post_children(self: Arc<Tree>) {
        let post = || async {
            let posted = BTreeSet::from_iter(self.known_replicants());
            let news = |children: &Children| {
                let hosts =
                    BTreeSet::from_iter(children.all.values().map(|it| it.name.host.clone()));
                let may_return = children.started.is_some() && hosts.is_subset(&posted);
                (hosts != posted && !may_return).then_some(hosts)
            };
            let hosts = self.children.wait_for(news).await;
            if self.leadership.post(REPLICANTS_KEY.to_owned(), hosts).await.is_err() {
                self.host.sleep(self.peers.patience).await;
            }
        };
        loop {
            self.leadership.while_leading(post()).await;
        }
    }

    /// The task that lets go of the log for children that have been gone too long.
    pub(super) async fn expire_children(self: Arc<Tree>) {
        loop {
            self.host.sleep(self.config.check_minlog_freq_sec.get()).await;
            let now = self.host.now();
            let threshold = self.config.hung_replicant_threshold.get();
            self.change_children(|children| {
                children.started.take_if(|started| now.since(*started) >= self.silence());
                children.all.retain(|_, child| {
                    child.session.is_some() || now.since(child.last_heard) < threshold
                });
            });
        }
    }
}

/// A child's share of the fanout, until this is dropped.
struct ChildSession<'a> {
    tree: &'a Tree,
    peer: NodeId,
    session: u64,
    child: NodeName,
    needs_snapshot: bool,
}

impl ChildSession<'_> {
    fn update(&self, change: impl FnOnce(&mut Child)) {
        self.tree.change_children(|children| {
            let child = children.all.get_mut(&self.peer);
            child.filter(|child| child.session == Some(self.session)).map(change);
        });
    }
}

impl Drop for ChildSession<'_> {
    fn drop(&mut self) {
        self.update(|child| {
            child.session = None;
            self.tree.trace(format_args!("no longer feeding {}", self.child));
        });
    }
}

impl Source for ChildSession<'_> {
    fn heard(&self, durable: Option<Position>) {
        let host = &self.tree.host;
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
            let path = self.tree.path_under(upstream);
            let bytes: Vec<u8> = path.nodes.iter().flat_map(|node| node.0.to_le_bytes()).collect();
            let id = xxh3_64(&bytes) << 1 | u64::from(path.is_rooted);
            (Some(id) != sent).then(|| Note::new(id, &path))
        };
        self.tree.upstream.wait_for(look).await
    }
}
