//! Holding a commit's reply until the policy is met, and changing that policy.

use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::policy::{AckPolicy, LoggedPolicy, POLICY_KEY, PolicyChange};
use super::progress::LeaderProgress;
use crate::config::AckMode;
use crate::marks::Mark;
use crate::replication::{AckError, LateReplicas, Standing};
use crate::store::{Commit, StoreError};

/// A change of policy waits this long for the standbys, so that it can warn of those that lack it.
const POLICY_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum PolicyError {
    #[error(
        "min_acks cannot be {needed}: there are only {standbys} standbys, so no commit could succeed"
    )]
    TooManyAcks { needed: usize, standbys: usize },
    #[error("the acknowledgement timeout must be at least 1 ms")]
    NoTimeout,
    #[error("this server is {0}; only a primary can go on alone")]
    NotPrimary(Standing),
    #[error("the acknowledgement policy replicates from the primary, and cannot be set here: {0}")]
    Store(#[from] StoreError),
}

impl Cluster {
    pub(in crate::replication) async fn acknowledge(
        &self,
        commit: Commit,
    ) -> Result<Option<LateReplicas>, AckError> {
        let terms = self.policy_at(&commit);
        let total = terms.standbys;
        let needed = terms.guaranteed_copies();
        if needed > 0 {
            let timeout = terms.policy.ack_timeout;
            let held =
                self.wait_for_copies(&commit, needed, timeout).await.ok_or(AckError::Deposed)?;
            // A standby is sent only what is durable here, so its word covers this disk too.
            if held >= needed {
                commit.check_current()?;
                commit.acknowledge();
                return Ok(None);
            }
            Mark::AcknowledgementTimedOut.hit();
            self.store.history().check_failure().map_err(StoreError::OutcomeUnknown)?;
            return Err(AckError::TimedOut { held, needed, timeout });
        }
        commit.wait_durable().await?;
        commit.acknowledge();
        if terms.policy.wait_for_all.is_zero() {
            return Ok(None);
        }
        let held =
            self.wait_for_copies(&commit, total, terms.policy.wait_for_all).await.unwrap_or(0);
        Ok((held < total).then(|| LateReplicas { late: total - held, total }))
    }

    /// How many standbys hold `commit`, once `needed` do or the time is up. `None` if this node is
    /// not the primary by then. One that has been released counts as held by all.
    async fn wait_for_copies(
        &self,
        commit: &Commit,
        needed: usize,
        timeout: Duration,
    ) -> Option<usize> {
        let _awaiting = commit.note_awaiting_peers();
        let copies = |progress: &Option<LeaderProgress>| {
            let progress = progress.as_ref()?;
            let position = commit.position();
            Some(if position < progress.released { needed } else { progress.copies_of(position) })
        };
        let settled = self.progress.wait_for(|progress| {
            Some(copies(progress)).filter(|held| held.is_none_or(|held| held >= needed))
        });
        self.host.timeout(timeout, settled).await.unwrap_or_else(|| self.progress.read(copies))
    }

    pub fn policy(&self) -> AckPolicy {
        self.policy_at(&self.store.latest()).policy
    }

    pub(super) fn policy_at(&self, commit: &Commit) -> LoggedPolicy {
        // A replicant acknowledges no writes, and the policy in its log is its source's.
        if self.store.is_follower() {
            let mut terms = LoggedPolicy::adopt(None, &self.config);
            terms.policy.mode = Some(AckMode::Async);
            return terms;
        }
        let Some(json) = commit.setting(POLICY_KEY) else {
            return LoggedPolicy::adopt(None, &self.config);
        };
        let mut last = self.last_policy.lock();
        last.take_if(|(known, _)| known != json);
        last.get_or_insert_with(|| (json.to_owned(), LoggedPolicy::decode(json))).1
    }

    /// Changes the policy for the commits after this call. It needs no standby, but returns a warning
    /// if one has not taken the change. Setting the mode ends going on alone.
    pub async fn set_policy(
        self: &Arc<Cluster>,
        changes: &[PolicyChange],
    ) -> Result<Option<String>, PolicyError> {
        let changes = changes.to_vec();
        let change = move |_: &Cluster, mut terms: LoggedPolicy| {
            let policy = changes.iter().fold(terms.policy, AckPolicy::changed);
            let needed = policy.min_acks.of(terms.standbys);
            let standbys = terms.standbys;
            if policy != terms.policy && needed > standbys {
                return Err(PolicyError::TooManyAcks { needed, standbys });
            } else if policy.ack_timeout.is_zero() {
                return Err(PolicyError::NoTimeout);
            }
            terms.policy = policy;
            let sets_mode = changes.iter().any(|it| matches!(it, PolicyChange::Mode(_)));
            Ok(terms.alone_for(terms.alone.filter(|_| !sets_mode)))
        };
        let commit = self.change_policy(change).await?;
        let total = self.config.standby_remotes.len();
        let settled = self.progress.wait_until(|progress| {
            let mut standbys = progress.iter().flat_map(|progress| &progress.standbys);
            standbys
                .all(|standby| standby.error.is_some() || standby.is_caught_up(commit.position()))
        });
        self.host.timeout(POLICY_WAIT, settled).await;
        let held =
            self.progress.read(|progress| Some(progress.as_ref()?.copies_of(commit.position())));
        let Some(held) = held else {
            let warning = "this server stopped being the primary before its standbys had taken the \
                           new policy; set it again on the new primary";
            return Ok(Some(warning.to_owned()));
        };
        Ok((held < total).then(|| {
            format!(
                "{} of {total} standbys have not taken the new policy; promoted before they do, \
                 they would judge what may be lost by the old one",
                total - held
            )
        }))
    }
}
