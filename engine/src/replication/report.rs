//! A node's account of itself, for `/metrics` and `understudy status`. Each way of replicating
//! adds its own links and figures.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Alone;
use super::backup_holds::BackupStatus;
use super::{Replication, Standing};
use crate::host::Host;
use crate::log::{Epoch, Generation, Level, NodeId, Position};
use crate::store::{Store, StoreError};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub node: NodeId,
    pub name: Option<String>,
    pub version: String,
    /// In a cluster with standbys.
    pub standing: Option<Standing>,
    /// The highest epoch that it has promised to a primary, or to one that wants to be.
    pub promised_epoch: Option<Epoch>,
    /// How many standbys its commits wait for.
    pub required_acks: usize,
    /// Why its commits do not wait for their quorum.
    #[serde(default)]
    pub alone: Option<Alone>,
    pub takes_writes: bool,
    /// Why it takes no writes, if its config says that it should.
    #[serde(default)]
    pub refusal: Option<String>,
    /// What it reads and writes.
    #[serde(default)]
    pub level: Level,
    /// That of its log.
    #[serde(default)]
    pub generation: Generation,
    /// It is a standby whose log came from a restore, and would begin a generation if it were promoted.
    #[serde(default)]
    pub is_restored: bool,
    /// The newest epoch of any record in its log.
    pub log_epoch: Option<Epoch>,
    /// How far its log is durable.
    pub position: Position,
    /// Why the node cannot do its job: a failed disk, or a broken config.
    pub error: Option<String>,
    /// A page that has failed its checksum. The node goes on with all that does not need it.
    pub damage: Option<String>,
    pub set_aside_histories: usize,
    pub links: Vec<LinkReport>,
    /// The backups that have run against it.
    #[serde(default)]
    pub backups: Vec<BackupStatus>,
    pub figures: Vec<Figure>,
}

/// One flow of data between this node and something else.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LinkReport {
    pub way: Way,
    pub direction: Direction,
    /// No two links of one way and direction share it.
    pub name: String,
    /// The other end's HTTP listener, as `host:port`, if it is a node and that is known.
    pub address: Option<String>,
    /// The age of the oldest thing that the receiving end lacks; `None` if that is not known.
    pub lag: Option<Duration>,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Way {
    Standby,
    Tree,
    CrossCluster,
    Mesh,
    Trigger,
}

impl Way {
    pub const ALL: &[Way] = &[Way::Standby, Way::Tree, Way::CrossCluster, Way::Mesh, Way::Trigger];
}

/// Where the other end is, as the data flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    Upstream,
    Downstream,
    Both,
    /// Nothing flows now: the other end is a member, and neither is known to be the primary.
    Idle,
}

/// A number for `/metrics`, which puts `understudy_` before its name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Figure {
    pub name: String,
    pub help: String,
    pub value: f64,
}

impl Report {
    /// A name that ends in `_total` is a counter's.
    pub fn figure(&mut self, name: &str, help: &str, value: u64) {
        self.figures.push(Figure { name: name.into(), help: help.into(), value: value as f64 });
    }
}

impl Replication {
    pub async fn report(&self) -> Report {
        let history = self.store.history();
        let mut report = Report {
            node: self.store.node(),
            name: self.peers.cluster_name.clone(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            standing: None,
            promised_epoch: None,
            required_acks: 0,
            log_epoch: history.log.lineage().rank().epoch,
            alone: None,
            is_restored: false,
            takes_writes: self.check_commits().is_ok(),
            refusal: self.refusal().map(|refusal| refusal.to_string()),
            level: Level::CURRENT,
            generation: history.log.lineage().generation(),
            position: history.log.durable(),
            error: history.check_failure().err().map(|halt| halt.to_string()),
            damage: history.damage(),
            set_aside_histories: self.store.set_aside().await.map_or(0, |all| all.len()),
            links: Vec::new(),
            backups: self.backups.status().await,
            figures: Vec::new(),
        };
        let (sealed_bytes, cap_bytes) = history.log.usage_bytes();
        report.figure("log_bytes", "The size of the log's sealed segments.", sealed_bytes);
        report.figure("log_max_bytes", "Past this, slow readers are cut loose.", cap_bytes);
        let cut_loose = report.backups.iter().filter(|backup| backup.is_cut_loose).count();
        report.figure(
            "backups_cut_loose",
            "Backups whose next run leaves a gap.",
            cut_loose as u64,
        );
        if let Some(cluster) = &self.cluster {
            cluster.report(&mut report).await;
        }
        if let Some(cross_cluster) = self.cross_cluster().filter(|_| self.leadership.leads()) {
            cross_cluster.report(&mut report).await;
        }
        self.mesh.iter().for_each(|mesh| mesh.report(&mut report));
        self.tree.report(&mut report).await;
        self.triggers.report(&mut report).await;
        report
    }

    fn refusal(&self) -> Option<StoreError> {
        let is_astray = self.cluster.is_none() && !self.leadership.leads();
        if is_astray { self.store.check_writable().err() } else { self.store.check_quorum().err() }
    }
}

/// The age of the first record after `held`; `None` if the log no longer has it.
pub(super) async fn lag_behind(host: &Host, store: &Store, held: Position) -> Option<Duration> {
    let lacking = store.history().log.reader(held).read().await.ok()?;
    Some(lacking.first().map_or(Duration::ZERO, |oldest| {
        // Zero is kept for a reader that lacks nothing, whatever the clock has done.
        let micros = host.wall_time().0.saturating_sub(oldest.time.0);
        Duration::from_micros(micros.max(1000) as u64)
    }))
}
