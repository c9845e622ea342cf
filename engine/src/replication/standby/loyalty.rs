//! Tells a member's [`Suspicion`] of the claims that the member serves.

use super::role::ClaimPurpose;
use super::suspicion::Suspicion;
use crate::host::{Host, Signal};

/// While this lives, the node serves a claim, and so helps no other member to be elected.
pub(super) struct Loyalty<'a> {
    host: &'a Host,
    suspicion: &'a Signal<Suspicion>,
    /// For a candidate's claim, [`Suspicion::times_settled`] when the node began to serve it.
    voted_at: Option<u64>,
}

impl<'a> Loyalty<'a> {
    pub fn begin(host: &'a Host, suspicion: &'a Signal<Suspicion>, purpose: ClaimPurpose) -> Self {
        let voted_at = suspicion.update(|suspicion| {
            if purpose == ClaimPurpose::Lead {
                suspicion.settle();
                suspicion.primaries += 1;
                return None;
            }
            suspicion.candidates += 1;
            Some(suspicion.times_settled)
        });
        Loyalty { host, suspicion, voted_at }
    }
}

impl Drop for Loyalty<'_> {
    fn drop(&mut self) {
        self.suspicion.update(|suspicion| {
            let Some(voted_at) = self.voted_at else { return suspicion.primaries -= 1 };
            suspicion.candidates -= 1;
            // The candidate may have won, and have begun to lead this node, before its fence has ended.
            if voted_at == suspicion.times_settled {
                suspicion.vote(self.host.now());
            }
        });
    }
}
