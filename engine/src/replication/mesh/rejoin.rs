//! Finds removed nodes that were started again.
//!
//! Such a node rejoins by itself if it dials a member, whose report tells it which stamp its announcement
//! must beat. But its config may name no member, or two nodes may each consider the other removed, so that
//! neither dials.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Mesh;
use super::protocol::{FeederMessage, ReceiverMessage};
use super::settings::Member;
use crate::host::Address;
use crate::replication::peer::{Link, PeerError, Service};
use crate::series::Origin;

impl Mesh {
    pub(super) async fn watch_removed(self: Arc<Mesh>) {
        loop {
            self.host.sleep(self.config.patience).await;
            for address in self.addresses_of_removed() {
                let readmitted = async {
                    match self.host.timeout(self.config.patience, self.ask_who(&address)).await {
                        Some(origin) => self.readmit(origin?).await,
                        None => Ok(()),
                    }
                };
                if let Err(error) = readmitted.await {
                    tracing::debug!("the removed node at {address} is not back: {error}");
                }
            }
        }
    }

    /// The addresses of removed nodes that may be probed: those that the config still names, and those whose
    /// node has dialled this one. Any other address may belong to a different mesh by now.
    fn addresses_of_removed(&self) -> BTreeSet<Address> {
        let mut addresses: BTreeSet<Address> = self.config.peers.iter().cloned().collect();
        for (node, member) in self.members.all() {
            if member.is_removed && self.inbound.read(|inbound| inbound.is_fed_by(node)) {
                addresses.extend(member.address.parse::<Address>().ok());
            }
        }
        self.members
            .roster
            .read(|roster| addresses.retain(|address| !roster.peers.contains_key(address)));
        addresses
    }

    async fn ask_who(&self, address: &Address) -> Result<Origin, PeerError> {
        let Link { mut sender, mut receiver, .. } =
            self.peers.dial(address, Service::Mesh).await?.link;
        sender.send(&FeederMessage::Hello(self.origin)).await?;
        match receiver.expect().await? {
            ReceiverMessage::Report(report) => Ok(report.origin),
            ReceiverMessage::Failed(reason) => Err(PeerError::Remote(reason)),
        }
    }

    /// Announces a process as a member again, if the removal was of another process of its node. This node
    /// has seen the removal, so the announcement gets a later stamp and wins.
    async fn readmit(&self, Origin { node, incarnation }: Origin) -> Result<(), PeerError> {
        if let Some(member) = self.members.all().remove(&node)
            && member.is_removed
            && member.incarnation != incarnation
            && self.check_intake().is_ok()
        {
            let member = Member { incarnation, is_removed: false, ..member };
            drop(self.put_member(node, &member).await?);
        }
        Ok(())
    }
}
