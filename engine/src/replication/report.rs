//! The status that a node reports for `/metrics` and `understudy status`. Each way of replicating adds its
//! own links and metrics.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::backup_holds::BackupStatus;
use super::{Alone, ElectionCause, LastElection, Replication, Role, Standing};
use crate::config::{AckMode, CrossClusterMode, FailoverMode, MinAcks};
use crate::host::{Host, Timestamp};
use crate::log::{Epoch, Generation, HealthError, Level, NodeId, Position};
use crate::store::{SetAsideKind, Store, StoreError};
use crate::tls::Identity;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NodeReport {
    pub node: NodeId,
    /// When the node's process started. Two reports with the same node id and different start times come from
    /// copies of one data directory.
    #[serde(default)]
    pub started: Option<Timestamp>,
    pub name: Option<String>,
    /// On a standby, what its primary calls it. In a pair, no other node that answers may know that.
    #[serde(default)]
    pub member_name: Option<String>,
    pub version: String,
    /// The node's role and epoch, if it is in a cluster with standbys.
    pub standing: Option<Standing>,
    /// The highest epoch that the node has promised to a primary, or to a member that is being promoted.
    pub promised_epoch: Option<Epoch>,
    /// Whether the node is carrying out an operator's call to change its role.
    #[serde(default)]
    pub is_changing_role: bool,
    #[serde(default)]
    pub policy: Option<PolicyReport>,
    /// `None` if neither the node's config nor its log has automatic failover.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failover: Option<FailoverReport>,
    /// How many standbys the node's commits wait for.
    pub required_acks: usize,
    /// Why the node is going on alone, if it is.
    #[serde(default)]
    pub alone: Option<Alone>,
    pub takes_writes: bool,
    /// Why the node takes no writes, although its config says that it should.
    #[serde(default)]
    pub refusal: Option<String>,
    /// The format level that the node reads and writes.
    #[serde(default)]
    pub level: Level,
    /// The generation of the node's log.
    #[serde(default)]
    pub generation: Generation,
    /// Whether the node is a standby whose log came from a restore. Promoting it would begin a new
    /// generation.
    #[serde(default)]
    pub is_restored: bool,
    /// The newest epoch of any record in its log.
    pub log_epoch: Option<Epoch>,
    /// How far its log is durable.
    pub position: Position,
    /// Why the node cannot do its job: a disk that has failed or hangs, or a broken config.
    pub error: Option<String>,
    /// Describes a page that has failed its checksum. The node goes on serving whatever does not need that
    /// page.
    pub damage: Option<String>,
    /// How many histories the node has set aside whole. A tail needs no attention, and is not counted.
    pub set_aside_histories: usize,
    pub links: Vec<LinkReport>,
    /// The backups that have run against this node.
    #[serde(default)]
    pub backups: Vec<BackupStatus>,
    #[serde(default)]
    pub certificates: Vec<CertificateReport>,
    /// The addresses of the replicants that its cluster's primary was last known to feed.
    #[serde(default)]
    pub replicants: Vec<String>,
    #[serde(default)]
    pub cross_cluster_mode: Option<CrossClusterMode>,
    pub figures: Vec<Metric>,
}

/// The acknowledgement policy, as the log of a cluster with standbys records it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct PolicyReport {
    pub mode: AckMode,
    pub min_acks: MinAcks,
    /// If this is not zero, a commit succeeds after this long even if no standby has it.
    pub ack_all_timeout: Duration,
    /// How many standbys the policy guarantees to hold each commit, unless the primary is going on alone.
    pub acks: usize,
    /// How many standbys the node's config asks for.
    pub configured_acks: usize,
}

impl PolicyReport {
    pub fn is_weakened(&self) -> bool {
        self.acks < self.configured_acks
    }
}

impl fmt::Display for PolicyReport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.mode, self.ack_all_timeout.as_secs()) {
            (AckMode::Async, 0) => formatter.write_str("async"),
            (AckMode::SyncQuorum, 0) => {
                write!(formatter, "sync_quorum, min_acks {}", self.min_acks)
            }
            (_, seconds) => write!(formatter, "async after cluster_ack_all_timeout_secs {seconds}"),
        }
    }
}

