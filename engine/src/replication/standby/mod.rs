//! Hot standby: one primary pushes its log to the other members, and operators or elections move the role.
//!
//! [`role`], [`best_log`], [`verdict`], [`progress`] and [`policy`] make the decisions, without I/O, and so do
//! [`election`], [`suspicion`] and [`voters`] for automatic failover. The other files carry them out, through
//! the two primitives here: [`Cluster::change`] is the only way to change the stored role state, and
//! [`Cluster::under_claim`] is the only way for a peer to touch the log.
//!
//! A cluster of replicants has roles and epochs too, but its records, and the epochs in them, come from its
//! source. Its primary writes no term and no policy; it is simply the member that pulls from the source.

mod best_log;
mod campaign;
mod contact;
mod demotion;
mod election;
mod enrolment;
mod founding;
mod intake;
mod lead;
mod leaving;
mod loyalty;
mod members;
mod membership;
mod operator;
mod policy;
mod policy_change;
mod progress;
mod promotion;
mod protocol;
mod push;
mod quorum;
mod read_index;
mod resignation;
mod role;
mod serve;
mod status;
mod succession;
mod suspicion;
mod twins;
mod verdict;
mod voters;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use leaving::{former_standing, leave_cluster};
pub(crate) use operator::{Consent, OnContest, RoleChange, RoleError};
pub(crate) use policy::PolicyChange;
pub(crate) use quorum::HOW_TO_GO_ON_ALONE;
pub(crate) use read_index::UnconfirmedRead;
pub(crate) use verdict::Loss;
pub(crate) use voters::names_voters;

use super::bulletin::Bulletin;
use super::peer::{PeerError, Peers};
use super::tenure::Tenure;
use super::{ClientId, Clients, ElectionCause, Role, Standing};
use crate::config::{BootstrapRole, ClusterConfig, FailoverConfig, Remote};
use crate::host::{Host, Signal, Task};
use crate::log::{Epoch, Halt, Holds, Position, StateFile};
use crate::store::{BadSetting, Gate, Store, StoreError};
use contact::PrimaryContact;
use operator::RoleRefusal;
use quorum::Quorum;
use read_index::{ReadRequests, ReadRounds};
use role::{Claim, Mandate, RoleState};
use suspicion::Suspicion;

/// The name of the cluster's hold on the log. On a primary, the hold is at the slowest standby's position. On
/// a standby, it is at the primary's lowest hold.
const CLUSTER_HOLD: &str = "cluster";

/// What the keys of this module's settings start with.
const OWN_SETTINGS: &str = "standby.";

pub(super) fn check_setting(key: &str, value: &str) -> Result<(), BadSetting> {
    voters::VOTERS.check(key, value)?;
    enrolment::LAST_ELECTION.check(key, value)?;
    policy::POLICY.check(key, value)?;
    members::MEMBERS.check(key, value)
}

/// This node's membership in a hot-standby cluster: its role, and the tasks that the role calls for.
pub(crate) struct Cluster {
    host: Host,
    config: ClusterConfig,
    store: Arc<Store>,
    clients: Arc<Clients>,
    peers: Arc<Peers>,
    tenure: Arc<Tenure>,
    bulletin: Arc<Bulletin>,
    current: Signal<CurrentRole>,
    /// Held while the role state changes. It contains the task that stands for election, if the node has
    /// one, or `None` once the node is stopping.
    transition: tokio::sync::Mutex<Option<Vec<Task>>>,
    primary_tasks: Mutex<Vec<Task>>,
    /// Held by the one task that may work on the log for a claim, such as the stream from the primary.
    intake: tokio::sync::Mutex<()>,
    /// Held for the length of an operator's call, and of an election from its promise on.
    operator: tokio::sync::Mutex<()>,
    pub quorum: Quorum,
    contact: Mutex<PrimaryContact>,
    /// On a primary, notified when a standby has accepted it.
    standby_met: tokio::sync::Notify,
    suspicion: Signal<Suspicion>,
    elections_won: Mutex<BTreeMap<ElectionCause, u64>>,
    read_rounds: Signal<ReadRounds>,
    read_requests: Signal<ReadRequests>,
}

#[derive(Clone)]
struct CurrentRole {
    /// What the `role` file says.
    state: RoleState,
    /// Incremented to cancel whatever runs under a claim.
    turn: u64,
}

impl Cluster {
    pub(super) fn hold_everything(holds: &Holds) {
        holds.set(CLUSTER_HOLD, Position::ZERO);
    }

