//! Finding a parent to dial.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::attachment::{Attachment, PullError};
use super::metadbs::{Candidates, Metadbs};
use super::node::TreeNode;
use super::protocol::{NodeName, PullAnswer, PullRefusal, PullRequest, TreeRequest};
use crate::config::NamedCluster;
use crate::host::{Address, Instant};
use crate::marks::Mark;
use crate::replication::peer::{Link, PeerError, Service};
use crate::replication::retry::Backoff;

/// The shortest pause between rounds, so that a metadb is not asked in a tight loop whatever the config says.
const PAUSE_MIN: Duration = Duration::from_millis(50);

/// What a replicant remembers from one parent to the next.
pub(super) struct Search<'a> {
    node: &'a TreeNode,
    metadbs: &'a Metadbs,
    /// When each host was last dialled, while the reconnect penalty lasts.
    dialled: BTreeMap<String, Instant>,
    /// The last parent, which is the only node that may be dialled while the metadb is down. Any other might
    /// be a source that has to dial this node instead.
    last_parent: Option<NodeName>,
}

impl<'a> Search<'a> {
    pub fn new(node: &'a TreeNode, metadbs: &'a Metadbs) -> Search<'a> {
        Search { node, metadbs, dialled: BTreeMap::new(), last_parent: None }
    }

    /// Forgets the reconnect penalties. When an operator stops replication, no parent is at fault.
    pub fn lift_penalties(&mut self) {
        self.dialled.clear();
    }

    /// Goes round the candidates until one agrees. Each is tried once in a round, however long the
    /// round takes, so that a few bad ones cannot hide the rest.
    pub(super) async fn find_parent(
        &mut self,
        source: &NamedCluster,
        pull: &PullRequest,
    ) -> Attachment {
        let penalty = self.node.config.reconnect_penalty.get();
        let keepalive = self.node.config.keepalive_freq_sec.get();
        let mut backoff = Backoff::new(penalty.min(keepalive).max(PAUSE_MIN));
        let mut tried = BTreeSet::new();
        let mut needs_snapshot = pull.needs_snapshot.is_some();
        loop {
            let now = self.node.host.now();
            self.dialled.retain(|_, at| now.since(*at) < penalty);
            let avoid: Vec<_> = tried.iter().chain(self.dialled.keys()).cloned().collect();
            let registered = self.metadbs.register(source, avoid.clone(), needs_snapshot).await;
            let is_direct = matches!(registered, Ok(Some(Candidates { is_direct: true, .. })));
            let mut candidates = match registered {
                Ok(Some(candidates)) => candidates.nodes,
                Ok(None) => {
                    self.node.upstream.wait_until(|upstream| upstream.waits != Some(true)).await;
                    continue;
                }
                Err(error) => {
                    self.node.note_error(error);
                    let may_dial =
                        self.node.upstream.read(|upstream| upstream.waits == Some(false));
                    self.last_parent.iter().filter(|_| may_dial).cloned().collect()
                }
            };
            candidates.retain(|candidate| !avoid.contains(&candidate.host));
            if candidates.is_empty() {
                if avoid.is_empty() && self.node.upstream.read(|upstream| upstream.error.is_none())
                {
                    self.node.note_error(format!(
                        "no node of {} has room for this server yet",
                        source.name
                    ));
                }
                tried.clear();
                backoff.wait(&self.node.host).await;
                continue;
            }
            if self.node.config.shuffle_host_list.0 {
                candidates.sort_by_cached_key(|_| self.node.host.random_u64());
            }
            tried.extend(candidates.iter().map(|candidate| candidate.host.clone()));
            match self.try_all(candidates, is_direct, pull).await {
                Ok(attachment) => return attachment,
                Err(lacks_log) => needs_snapshot |= lacks_log,
            }
        }
    }

    /// Asks each candidate for its log, and only after that for a snapshot. With no metadb, the children of a
    /// full node are tried next, tier by tier. On failure, returns whether any candidate refused because this
    /// node would need a snapshot.
    async fn try_all(
        &mut self,
        candidates: Vec<NodeName>,
        is_direct: bool,
        pull: &PullRequest,
    ) -> Result<Attachment, bool> {
        let mut attempts: Vec<_> = candidates.into_iter().map(|node| (node, false)).collect();
        let mut next = 0;
        let mut lacks_log = false;
        let mut failures = Vec::new();
        while let Some((node, takes_snapshot)) = attempts.get(next).cloned() {
            next += 1;
            let started = self.node.host.now();
            match self.attach(&node, PullRequest { takes_snapshot, ..pull.clone() }).await {
                Ok(attachment) => {
                    if takes_snapshot {
                        Mark::ReplicantReseeded.hit();
                    }
                    self.dialled.insert(node.host.clone(), started);
                    self.last_parent = Some(node);
                    return Ok(attachment);
                }
                Err(PullError::Refused(PullRefusal::OnlySnapshot)) if !takes_snapshot => {
                    lacks_log = true;
                    attempts.push((node, true));
                }
                Err(error) => {
                    lacks_log |= matches!(error, PullError::Refused(PullRefusal::Filtered(_)));
                    // A full node gets no penalty, because the place that the metadb has reserved there may
                    // be free in a moment.
                    if !matches!(error, PullError::Refused(PullRefusal::Full(_))) {
                        self.dialled.insert(node.host.clone(), started);
                    } else if is_direct {
                        for child in self.children_of(&node).await.unwrap_or_default() {
                            let is_new = attempts.iter().all(|(other, _)| other.host != child.host);
                            if is_new
                                && child != self.node.me
                                && !self.dialled.contains_key(&child.host)
                            {
                                Mark::ReplicantPassedDown.hit();
                                attempts.push((child, false));
                            }
                        }
                    }
                    failures.push(self.node.judge_failure(&node, &error));
                }
            }
        }
        // Report all failures together. Otherwise the one that shows the cause could be hidden by the next.
        self.node.note_error(failures.join("; "));
        Err(lacks_log)
    }

    async fn dial(&self, node: &NodeName) -> Result<Link, PeerError> {
        let address = node.host.parse::<Address>();
        let address = address.map_err(|error| PeerError::Refused(error.to_string()))?;
        Ok(self.node.peers.dial(&address, Service::Tree).await?.link)
    }

    async fn children_of(&self, node: &NodeName) -> Result<Vec<NodeName>, PeerError> {
        let mut link = self.dial(node).await?;
        link.sender.send(&TreeRequest::Children).await?;
        link.receiver.expect().await
    }

    async fn attach(&self, node: &NodeName, pull: PullRequest) -> Result<Attachment, PullError> {
        self.node
            .trace(format_args!("asking {node} for the log after {}", pull.lineage.tip().position));
        let mut link = self.dial(node).await?;
        link.sender.send(&TreeRequest::Pull(Box::new(pull))).await?;
        let mut welcome = link.receiver.expect::<PullAnswer>().await??;
        // Use the address that was dialled, since the metadb knows the parent by that, whatever the parent
        // calls itself.
        welcome.parent.host.clone_from(&node.host);
        Ok(Attachment { link, welcome, was_dialled: true })
    }
}
