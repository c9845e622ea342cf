//! What the status table shows of a node's place in the tree.

use std::time::Duration;

use super::children::Child;
use super::{NodeName, Tree};
use crate::host::Timestamp;
use crate::log::Position;
use crate::replication::report::{Direction, LinkReport, NodeReport, Way, lag_behind};

/// The name of the metric in which a metadb counts hung nodes.
pub(crate) const HUNG_NODES: &str = "tree_hung_nodes";

/// The node itself, or one of its links: to its parent, to a child, or to a metadb.
pub(crate) struct LinkStatus {
    pub link: &'static str,
    /// `None` for a parent that has not been found.
    pub peer: Option<NodeName>,
    pub state: &'static str,
    /// How much of the log is on disk at the link's downstream end.
    pub position: Option<Position>,
    /// How much of the log this node has applied. It is set in the node's own row and in its parent's.
    pub applied: Option<Position>,
    /// Where this node's log starts. It is set only in the node's own row.
    pub first: Option<Position>,
    pub last_update: Option<Timestamp>,
    pub error: Option<String>,
}

impl LinkStatus {
    fn new(link: &'static str, peer: Option<NodeName>, state: &'static str) -> LinkStatus {
        LinkStatus {
            link,
            peer,
            state,
            position: Default::default(),
            applied: Default::default(),
            first: Default::default(),
            last_update: Default::default(),
            error: Default::default(),
        }
    }
}

impl Tree {
    pub fn status(&self) -> Vec<LinkStatus> {
        let history = self.node.store.history();
        let role = if self.node.source.is_some() { "replicant" } else { "source" };
        let mut rows = vec![LinkStatus {
            position: Some(history.log().durable()),
            applied: Some(history.applied()),
            first: Some(history.log().oldest()),
            error: history.damage(),
            ..LinkStatus::new("self", Some(self.node.me.clone()), role)
        }];
        rows.extend(self.node.source.is_some().then(|| self.parent_status()));
        // Show an outdated child only while it keeps asking. Once it stops, it has been upgraded and fed
        // elsewhere, or is gone.
        let patience = 3 * self.node.config.reconnect_penalty.get().max(self.node.peers.patience);
        let still_asks = |child: &Child| self.node.host.now().since(child.last_heard) < patience;
        self.children.table.read(|children| {
            let shown = children
                .all
                .values()
                .filter(|it| it.session.is_some() || it.outdated.is_some() && still_asks(it));
            rows.extend(shown.map(|child| {
                let state = match (&child.outdated, child.is_being_seeded) {
                    (Some(_), _) => "outdated",
                    (None, true) => "seeding",
                    (None, false) => "streaming",
                };
                LinkStatus {
                    position: Some(child.position),
                    last_update: Some(child.last_update),
                    error: child.outdated.clone(),
                    ..LinkStatus::new("child", Some(child.name.clone()), state)
                }
            }));
        });
        rows.extend(self.metadbs.clients.iter().filter(|it| it.is_metadb()).map(|metadb| {
            let peer =
                NodeName { name: metadb.name.clone(), host: metadb.hosts(&self.node.me.host) };
            let error = metadb.error.lock().clone();
            let state = if error.is_some() { "unreachable" } else { "reporting" };
            LinkStatus { error, ..LinkStatus::new("metadb", Some(peer), state) }
        }));
        rows
    }

    pub(in crate::replication) async fn report(&self, report: &mut NodeReport) {
        for LinkStatus { link, peer, state, position, applied, error, .. } in self.status() {
            let direction = match (link, state) {
                ("self", _) | ("parent", "standby") => continue,
                ("parent", _) => Direction::Upstream,
                ("child", _) => Direction::Downstream,
                _ => Direction::Idle,
            };
            // A replicant knows what it has yet to apply, but not what it has yet to be sent.
            let lag = match applied.or(position).filter(|_| state == "streaming") {
                Some(held) => lag_behind(&self.node.host, &self.node.store, held).await,
                None => None,
            };
            let delay = applied.map_or(Duration::ZERO, |_| self.node.config.replicate_wait.get());
            // The only sign of records that a replicant has not been sent is how long its source has been
            // silent.
            let silence = self.node.store.history().staleness().filter(|_| link == "parent");
            let silence = silence
                .filter(|silence| state != "streaming" || *silence > self.node.peers.patience);
            let trouble = match state {
                "cut_off" => Some("it is cut off from the source".to_owned()),
                "stopped" => Some("replication is stopped; CALL start_replication()".to_owned()),
                _ => None,
            };
            report.links.push(LinkReport {
                way: Way::Tree,
                direction,
                name: match &peer {
                    Some(peer) if link != "parent" => peer.to_string(),
                    _ => link.to_owned(),
                },
                address: peer.filter(|_| direction != Direction::Idle).map(|peer| peer.host),
                lag: lag.map(|lag| lag.saturating_sub(delay)).max(silence),
                error: error.or(trouble),
            });
        }
        if let Some(metadb) = self.metadb()
            && let Ok(count) = metadb.count_hung().await
        {
            report.add_metric(HUNG_NODES, "Nodes that have stopped sending keepalives.", count);
        }
    }

    fn parent_status(&self) -> LinkStatus {
        let upstream = self.node.upstream.get();
        let history = self.node.store.history();
        let state = match &upstream.parent {
            _ if upstream.is_stopped => "stopped",
            _ if !self.node.leadership.leads() => "standby",
            Some(parent) if !parent.has_joined => "seeding",
            Some(parent) if !parent.path.is_rooted => "cut_off",
            Some(_) => "streaming",
            None if upstream.waits == Some(true) => "waiting",
            None => "searching",
        };
        let halt = history.check_failure().err().map(|halt| halt.to_string());
        LinkStatus {
            position: Some(history.log().durable()),
            applied: Some(history.applied()),
            last_update: upstream.parent.as_ref().map(|parent| parent.last_update),
            error: halt.or(upstream.error.filter(|_| matches!(state, "waiting" | "searching"))),
            ..LinkStatus::new("parent", upstream.parent.map(|parent| parent.name), state)
        }
    }
}