    /// Starts in the persisted role, or on the first start in the config's bootstrap role.
    pub(super) async fn start(
        config: &ClusterConfig,
        store: Arc<Store>,
        clients: Arc<Clients>,
        peers: Arc<Peers>,
        tenure: Arc<Tenure>,
        bulletin: Arc<Bulletin>,
    ) -> Result<Arc<Cluster>, StoreError> {
        let host = peers.host.clone();
        let role = match config.bootstrap_role {
            BootstrapRole::Primary if !config.failover.is_automatic() => Role::Primary,
            _ => Role::Standby,
        };
        let bootstrap = RoleState::bootstrap(
            store.node(),
            Standing { role, epoch: Epoch(config.bootstrap_epoch) },
        );
        let disk = host.disk.clone();
        let root = store.root().to_owned();
        let load = move || match RoleState::load(&*disk, &root)? {
            Some(state) if state.node == bootstrap.node => Ok(state),
            _ => bootstrap.save(&*disk, &root).map(|()| bootstrap),
        };
        let mut state = host.blocking(load).await?;
        let cluster = Arc::new(Cluster {
            quorum: Quorum::new(config, &store, &peers),
            host,
            tenure,
            bulletin,
            config: config.clone(),
            peers,
            store,
            clients,
            current: Signal::new(CurrentRole { state: state.clone(), turn: 0 }),
            transition: Some(Vec::new()).into(),
            primary_tasks: Mutex::default(),
            intake: ().into(),
            operator: ().into(),
            contact: Mutex::default(),
            standby_met: tokio::sync::Notify::new(),
            suspicion: Signal::new(Suspicion::new(config.failover.timeout_ms.get())),
            elections_won: Mutex::default(),
            read_rounds: Signal::default(),
            read_requests: Signal::default(),
        });
        let has_voters = cluster.has_voters();
        if has_voters && state.standing.role == Role::Primary {
            // Its standbys may hold records that it had not synced, so it must not write in that epoch again.
            state.step_down();
            cluster.current.update(|current| current.state = state.clone());
        } else if !has_voters && state.standing.role != Role::Primary {
            cluster.quorum.acknowledge_recovered_log(&state);
        }
        if has_voters || config.failover.is_automatic() {
            cluster.take_part_in_elections().await;
        }
        {
            let _no_change_runs = cluster.transition.lock().await;
            cluster.enter_role(&state, true).await?;
        }
        Ok(cluster)
    }

    pub(super) async fn stop(&self) {
        let mut tasks = self.transition.lock().await;
        *tasks = None;
        self.primary_tasks.lock().clear();
        self.quorum.stop_leading();
        self.current.update(|current| current.turn += 1);
    }

    pub fn remotes(&self) -> &[Remote] {
        &self.config.standby_remotes
    }

    pub fn standing(&self) -> Standing {
        self.current.read(|current| current.state.standing)
    }

    /// How often members speak under automatic failover.
    fn election_heartbeat(&self) -> Duration {
        self.heartbeat_for(Some(self.config.failover.timeout_ms.get()))
    }

    /// How often each side of a primary's session speaks, if the primary has named `timeout` for it.
    fn heartbeat_for(&self, timeout: Option<Duration>) -> Duration {
        let usual = self.peers.heartbeat;
        timeout.map_or(usual, |timeout| usual.min(timeout / FailoverConfig::HEARTBEATS))
    }

