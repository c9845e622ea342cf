//! Reverse connections: the source dials, and the replicant pulls over that connection.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::attachment::{Attachment, PullError};
use super::protocol::{NodeName, PullAnswer, PullRequest, TreeRequest};
use super::{Tree, trace_if};
use crate::host::{Address, Task};
use crate::marks::Mark;
use crate::replication::peer::{Link, PeerError, Service};

impl Tree {
    /// The task that keeps a dialler running for each replicant that some metadb names.
    pub(super) async fn dial_targets(self: Arc<Tree>) {
        let mut diallers: BTreeMap<(String, Address), Task> = BTreeMap::new();
        loop {
            let seen = self.targets_changed.get();
            let named = self.metadbs.iter().flat_map(|metadb| metadb.targets.lock().clone());
            let expand = |NodeName { name, host }| {
                self.config.expand(&host).into_iter().map(move |address| (name.clone(), address))
            };
            let targets: BTreeSet<_> = named.flat_map(expand).collect();
            diallers.retain(|target, _| targets.contains(target));
            for target in targets {
                diallers.entry(target).or_insert_with_key(|(name, address)| {
                    self.host.spawn(self.clone().dial_target(name.clone(), address.clone()))
                });
            }
            self.targets_changed.wait_until(|&count| count != seen).await;
        }
    }

    async fn dial_target(self: Arc<Tree>, name: String, address: Address) {
        let is_traced = self.config.revsql_debug.0 || self.config.revsql_cdb2_debug.0;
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
            self.host.sleep(self.config.revsql_connect_freq_sec.get()).await;
        }
    }

    /// The inner error is why the replicant declines.
    async fn offer(&self, name: &str, address: &Address) -> Result<Result<(), String>, PeerError> {
        let mut session = self.peers.dial(address, Service::Tree).await?;
        let offer = TreeRequest::Offer { source: self.me.name.clone(), target: name.to_owned() };
        session.link.sender.send(&offer).await?;
        match session.link.receiver.expect::<Result<PullRequest, String>>().await? {
            Ok(pull) => self.feed(session.peer, &mut session.link, pull, true).await.map(Ok),
            Err(reason) => Ok(Err(reason)),
        }
    }

    /// Hands a source's connection to the puller. While the metadb is down, nobody can confirm that
    /// this node is to wait, so an offer is taken unless the metadb has said otherwise.
    pub(super) async fn take_offer(
        &self,
        mut link: Link,
        source: &str,
        target: &str,
    ) -> Result<(), PeerError> {
        let upstream = self.upstream.get();
        let reason = if self.source.is_none() || target != self.me.name {
            format!("is not a replicant called {target}")
        } else if upstream.waits == Some(false) {
            format!("is not waiting for {source}")
        } else if upstream.is_stopped || !self.leadership.leads() {
            "is stopped, or is a standby".to_owned()
        } else if upstream.parent.is_some() {
            "has a parent".to_owned()
        } else {
            self.offered.update(|offered| *offered.get_mut() = Some(link));
            return Ok(());
        };
        link.sender.send(&Err::<PullRequest, _>(reason)).await
    }

    /// Waits for a source that dials, and agrees to feed this node.
    pub(super) async fn wait_for_source(&self, pull: &PullRequest) -> Attachment {
        loop {
            let link = self.offered.wait_for(|offered| offered.lock().take()).await;
            match ask_over(link, pull).await {
                Ok(attachment) => {
                    Mark::ReverseConnection.hit();
                    return attachment;
                }
                Err(error) => self.note_error(
                    self.judge_failure(&format!("{}, which dialled", pull.source), &error),
                ),
            }
        }
    }
}

async fn ask_over(mut link: Link, pull: &PullRequest) -> Result<Attachment, PullError> {
    link.sender.send(&Ok::<_, String>(pull)).await?;
    let welcome = link.receiver.expect::<PullAnswer>().await??;
    Ok(Attachment { link, welcome, was_dialled: false })
}
