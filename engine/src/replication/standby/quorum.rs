//! What the standbys hold, and what follows from that: which commits are acknowledged, what readers
//! see, and whether the store takes writes at all.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::members::Members;
use super::policy::{AckPolicy, LoggedPolicy, POLICY};
use super::progress::{LeaderProgress, Shortfall, StandbyProgress};
use super::role::RoleState;
use crate::config::{AckMode, ClusterConfig};
use crate::host::{Host, Signal, Timestamp};
use crate::log::{Epoch, Position};
use crate::marks::Mark;
use crate::notices::Notice;
use crate::replication::peer::Peers;
use crate::replication::{AckError, Alone, LateReplicas};
use crate::store::{Commit, Setting, Stall, Store, StoreError};

/// Clocks that differ by no more than this agree.
const CLOCK_TOLERANCE_MICROS: u64 = 60_000_000;

pub(crate) const HOW_TO_GO_ON_ALONE: &str =
    "make sure that no other server was promoted, and then CALL go_on_alone()";

/// Applies the acknowledgement policy: tracks what the standbys hold, and makes commits wait for them.
pub(crate) struct Quorum {
    host: Host,
    config: ClusterConfig,
    store: Arc<Store>,
    /// How long a peer may be silent.
    patience: Duration,
    /// `Some` on a primary. Change it through [`Quorum::update_progress`].
    pub(super) progress: Signal<Option<LeaderProgress>>,
    /// Caches the policy's setting, as text and decoded, because every commit needs it.
    last_policy: Mutex<Option<(String, LoggedPolicy)>>,
}

impl Quorum {
    pub(super) fn new(config: &ClusterConfig, store: &Arc<Store>, peers: &Peers) -> Quorum {
        Quorum {
            host: peers.host.clone(),
            config: config.clone(),
            store: store.clone(),
            patience: peers.patience,
            progress: Signal::new(None),
            last_policy: Mutex::new(None),
        }
    }

    /// Waits until `commit` is on this disk, and on as many standbys as its policy names.
    pub async fn acknowledge(&self, commit: Commit) -> Result<Option<LateReplicas>, AckError> {
        let terms = self.policy_at(&commit);
        let total = terms.standbys;
        if terms.guaranteed_copies() > 0 {
            let timeout = terms.policy.ack_timeout;
            let copies = self.wait_for_copies(&commit, |it| it.needed_under(terms), timeout).await;
            let (held, needed) = copies.ok_or_else(deposed)?;
            // A standby's acknowledgement is taken only once this disk has the commit too.
            if held >= needed {
                commit.check_current()?;
                commit.acknowledge();
                return Ok(None);
            }
            Mark::AcknowledgementTimedOut.hit();
            self.store.history().check_failure().map_err(StoreError::OutcomeUnknown)?;
            return Err(timed_out(held, needed, timeout));
        }
        commit.wait_durable().await?;
        commit.acknowledge();
        if terms.policy.wait_for_all.is_zero() {
            return Ok(None);
        }
        let copies = self.wait_for_copies(&commit, |_| total, terms.policy.wait_for_all).await;
        let (held, _) = copies.unwrap_or_default();
        Ok((held < total).then(|| LateReplicas { late: total - held, total }))
    }

    /// Waits until `needed` standbys hold `commit` or the time is up, and returns how many do and how many are
    /// needed. Returns `None` if this node is no longer the primary. A commit that a weaker policy has released
    /// counts as held by as many as are needed.
    async fn wait_for_copies(
        &self,
        commit: &Commit,
        needed: impl Fn(&LeaderProgress) -> usize,
        timeout: Duration,
    ) -> Option<(usize, usize)> {
        let _awaiting = commit.note_awaiting_peers();
        let copies = |progress: &Option<LeaderProgress>| {
            let progress = progress.as_ref()?;
            let position = commit.position();
            let needed = needed(progress);
            let held =
                if position < progress.released { needed } else { progress.copies_of(position) };
            Some((held, needed))
        };
        let settled = self.progress.wait_for(|progress| {
            Some(copies(progress)).filter(|it| it.is_none_or(|(held, needed)| held >= needed))
        });
        self.host.timeout(timeout, settled).await.unwrap_or_else(|| self.progress.read(copies))
    }

    /// Looks at the progress, if this node is a primary under automatic failover.
    pub(super) fn read_with_voters<T>(&self, look: impl FnOnce(&LeaderProgress) -> T) -> Option<T> {
        self.progress
            .read(|it| it.as_ref().filter(|progress| !progress.voters.is_empty()).map(look))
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
        let Some(json) = commit.setting(POLICY.key()) else {
            return LoggedPolicy::adopt(None, &self.config);
        };
        let mut last = self.last_policy.lock();
        last.take_if(|(known, _)| known != json);
        last.get_or_insert_with(|| (json.to_owned(), Setting::decode(json))).1
    }

    /// If this node is the primary, applies `change` to its progress. Then tells the store how far the log is
    /// acknowledged, and whether writes must stall.
    pub(super) fn update_progress(&self, change: impl FnOnce(&mut LeaderProgress)) {
        self.progress.update(|progress| {
            let Some(progress) = progress else { return };
            change(progress);
            progress.review();
            let history = self.store.history();
            if progress.needed() == 0 {
                history.acknowledge(Position::MAX);
            } else {
                history.require_acknowledgement();
                history.acknowledge(progress.quorum_held);
            }
            self.store.set_stall(progress.shortfall().map(|it| self.stall(progress, it)));
        });
    }

