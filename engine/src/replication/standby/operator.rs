//! The calls by which an operator changes a node's role.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::election::Defeat;
use super::{Cluster, Loss};
use crate::log::{Epoch, Halt};
use crate::notices::Notice;
use crate::replication::peer::PeerError;
use crate::replication::{ClientId, ElectionCause, Role, Standing};
use crate::store::StoreError;

/// The highest epoch that an operator may name under automatic failover.
const ELECTED_EPOCH_MAX: Epoch = Epoch(1 << 62);

#[derive(Debug, Default)]
pub(crate) struct RoleChange {
    /// Whether the role changed, so that the caller's connection must not be used again.
    pub taints_caller: bool,
    /// What a promotion has concluded about lost writes; `None` if there was no promotion.
    pub loss: Option<Loss>,
    /// Under automatic failover, the epoch that a promotion has taken. It may be above the one that was named.
    pub taken_epoch: Option<Epoch>,
}

impl RoleChange {
    pub fn warning(&self) -> Option<String> {
        self.loss.as_ref()?.warning()
    }
}

/// What the operator allows a promotion to cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Consent {
    #[default]
    NoLoss,
    AcceptLoss,
}

/// What a promotion does if another server claims its epoch too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnContest {
    /// Go into `detected_broken_config`. The operator named the epoch, and so has made two primaries for it.
    Break,
    /// Give up. The `failover` command chose the epoch, and will survey the members again.
    GiveWay,
}

/// Whether one standby held all of one database when the primary stepped down.
#[derive(Debug)]
pub(crate) struct CaughtUp {
    pub caught_up: bool,
    pub database: String,
    pub remote: String,
    pub remote_url: String,
}

#[derive(Debug, thiserror::Error)]
#[error("error assuming role '{role}' at epoch {epoch}: {refusal}")]
pub(crate) struct RoleError {
    role: Role,
    epoch: Epoch,
    refusal: RoleRefusal,
}

impl RoleError {
    /// Whether a promotion under [`OnContest::GiveWay`] found that another promotion had come first.
    pub fn gave_way(&self) -> bool {
        matches!(self.refusal, RoleRefusal::GaveWay { .. })
    }
}

