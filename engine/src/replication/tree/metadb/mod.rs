//! The metadb: the node, or standby pair, that knows the shape of the trees.
//!
//! All of its state is in ordinary tables, and each call is one transaction on them. So calls are serialized,
//! and hot standby is all that a pair needs to replicate them.

mod placement;
mod registry;
mod reverse;
mod tables;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use registry::TopologyRow;

use super::protocol::{
    Advice, Keepalive, MetadbAnswer, MetadbRequest, NodeName, NodeState, Profile, RankedParent,
    Registration,
};
use crate::config::TreeConfig;
use crate::host::Host;
use crate::log::Position;
use crate::marks::Mark;
use crate::replication::{AckError, Leadership};
use crate::store::{Interrupt, Scope, Store, StoreError};
use registry::{MetadbRows, Registry};

pub(crate) struct Metadb {
    host: Host,
    config: TreeConfig,
    store: Arc<Store>,
    leadership: Leadership,
    /// A `Scope` needs an interrupt, but nothing ever raises this one.
    interrupt: Interrupt,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum MetadbError {
    #[error("{0} has not registered")]
    Unknown(NodeName),
    #[error("{parent} is full, or is below {node}")]
    NoPlace { node: NodeName, parent: NodeName },
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Unacknowledged(#[from] AckError),
}

impl Metadb {
    pub(super) fn new(
        host: &Host,
        config: &TreeConfig,
        store: &Arc<Store>,
        leadership: &Leadership,
    ) -> Metadb {
        let host = host.clone();
        let config = config.clone();
        let store = store.clone();
        Metadb {
            host,
            config,
            store,
            leadership: leadership.clone(),
            interrupt: Interrupt::default(),
        }
    }

    /// Creates the metadb's tables that are missing. If that fails, calls fail until the next attempt.
    pub(super) async fn create_tables(&self) {
        let create = async {
            drop(self.store.create_database(tables::DATABASE).await?);
            let mut transaction = self.store.begin(tables::DATABASE).await?;
            tables::DEFINITIONS.iter().try_for_each(|sql| transaction.schema(self.scope(), sql))?;
            transaction.commit().await?.wait_durable().await
        };
        if let Err(error) = create.await {
            tracing::warn!("cannot create the metadb's tables: {error}");
        }
    }

    /// The task that creates the tables and marks silent nodes as hung, while this node leads.
    pub(super) async fn watch_for_hung_nodes(&self) {
        let watch = || async {
            let began = self.host.now();
            let threshold = self.config.hung_replicant_threshold.get();
            loop {
                self.store.wait_until_quorum().await;
                self.create_tables().await;
                self.host.sleep(self.config.hung_replicant_check_freq_sec.get()).await;
                // No node could report while the metadb had no leader, so give them a full threshold before
                // marking any.
                if self.host.now().since(began) < threshold {
                    continue;
                }
                for node in self.change(|registry| registry.mark_hung()).await.unwrap_or_default() {
                    Mark::ReplicantHung.hit();
                    tracing::warn!("{node} is hung: it has sent no keepalive for {threshold:?}");
                }
            }
        };
        loop {
            self.leadership.while_leading::<()>(watch()).await;
        }
    }

    /// Answers a node's request. `own` is the name of the node that this metadb runs on.
    pub(super) async fn answer(
        &self,
        own: &NodeName,
        question: MetadbRequest,
    ) -> Result<MetadbAnswer, MetadbError> {
        self.change(|registry| match question {
            MetadbRequest::Register(Registration { report, .. }) if registry.waits(&report) => {
                MetadbAnswer::Wait
            }
            MetadbRequest::Register(registration) => {
                MetadbAnswer::Candidates(registry.register(&registration))
            }
            MetadbRequest::Consult { report, is_keepalive } => {
                // A metadb is listed in its own tables only if it is somebody's source too.
                let is_listed = report.node.name != own.name
                    || report.profile.source.is_some()
                    || registry.is_replicated(&own.name);
                MetadbAnswer::Advice(Advice {
                    keeps_parent: !(is_keepalive && is_listed) || registry.keep_alive(&report),
                    waits: registry.waits(&report),
                    fanout: registry.fanout(&report.node, &report.profile),
                    floor: registry.floor(&report.node, &report.profile),
                    targets: registry.targets(&report),
                })
            }
        })
        .await
    }

    /// Registers a replicant that an operator describes.
    pub async fn register(
        &self,
        node: NodeName,
        position: Position,
        source: String,
        source_hosts: &str,
    ) -> Result<Vec<RankedParent>, MetadbError> {
        let profile = Profile { source: Some(source), position, ..Profile::default() };
        let registration = Registration {
            report: Keepalive { profile, ..Keepalive::of(node) },
            source_hosts: self
                .config
                .expand(source_hosts)
                .iter()
                .map(ToString::to_string)
                .collect(),
            avoid: Vec::new(),
            needs_snapshot: false,
        };
        self.change(|registry| registry.register(&registration)).await
    }

    /// Confirms that a registered node replicates from `parent`.
    pub async fn confirm(&self, node: NodeName, parent: NodeName) -> Result<(), MetadbError> {
        let confirm = |registry: &mut Registry| {
            let known =
                registry.last_report(&node).ok_or_else(|| MetadbError::Unknown(node.clone()))?;
            let report =
                Keepalive { state: NodeState::Active, parent: Some(parent.clone()), ..known };
            registry.keep_alive(&report).then_some(()).ok_or(MetadbError::NoPlace { node, parent })
        };
        self.change(confirm).await?
    }

    /// Records a node's position. A node that has not registered is assumed to be a source.
    pub async fn keep_alive(
        &self,
        node: NodeName,
        position: Position,
        first_position: Option<Position>,
    ) -> Result<(), MetadbError> {
        self.change(|registry| {
            let mut report = registry.last_report(&node).unwrap_or_else(|| Keepalive::of(node));
            report.profile.position = position;
            report.profile.first_position = first_position.unwrap_or(report.profile.first_position);
            registry.keep_alive(&report);
        })
        .await
    }

    /// Sets the state of the nodes called `name` on `hosts`, and returns how many there are.
    pub async fn reset(
        &self,
        name: &str,
        hosts: &str,
        state: NodeState,
    ) -> Result<u64, MetadbError> {
        self.change(|registry| registry.reset(name, hosts, state)).await
    }

    /// Overrides the fanout for `name`. `None` removes the override, so that the configs apply again.
    pub async fn set_fanout(&self, name: String, fanout: Option<u32>) -> Result<(), MetadbError> {
        self.change(|registry| match fanout {
            Some(fanout) => drop(registry.contents.fanouts.insert(name, fanout)),
            None => drop(registry.contents.fanouts.remove(&name)),
        })
        .await
    }

    pub async fn fanout_overrides(&self) -> Result<Vec<(String, u32)>, MetadbError> {
        self.read(|registry| registry.overrides().into_iter().collect()).await
    }

    pub(super) async fn count_hung(&self) -> Result<u64, MetadbError> {
        let count = |registry: &Registry| {
            registry.contents.nodes.values().filter(|entry| registry.is_hung(entry)).count() as u64
        };
        self.read(count).await
    }

    pub async fn topology(&self) -> Result<Vec<TopologyRow>, MetadbError> {
        self.read(|registry| registry.topology()).await
    }

    /// The replicants that `source` should dial.
    pub async fn targets(&self, source: NodeName) -> Result<Vec<NodeName>, MetadbError> {
        self.read(|registry| registry.targets(&Keepalive::of(source))).await
    }

    pub async fn waits(&self, node: NodeName) -> Result<bool, MetadbError> {
        self.read(|registry| registry.waits(&Keepalive::of(node))).await
    }

    async fn read<T>(&self, look: impl FnOnce(&Registry) -> T) -> Result<T, MetadbError> {
        let view = self.store.view().await;
        let contents = view.read(Some(tables::DATABASE), self.scope(), tables::load)?;
        Ok(look(&self.registry(contents)))
    }

    /// Runs `change` in one transaction on the tables. It works only on the member that leads, and returns
    /// once the commit is acknowledged, so that the result survives a failover.
    async fn change<T>(&self, change: impl FnOnce(&mut Registry) -> T) -> Result<T, MetadbError> {
        let mut transaction = self.store.begin(tables::DATABASE).await?;
        let output = transaction.statement(self.scope(), |sqlite| {
            let before = tables::load(sqlite)?;
            let mut registry = self.registry(before.clone());
            let output = change(&mut registry);
            tables::save(sqlite, &before, &registry.contents).map(|()| output)
        })?;
        self.leadership.acknowledge(transaction.commit().await?).await?;
        Ok(output)
    }

    fn registry(&self, contents: MetadbRows) -> Registry<'_> {
        Registry { config: &self.config, now: self.host.wall_time(), contents }
    }

    fn scope(&self) -> Scope<'_> {
        Scope { attached: &[], interrupt: &self.interrupt }
    }
}

impl Keepalive {
    /// A report for an active source about which nothing more is known.
    fn of(node: NodeName) -> Keepalive {
        Keepalive {
            node,
            groups: Default::default(),
            state: NodeState::Active,
            parent: Default::default(),
            profile: Default::default(),
        }
    }
}