/// A member's part in automatic failover.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FailoverReport {
    pub configured: FailoverMode,
    pub priority: u32,
    /// The voters that the node's log names. With none, failover is manual.
    pub voters: Vec<NodeId>,
    /// On the primary, how many more voters can be lost before writes stop.
    pub spare_voters: Option<usize>,
    pub last_election: Option<LastElection>,
    /// The elections that this process has won.
    pub elections_won: BTreeMap<ElectionCause, u64>,
}

impl FailoverReport {
    /// The mode that is in force.
    pub fn mode(&self) -> FailoverMode {
        if self.voters.is_empty() { FailoverMode::Manual } else { FailoverMode::Automatic }
    }
}

/// The certificate that a listener shows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CertificateReport {
    pub listener: String,
    pub expires: Option<Timestamp>,
    /// Why the certificate's files cannot be used, or a message that it has expired.
    pub error: Option<String>,
}

/// One flow of data between this node and something else.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LinkReport {
    pub way: Way,
    pub direction: Direction,
    /// Unique among the links that have the same way and direction.
    pub name: String,
    /// The other end's HTTP listener, as `host:port`, if it is a node and that is known.
    pub address: Option<String>,
    /// The age of the oldest data that the receiving end lacks; `None` if that is not known.
    pub lag: Option<Duration>,
    pub error: Option<String>,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Way {
    Standby,
    Tree,
    CrossCluster,
    Mesh,
    Trigger,
}

/// Where the other end of a link is, relative to the flow of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Direction {
    Upstream,
    Downstream,
    Both,
    /// Nothing flows now: the other end is a member, and neither is known to be the primary.
    Idle,
}

/// A number for `/metrics`, which puts `understudy_` before its name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Metric {
    pub name: String,
    pub help: String,
    pub value: f64,
}

impl NodeReport {
    /// The node's part in automatic failover, if that is in force.
    pub fn automatic(&self) -> Option<&FailoverReport> {
        self.failover.as_ref().filter(|failover| failover.mode() == FailoverMode::Automatic)
    }

    /// Whether automatic failover is in force, and the node may not lead under it.
    pub fn is_ineligible(&self) -> bool {
        self.automatic().is_some_and(|it| it.priority == 0 || !it.voters.contains(&self.node))
    }

    /// Adds a metric. A name that ends in `_total` makes it a counter.
    pub fn add_metric(&mut self, name: &str, help: &str, value: u64) {
        self.figures.push(Metric { name: name.into(), help: help.into(), value: value as f64 });
    }
}

impl Replication {
    pub async fn report(&self) -> NodeReport {
        let history = self.store.history();
        let mut report = NodeReport {
            node: self.store.node(),
            started: Some(self.peers.started),
            name: self.peers.cluster_name.clone(),
            member_name: None,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            standing: None,
            promised_epoch: None,
            is_changing_role: false,
            policy: None,
            failover: None,
            required_acks: 0,
            log_epoch: history.log().lineage().rank().epoch,
            alone: None,
            is_restored: false,
            takes_writes: self.check_commits().is_ok() && !history.log().is_hung(),
            refusal: self.refusal().map(|refusal| refusal.to_string()),
            level: Level::CURRENT,
            generation: history.log().lineage().generation(),
            position: history.log().durable(),
            error: history.log().check_health().err().map(|error| error.to_string()),
            damage: history.damage(),
            set_aside_histories: self.store.set_aside().await.map_or(0, |all| {
                all.iter().filter(|history| history.kind == SetAsideKind::Whole).count()
            }),
            links: Vec::new(),
            backups: history.log().unless_hung(self.backups.status()).await.unwrap_or_default(),
            certificates: self.certificates(),
            replicants: self.tree.known_replicants(),
            cross_cluster_mode: self.cross_cluster().map(|way| way.mode()),
            figures: Vec::new(),
        };
        let (sealed_bytes, cap_bytes) = history.log().usage_bytes();
        report.add_metric("log_bytes", "The size of the log's sealed segments.", sealed_bytes);
        report.add_metric("log_max_bytes", "Past this, slow readers are cut loose.", cap_bytes);
        let cut_loose = report.backups.iter().filter(|backup| backup.is_cut_loose).count();
        report.add_metric(
            "backups_cut_loose",
            "Backups whose next run leaves a gap.",
            cut_loose as u64,
        );
        if let Some(cluster) = &self.cluster {
            cluster.report(&mut report).await;
        }
        let other_ways = async {
            if let Some(cross_cluster) = self.cross_cluster().filter(|_| self.leadership.leads()) {
                cross_cluster.report(&mut report).await;
            }
            self.mesh.iter().for_each(|mesh| mesh.report(&mut report));
            self.tree.report(&mut report).await;
            self.triggers.report(&mut report).await;
        };
        history.log().unless_hung(other_ways).await;
        if history.log().is_hung() {
            report.error.get_or_insert(HealthError::Hung.to_string());
            report.takes_writes = false;
        }
        report
    }

