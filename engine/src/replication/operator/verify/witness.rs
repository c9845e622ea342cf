//! A node's part in a comparison.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use xxhash_rust::xxh3::Xxh3;

use crate::accounts;
use crate::host::Task;
use crate::log::{Position, Tip};
use crate::replication::operator::ONLY_READS;
use crate::replication::operator::Outcome;
use crate::replication::peer::Rights;
use crate::replication::{Replication, cross_cluster, mesh};
use crate::store::{DatabaseDigest, StoreError, TableFilter, View, Watch};

/// Whatever becomes of the command, clients wait no longer than this.
const HOLD_MAX: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// In the order that they come.
#[derive(Serialize, Deserialize)]
pub(in crate::replication::operator) enum Step {
    /// Keep the state as it will be at the landmark with this nonce.
    Watch { nonce: u64 },
    /// Answered by the node's [`Intake`].
    Intake,
    /// Hold back writes to these databases, and in a mesh all of this node's own. Answered by the
    /// [`Intake`] that another node needs in order to have the same.
    Hold { databases: BTreeSet<String> },
    /// Answered by whether the node has come that far in time.
    CatchUp { goal: Intake, patience: Duration },
    /// Answered by whether this node writes records of its own.
    LogLandmark { nonce: u64 },
    /// Let writes go on. Answered by the [`Contents`] at the landmark, if that comes in time.
    Digest { patience: Duration },
}

/// How much a node has of other logs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::replication::operator) struct Intake {
    /// For each database from another cluster, a position in the master's log.
    pub copies: BTreeMap<String, Position>,
    /// For each origin in a mesh, its watermark.
    pub origins: BTreeMap<String, u64>,
}

impl Intake {
    fn at(view: &View) -> Intake {
        let applied = |name: &str| Some((name.to_owned(), cross_cluster::applied(view, name)?));
        let copies = view.databases().filter_map(applied).collect();
        Intake { copies, origins: mesh::watermarks(view.settings()) }
    }

    fn covers(&self, goal: &Intake) -> bool {
        goal.copies.iter().all(|(name, position)| self.copies.get(name) >= Some(position))
            && goal.origins.iter().all(|(name, sequence)| self.origins.get(name) >= Some(sequence))
    }
}

/// What a node held at a landmark.
#[derive(Serialize, Deserialize)]
pub(in crate::replication::operator) struct Contents {
    pub landmark: Tip,
    pub intake: Intake,
    pub databases: BTreeMap<String, DatabaseDigest>,
    /// A full sync or a long delete of points was under way.
    pub is_merging: bool,
    pub accounts: u128,
    /// The tables that a filtered replicant keeps empty.
    pub filter: TableFilter,
}

/// Each step's answer, which the other end knows the type of.
#[derive(Serialize)]
#[serde(untagged)]
pub(in crate::replication::operator) enum Answer {
    Done,
    Whether(bool),
    Intake(Intake),
    Contents(Box<Contents>),
}

/// What a node keeps from one step to the next.
#[derive(Default)]
pub(in crate::replication::operator) struct Examination {
    watch: Option<Watch>,
    /// The task that holds writes back, and a channel that closes when it has let go.
    hold: Option<(Task, oneshot::Sender<()>)>,
}

impl Examination {
    pub async fn take(
        &mut self,
        node: &Replication,
        step: Step,
        rights: Rights,
    ) -> Outcome<Answer> {
        let (host, store) = (&node.peers.host, &node.store);
        // On a copy neither does anything, and a copy may have no secret but the follower's.
        let writes = match &step {
            Step::Hold { databases } => !databases.is_empty() || node.mesh.is_some(),
            Step::LogLandmark { .. } => true,
            _ => false,
        };
        if writes && rights < Rights::Member {
            return match (step, store.check_writable()) {
                (Step::LogLandmark { .. }, Err(StoreError::ReadOnly(_))) => {
                    Ok(Answer::Whether(false))
                }
                _ => Err(ONLY_READS.into()),
            };
        }
        Ok(match step {
            Step::Watch { nonce } => {
                self.watch = Some(store.history().watch_for_landmark(nonce));
                Answer::Done
            }
            Step::Intake => Answer::Intake(Intake::at(&store.view().await)),
            Step::Hold { databases } => Answer::Intake(self.hold(node, databases).await?),
            Step::CatchUp { goal, patience } => {
                let caught_up = async {
                    while !Intake::at(&store.view().await).covers(&goal) {
                        host.sleep(POLL_INTERVAL).await;
                    }
                };
                Answer::Whether(host.timeout(patience, caught_up).await.is_some())
            }
            Step::LogLandmark { nonce } => match store.history().log_landmark(nonce) {
                Err(StoreError::ReadOnly(_)) => Answer::Whether(false),
                logged => Answer::Whether(logged.map(|_| true)?),
            },
            Step::Digest { patience } => {
                if self.hold.take().is_some_and(|(_, holding)| holding.is_closed()) {
                    return Err(format!(
                        "it held its writes back for {HOLD_MAX:?}, and then had to go on"
                    )
                    .into());
                }
                let watch = self.watch.take().ok_or("no landmark is being watched for")?;
                let late = || format!("it has not applied the log that far within {patience:?}");
                let (landmark, view) =
                    host.timeout(patience, watch.reached()).await.ok_or_else(late)??;
                Answer::Contents(Box::new(contents(node, landmark, &view).await?))
            }
        })
    }

    async fn hold(&mut self, node: &Replication, databases: BTreeSet<String>) -> Outcome<Intake> {
        let (host, history) = (&node.peers.host, node.store.history());
        if databases.is_empty() && node.mesh.is_none() {
            return Ok(Intake::default());
        }
        let hold = async {
            let own_writes = match &node.mesh {
                Some(mesh) => Some(mesh.hold_own_writes().await),
                None => None,
            };
            (own_writes, history.hold_writes(&databases).await)
        };
        let held = host.timeout(super::CATCH_UP_MAX, hold).await;
        let held = held.ok_or("a client keeps a write lock; try again")?;
        let ((holding, until_dropped), timer) = (oneshot::channel(), host.sleep(HOLD_MAX));
        let keep = async move {
            timer.await;
            drop((until_dropped, held));
        };
        self.hold = Some((host.spawn(keep), holding));

        // A receiver hears of a position only once some record other than its own report is there.
        let latest = history.log_landmark(0)?;
        let last_change = |name: String| latest.last_change(&name).map(|position| (name, position));
        let copies = databases.into_iter().filter_map(last_change).collect();
        Ok(Intake { copies, origins: mesh::watermarks(latest.settings()) })
    }
}

async fn contents(node: &Replication, landmark: Tip, view: &View) -> Outcome<Contents> {
    let mut accounts = Xxh3::new();
    for (key, value) in view.settings().iter().filter(|it| it.0.starts_with(accounts::KEY_PREFIX)) {
        accounts.update(format!("{key}\n{value}\n").as_bytes());
    }
    let (databases, accounts) = (view.digest(&node.peers.host).await?, accounts.digest128());
    Ok(Contents {
        landmark,
        intake: Intake::at(view),
        databases,
        is_merging: mesh::is_merging(view),
        accounts,
        filter: node.store.history().filter.clone(),
    })
}