/// Why a role was not assumed.
#[derive(Debug, thiserror::Error)]
pub(super) enum RoleRefusal {
    #[error("this server is already {0}; use a higher epoch")]
    EpochTooLow(Standing),
    #[error("this server has promised epoch {0} to another; use a higher epoch")]
    Promised(Epoch),
    #[error("{remote} has already reached epoch {epoch}; use a higher epoch")]
    PeerIsAhead { remote: String, epoch: Epoch },
    #[error(
        "{0}; this server is now in detected_broken_config; choose one primary at a higher epoch"
    )]
    Contested(String),
    #[error(
        "it {may_lose}: {0}. {unchanged} Bring the other servers back, or go on all the same with \
         assume_role('primary', epoch, 'accept_loss') or `understudy failover --accept-loss`",
        may_lose = Notice::MayLose,
        unchanged = Notice::NothingChanged
    )]
    MayLose(String),
    #[error(
        "a server stopped answering during the promotion, which now {may_lose}: {0}. The servers \
         that answered are fenced, and take no writes. Try again, with 'accept_loss' or \
         --accept-loss if the others stay away",
        may_lose = Notice::MayLose
    )]
    MayLoseAfterFence(String),
    #[error("{}: {reason}", Notice::GaveWay)]
    GaveWay { reason: String },
    #[error("{lost}: {0}", lost = Notice::NoElection)]
    Defeated(#[from] Defeat),
    #[error(
        "under automatic failover no epoch can be above {ELECTED_EPOCH_MAX}, which leaves room for elections"
    )]
    EpochTooHigh,
    #[error("another role change overtook this one, and this server is now {0}")]
    Overtaken(Standing),
    #[error("this server is {0}; only a primary can hand over")]
    NotPrimary(Standing),
    #[error("{needed} standbys cannot catch up, as there are only {standbys}")]
    TooFewStandbys { needed: usize, standbys: usize },
    #[error(
        "failed to transition from primary to standby gracefully; only {caught_up} of the {needed} \
         required standbys caught up in time, so this server is still the primary at epoch {epoch}"
    )]
    NotCaughtUp { caught_up: usize, needed: usize, epoch: Epoch },
    #[error(transparent)]
    Peer(#[from] PeerError),
    #[error(transparent)]
    Halted(#[from] Halt),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Cluster {
    /// Takes `role` at `epoch`. If the role changes, every client but `caller` is disconnected.
    /// The change runs to its end even if the caller goes away.
    pub async fn assume_role(
        self: &Arc<Cluster>,
        role: Role,
        epoch: Epoch,
        (consent, on_contest): (Consent, OnContest),
        caller: ClientId,
    ) -> Result<RoleChange, RoleError> {
        let cluster = self.clone();
        let call = async move {
            let _one_call_at_a_time = cluster.operator.lock().await;
            let standing = cluster.standing();
            if standing == (Standing { role, epoch }) {
                return Ok(RoleChange::default());
            }
            cluster.check_call(standing, epoch)?;
            match (standing.role, role) {
                (_, Role::Primary) => {
                    let cause = ElectionCause::Operator;
                    return match cluster.canvass_by_order(epoch, consent).await? {
                        Some(campaign) => cluster.run_campaign(campaign, cause, Some(caller)).await,
                        None if cluster.has_voters() => {
                            let epoch = cluster.free_epoch(epoch, consent).await;
                            let change =
                                cluster.promote(epoch, consent, on_contest, caller).await?;
                            Ok(RoleChange { taken_epoch: Some(epoch), ..change })
                        }
                        None => cluster.promote(epoch, consent, on_contest, caller).await,
                    };
                }
                (Role::Primary, _) => drop(cluster.demote(standing, epoch, None, caller).await?),
                _ => cluster.stand_by(epoch, caller).await?,
            }
            Ok(RoleChange { taints_caller: standing.role != role, ..RoleChange::default() })
        };
        let refusal = |refusal| match refusal {
            RoleRefusal::EpochTooLow(_)
            | RoleRefusal::Promised(_)
            | RoleRefusal::PeerIsAhead { .. }
            | RoleRefusal::Overtaken(_)
                if on_contest == OnContest::GiveWay =>
            {
                RoleRefusal::GaveWay { reason: refusal.to_string() }
            }
            refusal => refusal,
        };
        let called = self.host.uncancellable(call).await;
        called.map_err(|cause| RoleError { role, epoch, refusal: refusal(cause) })
    }

    /// The first epoch from `least` on that no member which answers has promised. Under automatic failover an
    /// operator cannot know it, since elections that failed have left their promises.
    async fn free_epoch(&self, least: Epoch, consent: Consent) -> Epoch {
        let mut epoch = least;
        while let Err(RoleRefusal::Promised(taken) | RoleRefusal::PeerIsAhead { epoch: taken, .. }) =
            self.poll_members(epoch, consent, OnContest::GiveWay).await
            && taken < ELECTED_EPOCH_MAX
        {
            epoch = Epoch(taken.0 + 1);
        }
        epoch
    }

    /// What a promotion would cost now, or why it would be refused. It changes nothing.
    pub async fn check_promotion(&self, epoch: Epoch, consent: Consent) -> Result<Loss, RoleError> {
        let check = async {
            Ok(match self.canvass_by_order(epoch, consent).await? {
                Some(_) => Loss::None,
                None => self.poll_members(epoch, consent, OnContest::GiveWay).await?.1,
            })
        };
        check.await.map_err(|refusal| RoleError { role: Role::Primary, epoch, refusal })
    }

    /// Demotes this primary although some standbys may be dead, if `minimum` of them catch up.
    pub async fn transition_to_standby(
        self: &Arc<Cluster>,
        epoch: Epoch,
        minimum: usize,
        caller: ClientId,
    ) -> Result<Vec<CaughtUp>, RoleError> {
        let cluster = self.clone();
        let call = async move {
            let _one_call_at_a_time = cluster.operator.lock().await;
            let standing = cluster.standing();
            let remotes = &cluster.config.standby_remotes;
            if standing.role != Role::Primary {
                return Err(RoleRefusal::NotPrimary(standing));
            }
            if minimum > remotes.len() {
                return Err(RoleRefusal::TooFewStandbys {
                    needed: minimum,
                    standbys: remotes.len(),
                });
            }
            cluster.check_call(standing, epoch)?;
            let caught_up = cluster.demote(standing, epoch, Some(minimum), caller).await?;
            let mut rows = Vec::new();
            for database in cluster.reported_databases().await {
                rows.extend(remotes.iter().zip(&caught_up).map(|(remote, &caught_up)| CaughtUp {
                    caught_up,
                    database: database.clone(),
                    remote: remote.name.clone(),
                    remote_url: remote.url.for_database(&database),
                }));
            }
            Ok(rows)
        };
        self.host.uncancellable(call).await.map_err(|refusal| RoleError {
            role: Role::Standby,
            epoch,
            refusal,
        })
    }

    fn check_call(&self, standing: Standing, epoch: Epoch) -> Result<(), RoleRefusal> {
        if epoch <= standing.epoch {
            return Err(RoleRefusal::EpochTooLow(standing));
        } else if epoch > ELECTED_EPOCH_MAX && self.has_voters() {
            return Err(RoleRefusal::EpochTooHigh);
        }
        Ok(self.store.history().check_failure()?)
    }
}
