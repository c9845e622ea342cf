//! Reverse connections: the source dials, and the replicant pulls over that connection.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::attachment::{Attachment, PullError};
use super::children::Children;
use super::metadbs::Metadbs;
use super::node::{TreeNode, trace_if};
use super::protocol::{NodeName, PullAnswer, PullRequest, TreeRequest};
use crate::host::{Address, Task};
use crate::replication::peer::{Link, PeerError, Service};

/// The source's end of reverse connections, which dials the replicants.
#[derive(Clone)]
pub(super) struct ReverseDialler {
    pub node: Arc<TreeNode>,
    pub children: Arc<Children>,
}

impl ReverseDialler {
    /// The task that keeps a dialler running for each replicant that some metadb names.
    pub(super) async fn dial_targets(self, metadbs: Arc<Metadbs>) {
        let mut diallers: BTreeMap<(String, Address), Task> = BTreeMap::new();
        loop {
            let seen = metadbs.targets_changed.get();
            let named = metadbs.clients.iter().flat_map(|metadb| metadb.targets.lock().clone());
            let expand = |NodeName { name, host }| {
                self.node
                    .config
                    .expand(&host)
                    .into_iter()
                    .map(move |address| (name.clone(), address))
            };
            let targets: BTreeSet<_> = named.flat_map(expand).collect();
            diallers.retain(|target, _| targets.contains(target));
            for target in targets {
                diallers.entry(target).or_insert_with_key(|(name, address)| {
                    self.node.host.spawn(self.clone().dial_target(name.clone(), address.clone()))
                });
            }
            metadbs.targets_changed.wait_until(|&count| count != seen).await;
        }
    }

    async fn dial_target(self, name: String, address: Address) {
        let is_traced = self.node.config.revsql_debug.0 || self.node.config.revsql_cdb2_debug.0;
        let mut last_error = None;
        loop {
            trace_if(is_traced, format_args!("offering the log to {name} @{address}"));
            match self.offer(&name, &address).await {
                Ok(Ok(())) => last_error = None,
                Ok(Err(reason)) => trace_if(is_traced, format_args!("{name} @{address} {reason}")),
                Err(error) => {
                    let error =
                        format!("the reverse connection to {name} @{address} failed: {error}");
                    if last_error.as_ref() != Some(&error) {
                        tracing::warn!("{error}");
                    }
                    last_error = Some(error);
                }
            }
            self.node.host.sleep(self.node.config.revsql_connect_freq_sec.get()).await;
        }
    }

    /// Dials a replicant and feeds it, if it accepts. The inner error is the replicant's reason for
    /// declining.
    async fn offer(&self, name: &str, address: &Address) -> Result<Result<(), String>, PeerError> {
        let mut session = self.node.peers.dial(address, Service::Tree).await?;
        let offer =
            TreeRequest::Offer { source: self.node.me.name.clone(), target: name.to_owned() };
        session.link.sender.send(&offer).await?;
        match session.link.receiver.expect::<Result<PullRequest, String>>().await? {
            Ok(pull) => {
                self.children.feed(session.peer, &mut session.link, pull, true).await.map(Ok)
            }
            Err(reason) => Ok(Err(reason)),
        }
    }
}

/// Tells a source that has dialled why this node will not pull from it.
pub(super) async fn decline_offer(mut link: Link, reason: String) -> Result<(), PeerError> {
    link.sender.send(&Err::<PullRequest, _>(reason)).await
}

pub(super) async fn ask_over(mut link: Link, pull: &PullRequest) -> Result<Attachment, PullError> {
    link.sender.send(&Ok::<_, String>(pull)).await?;
    let welcome = link.receiver.expect::<PullAnswer>().await??;
    Ok(Attachment { link, welcome, was_dialled: false })
}
