//! Draining a node, and removing one.

use std::time::Duration;

use super::Mesh;
use super::intake::Intake;
use super::roster::Roster;
use super::settings::Member;
use crate::series::SeriesError;
use crate::store::StoreError;

const DRAIN_WAIT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub(crate) enum MembershipError {
    #[error(
        "this node takes no more writes, but after {DRAIN_WAIT:?} {0}; call again to go on \
         waiting, or restart it to take writes again"
    )]
    NotDrained(String),
    #[error("no node of this mesh has announced the id {0}")]
    UnknownNode(u64),
    #[error(transparent)]
    Series(#[from] SeriesError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Mesh {
    /// Refuses writes from now on, and waits until every active peer, and at least one, holds all
    /// that this node does.
    pub async fn drain(&self) -> Result<(), MembershipError> {
        self.close_intake(Intake::Draining);
        self.queue.emptied().await;
        drop(self.merge_writer().await);
        let head = self.head.get();
        let deadline = self.host.now() + DRAIN_WAIT;
        let obstacle = |roster: &Roster| {
            let mut active = roster.active_peers(self.host.now()).peekable();
            if active.peek().is_none() {
                return Some("no peer is active".to_owned());
            }
            active
                .find(|(_, peer)| !peer.holds(&head))
                .map(|(address, _)| format!("{address} still lacks some"))
        };
        // Check again at each heartbeat, because a peer becomes inactive as time passes, without any signal.
        while self
            .host
            .timeout(
                self.config.heartbeat,
                self.members.roster.wait_until(|roster| obstacle(roster).is_none()),
            )
            .await
            .is_none()
        {
            if let Some(obstacle) =
                self.members.roster.read(obstacle).filter(|_| self.host.now() >= deadline)
            {
                return Err(MembershipError::NotDrained(obstacle));
            }
        }
        Ok(())
    }

    /// Makes every node stop feeding `node`, and stop keeping log and hints for it. To remove itself, a node
    /// drains first, and then waits until its peers have the removal.
    pub async fn remove(&self, node: u64) -> Result<(), MembershipError> {
        let known =
            u32::try_from(node).ok().and_then(|node| self.members.all().remove_entry(&node));
        let (node, member) = known.ok_or(MembershipError::UnknownNode(node))?;
        let removed = Member { is_removed: true, ..member };
        if node != self.origin.node {
            return Ok(self.put_member(node, &removed).await?.wait_durable().await?);
        }
        self.drain().await?;
        let incarnation = self.origin.incarnation;
        drop(self.put_member(node, &Member { incarnation, ..removed }).await?);
        self.close_intake(Intake::Removed);
        self.drain().await
    }
}
