//! A node's part in a comparison.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use xxhash_rust::xxh3::Xxh3;

use crate::accounts;
use crate::admin::protocol::{CopyProgress, VerifyStep};
use crate::admin::{ONLY_READS, RequestResult};
use crate::host::Task;
use crate::log::Tip;
use crate::replication::peer::Rights;
use crate::replication::{Replication, cross_cluster, mesh};
use crate::store::{BarrierWatch, DatabaseDigest, Store, StoreError, TableFilter, View};

/// The longest that clients' writes are held back, even if the command hangs.
const HOLD_MAX: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

impl CopyProgress {
    fn at(view: &View) -> CopyProgress {
        let applied = |name: &str| Some((name.to_owned(), cross_cluster::applied(view, name)?));
        let copies = view.databases().filter_map(applied).collect();
        CopyProgress { copies, origins: mesh::watermarks(view.settings()) }
    }

    fn covers(&self, goal: &CopyProgress) -> bool {
        goal.copies.iter().all(|(name, position)| self.copies.get(name) >= Some(position))
            && goal.origins.iter().all(|(name, sequence)| self.origins.get(name) >= Some(sequence))
    }
}

/// What a node held at a barrier.
#[derive(Serialize, Deserialize)]
pub(in crate::admin) struct NodeContents {
    pub landmark: Tip,
    pub intake: CopyProgress,
    pub databases: BTreeMap<String, DatabaseDigest>,
    /// Whether a full sync or a long delete of points was under way.
    pub is_merging: bool,
    pub accounts: u128,
    /// The tables that a filtered replicant keeps empty.
    pub filter: TableFilter,
}

/// The answer to a step. It is untagged, because the command knows which type each step returns.
#[derive(Serialize)]
#[serde(untagged)]
pub(in crate::admin) enum StepAnswer {
    Done,
    Whether(bool),
    Intake(CopyProgress),
    Contents(Box<NodeContents>),
}

/// What a node keeps from one step to the next.
#[derive(Default)]
pub(in crate::admin) struct VerifySession {
    watch: Option<BarrierWatch>,
    /// The task that holds writes back, and a channel that closes when that task has released them.
    hold: Option<(Task, oneshot::Sender<()>)>,
}

impl VerifySession {
    pub async fn take(
        &mut self,
        store: &Store,
        node: &Replication,
        step: VerifyStep,
        rights: Rights,
    ) -> RequestResult<StepAnswer> {
        let host = &node.peers.host;
        // Holding writes and logging a barrier need member rights. On a copy neither step does anything, and
        // a copy may have only the follower secret, so there they are answered without those rights.
        let writes = match &step {
            VerifyStep::Hold { databases } => !databases.is_empty() || node.mesh().is_some(),
            VerifyStep::LogLandmark { .. } => true,
            _ => false,
        };
        if writes && rights < Rights::Member {
            return match (step, store.check_writable()) {
                (VerifyStep::LogLandmark { .. }, Err(StoreError::ReadOnly(_))) => {
                    Ok(StepAnswer::Whether(false))
                }
                _ => Err(ONLY_READS.into()),
            };
        }
        Ok(match step {
            VerifyStep::Watch { nonce } => {
                self.watch = Some(store.history().watch_for_barrier(nonce));
                StepAnswer::Done
            }
            VerifyStep::Intake => StepAnswer::Intake(CopyProgress::at(&store.view().await)),
            VerifyStep::Hold { databases } => {
                StepAnswer::Intake(self.hold(store, node, databases).await?)
            }
            VerifyStep::CatchUp { goal, patience } => {
                let caught_up = async {
                    while !CopyProgress::at(&store.view().await).covers(&goal) {
                        host.sleep(POLL_INTERVAL).await;
                    }
                };
                StepAnswer::Whether(host.timeout(patience, caught_up).await.is_some())
            }
            VerifyStep::LogLandmark { nonce } => match store.history().log_barrier(nonce) {
                Err(StoreError::ReadOnly(_)) => StepAnswer::Whether(false),
                logged => StepAnswer::Whether(logged.map(|_| true)?),
            },
            VerifyStep::Digest { patience } => {
                if self.hold.take().is_some_and(|(_, holding)| holding.is_closed()) {
                    return Err(format!(
                        "it held its writes back for {HOLD_MAX:?}, and then had to go on"
                    )
                    .into());
                }
                let watch = self.watch.take().ok_or("no comparison has been started")?;
                let late = || format!("it has not applied the log that far within {patience:?}");
                let (landmark, view) =
                    host.timeout(patience, watch.reached()).await.ok_or_else(late)??;
                StepAnswer::Contents(Box::new(contents(store, node, landmark, &view).await?))
            }
        })
    }

    async fn hold(
        &mut self,
        store: &Store,
        node: &Replication,
        databases: BTreeSet<String>,
    ) -> RequestResult<CopyProgress> {
        let host = &node.peers.host;
        let history = store.history();
        if databases.is_empty() && node.mesh().is_none() {
            return Ok(CopyProgress::default());
        }
        let hold = async {
            let own_writes = match node.mesh() {
                Some(mesh) => Some(mesh.hold_own_writes().await),
                None => None,
            };
            (own_writes, history.hold_writes(&databases).await)
        };
        let held = host.timeout(super::CATCH_UP_MAX, hold).await;
        let held = held.ok_or("a client keeps a write lock; try again")?;
        let (holding, until_dropped) = oneshot::channel();
        let timer = host.sleep(HOLD_MAX);
        let keep = async move {
            timer.await;
            drop((until_dropped, held));
        };
        self.hold = Some((host.spawn(keep), holding));

        // Log a record, because the master tells a receiver of a new position only after a record that is not
        // a receiver's report.
        let latest = history.log_barrier(0)?;
        let last_change = |name: String| latest.last_change(&name).map(|position| (name, position));
        let copies = databases.into_iter().filter_map(last_change).collect();
        Ok(CopyProgress { copies, origins: mesh::watermarks(latest.settings()) })
    }
}

async fn contents(
    store: &Store,
    node: &Replication,
    landmark: Tip,
    view: &View,
) -> RequestResult<NodeContents> {
    let mut accounts = Xxh3::new();
    for (key, value) in view.settings().iter().filter(|it| it.0.starts_with(accounts::KEY_PREFIX)) {
        accounts.update(format!("{key}\n{value}\n").as_bytes());
    }
    let databases = view.digest(&node.peers.host).await?;
    let accounts = accounts.digest128();
    Ok(NodeContents {
        landmark,
        intake: CopyProgress::at(view),
        databases,
        is_merging: mesh::is_merging(view),
        accounts,
        filter: store.history().filter.clone(),
    })
}
