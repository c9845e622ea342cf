//! The first start of a cluster with automatic failover.
//!
//! A bootstrap primary whose disk was wiped looks just like a new one. So it starts as a standby, and leads
//! only once every other member has answered with an empty log.

use std::sync::Arc;

use futures_util::future::join_all;

use super::election::Defeat;
use super::protocol::{ClaimRequest, MemberState};
use super::role::{Claim, Mandate, RoleState};
use super::voters::{Sighting, Voters};
use super::{Cluster, RoleRefusal};
use crate::config::BootstrapRole;
use crate::log::{Epoch, Position};
use crate::replication::Role;

impl Cluster {
    /// Whether this node, in `state`, is waiting to found its cluster.
    pub(super) fn may_found(&self, state: &RoleState) -> bool {
        self.config.failover.is_automatic()
            && self.config.bootstrap_role == BootstrapRole::Primary
            && self.config.failover.priority > 0
            && state.standing.role == Role::Standby
            && !state.seeded
            && state.promise.is_none()
    }

    pub(super) async fn found(self: &Arc<Cluster>) -> Result<(), RoleRefusal> {
        let node = self.store.node();
        let is_blank = self.store.history().log().tip().position == Position::ZERO;
        let mut epoch = self.standing().epoch;
        let remotes = &self.config.standby_remotes;
        let request = ClaimRequest::Ask { epoch };
        let answers = join_all(remotes.iter().map(|remote| self.ask(remote, &request))).await;
        let mut others = Vec::new();
        for (remote, answer) in remotes.iter().zip(answers) {
            let MemberState { state, lineage, failover, .. } =
                answer?.1.map_err(|_| Defeat::Opposed)?;
            let failover = failover.unwrap_or_default();
            if lineage.tip().position > Position::ZERO {
                return Err(Defeat::Opposed.into());
            } else if failover.founds && is_blank && state.node < node {
                return Err(Defeat::Yielded.into());
            }
            // An earlier founder may have got a promise, and then lost its disk before it sent a record.
            let promised = state.promise.map(|claim| Epoch(claim.epoch.0 + 1));
            epoch = epoch.max(state.standing.epoch).max(promised.unwrap_or_default());
            let address = remote.url.address.to_string();
            let wish = failover.wish;
            others.push(Sighting { address, node: Some(state.node), is_ready: true, wish });
        }
        let voters = Voters::default().revised((node, self.config.failover.into()), &others);
        let _one_at_a_time = self.operator.try_lock().map_err(|_| Defeat::Yielded)?;
        let cluster = self.clone();
        let lead = move |state: &mut RoleState| {
            if cluster.may_found(state) && state.standing.epoch <= epoch {
                state.promise = Some(Claim { epoch, node });
                state.take_role(Role::Primary, epoch);
                state.mandate = voters.map_or(Mandate::Operator, Mandate::Founding);
            }
        };
        Ok(self.change(None, lead).await?)
    }
}
