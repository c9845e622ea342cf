//! Finds which of the application's commits a receiver lacks while its whole master is down. Those would be
//! lost if the receiver took over.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::ApplicationWorkload;
use crate::client::ClientError;
use crate::stage::{CHECKER, WakeReason};
use crate::story::NodeId;
use crate::tally::Shortfall;

const INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(2);

impl ApplicationWorkload<'_> {
    /// Keeps the receiver's latest shortfall in the record, until the timeline ends.
    pub(super) async fn watch_shortfall(&self, receiver: NodeId) {
        let stage = self.stage;
        while stage.rest(INTERVAL).await != WakeReason::Over {
            if self.workload_nodes.writable.iter().all(|node| !stage.world.is_running(*node)) {
                let unjudged = self.commits().history.acknowledged().count();
                let shortfall = self.shortfall(receiver).await;
                let shortfall = shortfall.unwrap_or(Shortfall { lacking: 0, unjudged });
                self.record.borrow_mut().shortfalls.insert(receiver, shortfall);
            }
        }
    }

    /// Asks for the commits, newest first. A copy holds a prefix of its master's commits, so one that is found
    /// vouches for all that had ended before it began.
    async fn shortfall(&self, receiver: NodeId) -> Result<Shortfall, ClientError> {
        let mut session = self.open(CHECKER, receiver, PATIENCE).await?;
        let has_setup = self.enter(&mut session).await?;
        let questions = self.record.borrow().questions(self.application).into_iter();
        let proofs = questions.filter(|it| !it.is_shared).map(|it| (it.id, it.proof.sql));
        let proofs = BTreeMap::from_iter(proofs);
        let mut commits = Vec::from_iter(
            self.commits().history.acknowledged().map(|(id, it)| (id, it.started..it.ended)),
        );
        commits.sort_by_key(|(_, during)| Reverse(during.end));
        let mut shortfall = Shortfall::default();
        let mut held_until = Duration::ZERO;
        for (id, during) in commits {
            match proofs.get(&id) {
                _ if during.end < held_until => break,
                _ if !has_setup => shortfall.lacking += 1,
                None => shortfall.unjudged += 1,
                Some(sql) if session.query(sql).await?.rows.is_empty() => shortfall.lacking += 1,
                Some(_) => held_until = held_until.max(during.start),
            }
        }
        Ok(shortfall)
    }
}