    /// Lets `decide` change the role state, syncs the result, and then acts on it. If the role
    /// changes, every client but `spared` is disconnected. It cannot be cancelled halfway.
    async fn change<T: Send + 'static>(
        self: &Arc<Cluster>,
        spared: Option<ClientId>,
        decide: impl FnOnce(&mut RoleState) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        let cluster = self.clone();
        let change = async move {
            let running = cluster.transition.lock().await;
            running.as_ref().ok_or(Halt::Closed)?;
            cluster.store.history().check_failure()?;
            let old = cluster.current.get().state;
            let mut new = old.clone();
            let output = decide(&mut new);
            if new != old {
                new.assert_follows(&old);
                cluster.move_to(&old, new, spared).await?;
            }
            Ok(output)
        };
        self.host.uncancellable(change).await
    }

    async fn move_to(
        self: &Arc<Cluster>,
        old: &RoleState,
        new: RoleState,
        spared: Option<ClientId>,
    ) -> Result<(), StoreError> {
        if new.standing != old.standing {
            self.tenure.end();
        }
        if new.standing.role != Role::Primary {
            self.set_gate(closed_gate(&new));
        }
        let disk = self.host.disk.clone();
        let root = self.store.root().to_owned();
        let saved = new.clone();
        let save = move || saved.save(&*disk, &root);
        let log = self.store.history().log().clone();
        if let Err(error) =
            log.with_hang_detection(0, self.host.blocking_with_descriptors(save)).await
        {
            // The file may hold either state, so the node may act on neither.
            self.store.history().fail(&error);
            return Err(error.into());
        }
        if new.standing.role != old.standing.role {
            self.clients.evict(spared);
        }
        let taken_up =
            if new.standing == old.standing { Ok(()) } else { self.enter_role(&new, false).await };
        self.current.update(|current| {
            current.turn += u64::from((new.standing, new.promise) != (old.standing, old.promise));
            current.state = new;
        });
        taken_up
    }

    /// Starts to act in the role of `state`, which must already be on disk.
    async fn enter_role(
        self: &Arc<Cluster>,
        state: &RoleState,
        has_just_started: bool,
    ) -> Result<(), StoreError> {
        if let Some(reason) = &state.broken_because {
            tracing::error!("{reason}");
            // No quorum will form in this role, so stop holding back reads of records that are in doubt. The
            // operator has to see this node's data in order to choose a primary.
            self.store.history().end_doubt();
        }
        if state.standing.role != Role::Primary {
            announce_role(state.standing);
            self.stop_leading(closed_gate(state));
            return Ok(());
        }
        let cause = match state.mandate {
            Mandate::Election(cause) if !has_just_started => Some(cause),
            Mandate::Founding(_) if !state.seeded => Some(ElectionCause::NoPrimary),
            _ => None,
        };
        if let Some(cause) = cause {
            let epoch = state.standing.epoch.0;
            tracing::info!(target: "understudy::role", elected = true, epoch, %cause, "this server was elected");
        }
        announce_role(state.standing);
        self.contact.lock().in_step = None;
        self.suspicion.update(Suspicion::settle);
        let tasks = self.lead(state, has_just_started).await;
        // Open the gate even if `lead` failed. The log has then halted, and refuses writes with a more useful
        // error.
        self.set_gate(Gate::Open);
        let tasks = tasks?;
        self.tenure.begin();
        *self.primary_tasks.lock() = tasks;
        Ok(())
    }

    /// Ends all that a primary does, and refuses writes with `gate`. It needs no disk.
    fn stop_leading(&self, gate: Gate) {
        self.tenure.end();
        self.set_gate(gate);
        self.quorum.stop_leading();
        self.primary_tasks.lock().clear();
    }

    /// In a cluster of replicants the gate stays closed, whatever the role.
    fn set_gate(&self, gate: Gate) {
        if !self.store.is_follower() {
            self.store.set_gate(gate);
        }
    }

    async fn note_seeded(self: &Arc<Cluster>) -> Result<(), StoreError> {
        if self.current.read(|current| current.state.seeded) {
            return Ok(());
        }
        self.change(None, |state| state.seeded = true).await
    }

    /// Runs `work` with exclusive access to the log, for as long as this node honours `claim`.
    ///
    /// It cancels whatever ran under a claim before, and is itself cancelled by the next caller or the next
    /// change of promise. This is what makes a fence hold: once `work` starts, no earlier stream can take or
    /// acknowledge another record.
    async fn under_claim<T>(
        &self,
        claim: Claim,
        work: impl Future<Output = T>,
    ) -> Result<T, PeerError> {
        let turn = self.current.update(|current| {
            current.state.honours(claim).then(|| {
                current.turn += 1;
                current.turn
            })
        });
        self.exclusively(turn, work).await
    }

    /// Runs `work` under the `intake` lock, and cancels it when `turn` is no longer the current turn.
    async fn exclusively<T>(
        &self,
        turn: Option<u64>,
        work: impl Future<Output = T>,
    ) -> Result<T, PeerError> {
        let superseded = || self.current.wait_until(|current| Some(current.turn) != turn);
        let _alone = tokio::select! {
            biased;
            () = superseded() => return Err(PeerError::Superseded),
            alone = self.intake.lock() => alone,
        };
        tokio::select! {
            biased;
            () = superseded() => Err(PeerError::Superseded),
            output = work => Ok(output),
        }
    }

    /// Runs `work`. If this node is the primary in `standing`, the store's gate is set to `gate` meanwhile,
    /// and is opened afterwards if the node is still that primary.
    async fn with_gate<T>(
        &self,
        standing: Standing,
        gate: Gate,
        work: impl Future<Output = T>,
    ) -> T {
        let set = |gate| async move {
            let running = self.transition.lock().await;
            if running.is_some() && standing.role == Role::Primary && self.standing() == standing {
                self.set_gate(gate);
            }
        };
        set(gate).await;
        let output = work.await;
        set(Gate::Open).await;
        output
    }
}

fn announce_role(standing @ Standing { role, epoch }: Standing) {
    tracing::info!(target: "understudy::role", role = %role, epoch = epoch.0, "this server is {standing}");
}

fn closed_gate(state: &RoleState) -> Gate {
    let advice = match &state.broken_because {
        None => "write to the primary".to_owned(),
        Some(reason) => format!("{reason}; choose one primary at a higher epoch"),
    };
    Gate::Closed(format!("this server is {}; {advice}", state.standing).into())
}
