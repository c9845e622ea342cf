//! Tells a primary to go on alone, after checking that no member that answers knows of another primary or a
//! later epoch.

use super::{Console, OperatorError, OperatorRequest};
use crate::host::Address;
use crate::replication::{Role, Way};

impl Console {
    /// Finds the primary from any member. Returns its address, and whether it had a quorum to wait for.
    pub async fn go_on_alone(&self, member: &Address) -> Result<(Address, bool), OperatorError> {
        let survey = self.survey(std::slice::from_ref(member), &[Way::Standby]).await?;
        let top = survey.nodes.iter().map(|node| node.highest_epoch()).max();
        let mut primaries = survey.nodes.iter().filter(|node| node.is(Role::Primary));
        let refusal = match (primaries.next(), primaries.next()) {
            (Some(primary), None) if Some(primary.epoch()) == top => {
                let had_quorum = self.ask(&primary.address, &OperatorRequest::GoOnAlone).await?;
                return Ok((primary.address.clone(), had_quorum));
            }
            (None, _) if survey.nodes[0].report.standing.is_none() => "it has no standby_remotes",
            (None, _) => "no member that answers is the primary; see `understudy failover`",
            _ => "another server has been promoted, or is about to be; see `understudy status`",
        };
        Err(OperatorError::Declined { address: member.clone(), reason: refusal.to_owned() })
    }
}
