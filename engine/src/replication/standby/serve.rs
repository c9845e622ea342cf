//! Answering a member that has dialled this node.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::protocol::{Answer, Request};
use super::role::{Claim, Intent};
use super::{CLUSTER_HOLD, Cluster};
use crate::log::Position;
use crate::replication::peer::{PeerError, Session};
use crate::replication::stream::{self, Follower, Note};
use crate::store::StoreError;

impl Cluster {
    pub(in crate::replication) async fn serve(
        self: &Arc<Cluster>,
        Session { peer, mut link, .. }: Session,
    ) -> Result<(), PeerError> {
        let request: Request = link.receiver.expect().await?;
        let (epoch, intent) = match request {
            Request::Lead { epoch, .. } => (epoch, Intent::Lead),
            Request::Fence { epoch } | Request::Pull { epoch, .. } => (epoch, Intent::Fence),
        };
        let claim = Claim { epoch, node: peer };
        let heard = self.change(None, move |state| {
            let before = state.clone();
            if state.hear_claim(claim, intent) { Ok(before) } else { Err(state.clone()) }
        });
        let state = match heard.await {
            Ok(Ok(before)) => before,
            Ok(Err(state)) => {
                let witness = self.witness(state, &self.store.history());
                return link.sender.send(&Answer::Refused(witness)).await;
            }
            Err(error) => return link.sender.send(&Answer::Unavailable(error.to_string())).await,
        };
        let heartbeat = self.peers.heartbeat;
        let work = async {
            let witness = self.witness(state, &*self.store.quiet_history().await?);
            link.sender.send(&Answer::Accepted(witness)).await?;
            match request {
                Request::Fence { .. } => Ok(()),
                Request::Pull { lineage, .. } => {
                    Err(stream::send(&self.host, &self.store, &mut link, &lineage, heartbeat, &())
                        .await)
                }
                Request::Lead { durable, .. } => {
                    let standby = Standby { cluster: self, seeded_at: durable };
                    stream::receive(&self.host, &self.store, &mut link, heartbeat, &standby).await
                }
            }
        };
        self.under_claim(claim, work).await?
    }
}

/// Follows the primary.
struct Standby<'a> {
    cluster: &'a Arc<Cluster>,
    /// Whatever an earlier disk of this node acknowledged lies at or before this position.
    seeded_at: Position,
}

impl Follower for Standby<'_> {
    fn heard(&self, floor: Option<Position>) {
        *self.cluster.last_heard.lock() = Some(self.cluster.host.wall_time());
        // After a promotion, this node has to serve the primary's readers.
        if let Some(floor) = floor {
            self.cluster.store.holds().set(CLUSTER_HOLD, floor);
            *self.cluster.last_in_step.lock() = Some(self.cluster.host.now());
        }
    }

    async fn reached(&self, durable: Position) -> Result<ControlFlow<()>, PeerError> {
        if durable >= self.seeded_at {
            self.cluster.note_seeded().await?;
        }
        Ok(ControlFlow::Continue(()))
    }

    async fn note(&self, note: &Note) -> Result<(), PeerError> {
        let theirs = note.read()?;
        let adopted = self.cluster.bulletin.change(move |board| board.adopt(theirs)).await;
        Ok(adopted.map_err(StoreError::from)?)
    }
}
