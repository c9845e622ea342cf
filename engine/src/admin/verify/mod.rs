//! `understudy verify`, which compares the contents of nodes while writes go on.
//!
//! Every node is told to watch for a *barrier*, a record with a nonce, and then each node that takes writes
//! logs that barrier. All copies of one log thus keep a view of their state at the same position, and can
//! hash it while writes continue.
//!
//! Mesh peers, and a master and its receivers, have separate logs, so under a steady load they would never
//! hold the same writes. Their clients' writes are therefore paused briefly, until the others have caught up
//! and all have logged the barrier.

mod compare;
mod node;

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use futures_util::future::join_all;
use strum::VariantArray;

pub use compare::{Finding, Verdict};
pub(super) use node::VerifySession;

use super::console::NodeSession;
use super::protocol::{CopyProgress, VerifyStep};
use super::{CommandError, Console, FoundNode, OperatorError, OperatorRequest, Survey};
use crate::config::Config;
use crate::host::{Address, Host};
use crate::replication::{Direction, Role, Way};
use compare::ComparedNode;

/// Compares the contents of nodes.
#[derive(Clone, Debug)]
pub struct Verify {
    /// The HTTP listeners from which it finds the other nodes.
    pub starts: Vec<Address>,
    /// How long a copy may take to reach the position at which it is compared.
    pub patience: Duration,
}

impl Verify {
    /// Runs the comparison, with the secrets and certificates of `config`.
    pub fn run<'a>(
        &'a self,
        host: &'a Host,
        config: &'a Config,
    ) -> LocalBoxFuture<'a, Result<Verdict, CommandError>> {
        Box::pin(async move {
            let console = Console::new(host, config)?;
            let survey = console.survey(&self.starts, Way::VARIANTS).await?;
            Ok(console.verify(&survey, self.patience).await?)
        })
    }
}

/// The longest that writes are paused for a receiver or a mesh peer to catch up.
const CATCH_UP_MAX: Duration = Duration::from_secs(2);

/// A node under examination.
struct VerifiedNode<'a> {
    node: &'a FoundNode,
    session: NodeSession,
    /// If the node is a receiver, the index of its master in the survey.
    master: Option<usize>,
    is_in_mesh: bool,
}

impl VerifiedNode<'_> {
    async fn ask<T: serde::de::DeserializeOwned>(
        &mut self,
        step: VerifyStep,
    ) -> Result<T, OperatorError> {
        self.session.ask(&OperatorRequest::Verify(step)).await
    }
}

impl Console {
    /// Compares each node of `survey` with its source. A copy has `patience` to catch up.
    pub async fn verify(
        &self,
        survey: &Survey,
        patience: Duration,
    ) -> Result<Verdict, OperatorError> {
        let nonce = self.host().random_u64();
        let mut subjects = all(survey.nodes.iter().map(async |node| {
            let session = self.open(&node.address).await?;
            let is_in_mesh = node.links_of(Way::Mesh).next().is_some();
            let mut subject =
                VerifiedNode { node, session, master: master_of(node, survey), is_in_mesh };
            subject.ask::<()>(VerifyStep::Watch { nonce }).await.map(|()| subject)
        }))
        .await?;

        let are_level = level(&mut subjects).await?;
        let writers: Vec<bool> =
            all(subjects.iter_mut().map(|it| it.ask(VerifyStep::LogLandmark { nonce }))).await?;
        if !writers.contains(&true) {
            let reason =
                "no node that answers takes writes, so none can choose a position to compare at";
            return Err(OperatorError::Impossible(reason.to_owned()));
        }
        let answers =
            join_all(subjects.iter_mut().map(|it| it.ask(VerifyStep::Digest { patience }))).await;

        let mut verdict = Verdict::default();
        let mut links = survey.nodes.iter().flat_map(|node| node.links_of(Way::CrossCluster));
        verdict.has_unknown_receivers = links.any(|link| link.direction == Direction::Downstream);
        survey.silent().for_each(|(_, error)| verdict.leave_out(error));
        let mut compared_nodes = Vec::new();
        for (index, (subject, answer)) in subjects.iter().zip(answers).enumerate() {
            let VerifiedNode { node, master, is_in_mesh, .. } = *subject;
            let master = master.map(|master| subjects[master].node.report.node);
            let writes = writers[index];
            let is_level = are_level[index];
            match answer {
                Ok(contents) => compared_nodes.push(ComparedNode {
                    node,
                    writes,
                    master,
                    is_in_mesh,
                    is_level,
                    contents,
                }),
                Err(error) => verdict.leave_out(error),
            }
        }
        verdict.judge(survey, &compared_nodes);
        Ok(verdict)
    }
}

fn master_of(node: &FoundNode, survey: &Survey) -> Option<usize> {
    let link = node.links_of(Way::CrossCluster).find(|link| link.direction == Direction::Upstream);
    let master = survey.across(link.filter(|_| !node.is(Role::Standby))?)?;
    survey.nodes.iter().position(|other| other.report.node == master.report.node)
}

/// Holds back the writes of masters and mesh nodes, until they are next asked for a digest. Returns
/// whether each node then has all that it takes from other logs.
async fn level(subjects: &mut [VerifiedNode<'_>]) -> Result<Vec<bool>, OperatorError> {
    let before: Vec<CopyProgress> =
        all(subjects.iter_mut().map(|it| it.ask(VerifyStep::Intake))).await?;
    let copied_from = |master| {
        let receivers = subjects.iter().zip(&before).filter(|(it, _)| it.master == Some(master));
        receivers.flat_map(|(_, intake)| intake.copies.keys().cloned()).collect::<BTreeSet<_>>()
    };
    let holds: Vec<_> = (0..subjects.len())
        .map(|master| VerifyStep::Hold { databases: copied_from(master) })
        .collect();
    let held: Vec<CopyProgress> =
        all(subjects.iter_mut().zip(holds).map(|(it, hold)| it.ask(hold))).await?;

    let mut origins = CopyProgress::default().origins;
    for (origin, &sequence) in held.iter().flat_map(|intake| &intake.origins) {
        let highest = origins.entry(origin.clone()).or_default();
        *highest = sequence.max(*highest);
    }
    let catch_up = |(subject, own): (&VerifiedNode, &CopyProgress)| {
        let mut copies =
            subject.master.map(|master| held[master].copies.clone()).unwrap_or_default();
        copies.retain(|database, _| own.copies.contains_key(database));
        let origins = if subject.is_in_mesh { origins.clone() } else { Default::default() };
        VerifyStep::CatchUp { goal: CopyProgress { copies, origins }, patience: CATCH_UP_MAX }
    };
    let steps: Vec<_> = subjects.iter().zip(&before).map(catch_up).collect();
    all(subjects.iter_mut().zip(steps).map(|(it, step)| it.ask(step))).await
}

async fn all<T>(
    work: impl Iterator<Item = impl Future<Output = Result<T, OperatorError>>>,
) -> Result<Vec<T>, OperatorError> {
    join_all(work).await.into_iter().collect()
}