    /// How far the data that clients read here may lag behind the node that writes it. An error says why
    /// clients should not read from this node at all.
    pub async fn read_lag(&self) -> Result<Duration, String> {
        let history = self.store.history();
        history.log().check_health().map_err(|error| error.to_string())?;
        let standing = self.cluster.as_ref().map(|cluster| cluster.standing());
        if let Some(broken) = standing.filter(|it| it.role == Role::DetectedBrokenConfig) {
            return Err(format!("this server is {broken}"));
        }
        let across = match self.cross_cluster().and_then(|way| way.receiver()) {
            Some(receiver) if self.leadership.leads() => receiver.staleness(),
            _ => Some(Duration::ZERO),
        };
        // Records that were applied together are shown together. So an acknowledged record stays hidden
        // for as long as a later one of its batch waits for a quorum.
        let shown = history.shown().position();
        let held = if shown < history.log().settled() { shown } else { history.applied() };
        let unapplied = match self.store.check_writable() {
            Ok(()) => Some(Duration::ZERO),
            Err(_) => lag_behind(&self.peers.host, &self.store, held).await,
        };
        let lags = [history.staleness(), unapplied, across].into_iter().collect::<Option<Vec<_>>>();
        let lag = lags.into_iter().flatten().max();
        lag.ok_or_else(|| "this server has not caught up since it started".to_owned())
    }

    fn certificates(&self) -> Vec<CertificateReport> {
        let describe = |(listener, identity): &(&str, Arc<Identity>)| {
            let expires = identity.expiry();
            let expired = expires.filter(|time| *time < self.peers.host.wall_time());
            let expired =
                expired.map(|time| format!("the {listener} certificate expired at {time} UTC"));
            let error = identity.renewal_error().or(expired);
            CertificateReport { listener: listener.to_string(), expires, error }
        };
        self.peers.trust.certificates.iter().map(describe).collect()
    }

    fn refusal(&self) -> Option<StoreError> {
        let is_astray = self.cluster.is_none() && !self.leadership.leads();
        if is_astray { self.store.check_writable().err() } else { self.store.check_quorum().err() }
    }
}

/// The age of the first record after `held`; `None` if the log no longer has it, or cannot be written.
pub(super) async fn lag_behind(host: &Host, store: &Store, held: Position) -> Option<Duration> {
    let log = Some(store.history().log().clone()).filter(|log| !log.is_hung())?;
    let lacking = log.unless_hung(log.reader(held).read()).await?.ok()?;
    // On a copy, records that have arrived but are not yet synced count as lacking too, because the source's
    // readers can already see them.
    let unsynced = log.first_unsynced().filter(|_| store.check_writable().is_err());
    Some(lacking.first().or(unsynced.as_ref()).map_or(Duration::ZERO, |oldest| {
        // A lag of zero means that nothing is lacking, so report at least 1 ms even if the clock has gone
        // back.
        let micros = host.wall_time().0.saturating_sub(oldest.time.0);
        Duration::from_micros(micros.max(1000) as u64)
    }))
}