    pub(super) fn stop_leading(&self) {
        self.progress.set(None);
        self.store.set_stall(None);
        self.store.history().offer_before_sync(false);
    }

    fn stall(&self, progress: &LeaderProgress, shortfall: Shortfall) -> Stall {
        let describe = |index: usize| {
            let remote = &self.config.standby_remotes[index];
            match &progress.standbys[index] {
                standby if let Some(error) = &standby.error => error.clone(),
                standby if standby.last_update.is_none() => {
                    format!("{remote} has not answered yet")
                }
                standby if !progress.voters.is_empty() && !progress.counts(standby) => {
                    format!("{remote} becomes a voter once it has caught up")
                }
                standby if !progress.counts(standby) => {
                    format!(
                        "{remote} is new, and counts once a quorum of the others has heard of it"
                    )
                }
                _ => format!("{remote} is still catching up"),
            }
        };
        let list =
            |indexes: Vec<usize>| Vec::from_iter(indexes.into_iter().map(describe)).join("; ");
        let advice = match progress.voters.is_empty() {
            true => format!("; to write without them, {HOW_TO_GO_ON_ALONE}"),
            false => String::new(),
        };
        let reason = match shortfall {
            Shortfall::Missing { connected, missing } => format!(
                "no quorum: a commit needs {} of the standbys and {connected} can take it, so \
                 nothing was written{advice}. Missing: {}",
                progress.needed(),
                list(missing)
            ),
            Shortfall::Untried(peers) => format!(
                "this server goes on alone only once it knows of no other primary, so nothing was \
                 written: {}",
                list(peers)
            ),
        };
        Stall { reason: reason.into(), patience: progress.terms.policy.ack_timeout }
    }

    /// Why the primary is going on alone, if a failover would have to assume that it is.
    pub fn alone(&self) -> Option<Alone> {
        self.progress.read(|progress| progress.as_ref()?.alone())
    }

    /// After a restart, marks this standby's whole log as acknowledged, if its own copy is all that the
    /// policy asks for. The copy does not count if this node wrote the log as the primary, or if it may lack
    /// the start of a later epoch.
    pub(super) fn acknowledge_recovered_log(&self, state: &RoleState) {
        let history = self.store.history();
        let terms = self.policy_at(&self.store.latest());
        let lineage = history.log().lineage();
        let is_the_quorum = lineage.last_term().is_some_and(|term| {
            term.writer != state.node
                && (terms.standbys == 1 || term.epoch == Some(state.highest_epoch()))
        });
        if terms.guaranteed_copies() <= usize::from(is_the_quorum) {
            history.acknowledge(lineage.tip().position);
        }
    }

    /// Updates which standbys count toward the quorum: those that the logged `members` no longer mark as new.
    pub(super) fn count_members(&self, members: &Members) {
        self.update_progress(|progress| {
            for (standby, seat) in progress.standbys.iter_mut().zip(&members.seats) {
                standby.is_new = seat.is_new;
            }
        });
    }

    pub fn led_epoch(&self) -> Option<Epoch> {
        self.progress.read(|progress| Some(progress.as_ref()?.epoch))
    }

    /// The time by which a primary expires points. A majority of the clocks must have reached it, so that one
    /// wrong clock cannot delete the points from every copy.
    pub fn agreed_time(&self) -> Option<Timestamp> {
        self.progress.read(|progress| progress.as_ref()?.agreed_time(self.host.wall_time()))
    }

    /// The current time by this node's clock, unless the node is the primary and its standbys' clocks outvote
    /// it.
    pub fn time(&self) -> Timestamp {
        let own = self.host.wall_time();
        let median = self.progress.read(|progress| progress.as_ref()?.median_time(own));
        median.filter(|median| median.0.abs_diff(own.0) > CLOCK_TOLERANCE_MICROS).unwrap_or(own)
    }

    /// Waits until each standby has the bulletin's post number `count`, or is out of reach.
    pub async fn wait_for_bulletin(&self, count: u64) {
        let is_settled = |standby: &StandbyProgress| {
            let is_being_seeded = standby.last_update.is_some() && standby.acknowledged.is_none();
            standby.bulletin_posts >= count || standby.error.is_some() || is_being_seeded
        };
        let settled = self.progress.wait_until(|progress| {
            progress.iter().flat_map(|progress| &progress.standbys).all(is_settled)
        });
        self.host.timeout(self.patience, settled).await;
    }
}

fn timed_out(held: usize, needed: usize, timeout: Duration) -> AckError {
    let reason = format!(
        "only {held} of the {needed} {} within {timeout:?}; {}: it may or may not survive a failover",
        Notice::QuorumTimedOut,
        Notice::OutcomeUnknown
    );
    AckError::Unconfirmed { held, reason }
}

fn deposed() -> AckError {
    let reason = format!(
        "this server stopped being the primary before its standbys acknowledged the commit; {}",
        Notice::OutcomeUnknown
    );
    AckError::Unconfirmed { held: 0, reason }
}
