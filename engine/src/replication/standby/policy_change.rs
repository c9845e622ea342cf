//! Changing the acknowledgement policy, and going on alone. Both are changes to one logged setting.
//!
//! Either the quorum is in force or the primary is going on alone, and the log says which. So a standby that
//! holds the record which ends going on alone also holds every write that was acknowledged without a quorum.

use std::sync::Arc;
use std::time::Duration;

use super::Cluster;
use super::policy::{AckPolicy, LoggedPolicy, POLICY, PolicyChange};
use super::progress::LeaderProgress;
use crate::log::{Epoch, Position};
use crate::marks::Mark;
use crate::notices::Notice;
use crate::replication::{Alone, Role, Standing};
use crate::store::{Commit, StoreError};

/// A quorum has caught up if it reaches the end of the log within half of the acknowledgement timeout, or
/// within this time if that is longer.
const CATCH_UP_MIN: Duration = Duration::from_secs(1);

/// A change of policy waits this long for the standbys, so that it can warn of those that lack it.
const POLICY_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum PolicyError {
    #[error(
        "min_acks cannot be {needed}: there are only {standbys} standbys, so no commit could succeed"
    )]
    TooManyAcks { needed: usize, standbys: usize },
    #[error(
        "{}, so it takes no `async`, no cluster_ack_all_timeout_secs, no min_acks below `majority` \
         and no going on alone; if a majority is lost for good, see `understudy failover --accept-loss`",
        Notice::NeedsMajority
    )]
    NeedsMajority,
    #[error("the acknowledgement timeout must be at least 1 ms")]
    NoTimeout,
    #[error("this server is {0}; only a primary can go on alone")]
    NotPrimary(Standing),
    #[error("the acknowledgement policy replicates from the primary, and cannot be set here: {0}")]
    Store(#[from] StoreError),
}

impl Cluster {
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
        let settled = self.quorum.progress.wait_until(|progress| {
            let mut standbys = progress.iter().flat_map(|progress| &progress.standbys);
            standbys
                .all(|standby| standby.error.is_some() || standby.is_caught_up(commit.position()))
        });
        self.host.timeout(POLICY_WAIT, settled).await;
        let held = self
            .quorum
            .progress
            .read(|progress| Some(progress.as_ref()?.copies_of(commit.position())));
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

    /// Applies `change` to the logged policy, logs the result, and puts it into force. It waits for no
    /// standby.
    pub(super) async fn change_policy(
        self: &Arc<Cluster>,
        change: impl FnOnce(&Cluster, LoggedPolicy) -> Result<LoggedPolicy, PolicyError>
        + Send
        + 'static,
    ) -> Result<Commit, PolicyError> {
        let cluster = self.clone();
        let job = async move {
            let _no_other_change = cluster.transition.lock().await;
            let latest = cluster.store.latest();
            let old = cluster.quorum.policy_at(&latest);
            let new = change(&cluster, old)?;
            let has_voters = cluster.quorum.read_with_voters(|_| ()).is_some();
            if has_voters && new != new.fit_for_elections() {
                return Err(PolicyError::NeedsMajority);
            }
            if new == old {
                return Ok(latest.wait_durable().await.map(|()| latest)?);
            }
            cluster.store.check_writable()?;
            if new.alone.is_some() {
                announce_alone(new.alone);
            }
            // A stricter policy takes effect before its record exists, and a weaker one only once its record
            // is durable.
            let copies = new.guaranteed_copies();
            cluster
                .quorum
                .update_progress(|progress| progress.required = progress.required.max(copies));
            let logged = POLICY.put(&cluster.store.history(), &new);
            let commit = logged.inspect_err(|_| {
                cluster
                    .quorum
                    .update_progress(|progress| progress.required = old.guaranteed_copies());
            })?;
            commit.wait_durable().await?;
            cluster.quorum.update_progress(|progress| progress.take_up(new, commit.position()));
            if old.alone.is_some() && new.alone.is_none() {
                announce_alone(None);
            }
            Ok(commit)
        };
        self.host.uncancellable(job).await
    }

    /// Starts to acknowledge commits without any standby, including the commits that are waiting, until a
    /// quorum has caught up. Returns false if the policy requires no quorum anyway.
    pub async fn go_on_alone(self: &Arc<Cluster>) -> Result<bool, PolicyError> {
        let tell = |cluster: &Cluster, terms: LoggedPolicy| match cluster.standing() {
            standing if standing.role != Role::Primary => Err(PolicyError::NotPrimary(standing)),
            _ => Ok(terms.alone_for([Alone::Told])),
        };
        let commit = self.change_policy(tell).await?;
        self.quorum.update_progress(|progress| progress.must_try_peers = false);
        Mark::WentOnAlone.hit();
        Ok(self.quorum.policy_at(&commit).quorum() > 0)
    }

    /// The primary's task that ends going on alone.
    pub(super) async fn resume_quorum(self: Arc<Cluster>, epoch: Epoch) {
        loop {
            let has_company = |progress: &Option<LeaderProgress>| {
                let progress = progress.as_ref()?;
                let terms = progress.terms;
                (terms.alone.is_some() && progress.live_copies_of(Position::ZERO) >= terms.quorum())
                    .then_some(terms)
            };
            let terms = self.quorum.progress.wait_for(has_company).await;
            let tip = self.store.latest().position();
            let caught_up = self.quorum.progress.wait_until(|progress| {
                progress.as_ref().is_some_and(|it| it.live_copies_of(tip) >= terms.quorum())
            });
            let patience = CATCH_UP_MIN.max(terms.policy.ack_timeout / 2);
            if self.host.timeout(patience, caught_up).await.is_none() {
                continue;
            }
            let resume = move |cluster: &Cluster, now: LoggedPolicy| {
                let is_unchanged = now == terms && cluster.quorum.led_epoch() == Some(epoch);
                Ok(if is_unchanged { now.alone_for([]) } else { now })
            };
            match self.change_policy(resume).await {
                Ok(_) => Mark::QuorumResumed.hit(),
                // Logging fails while the gate is closed for a demotion. The demotion may yet fail, so try
                // again.
                Err(_) => self.host.sleep(self.peers.heartbeat).await,
            }
        }
    }
}

pub(super) fn announce_alone(alone: Option<Alone>) {
    match alone {
        Some(reason) => tracing::warn!(
            target: "understudy::role",
            alone = true,
            "this server is going on alone, {reason}, until a quorum has caught up"
        ),
        None => {
            tracing::info!(target: "understudy::role", alone = false, "this server is no longer going on alone");
        }
    }
}
