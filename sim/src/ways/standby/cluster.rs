//! One primary with its standbys, or a single server, as its operator sees it.

use std::collections::BTreeMap;
use std::time::Duration;

use understudy::marks::Mark;
use understudy::notices::Notice;

use super::orders::Orders;
use super::outlook::Outlook;
use super::{GO_ON_ALONE, assume_role, promote_accepting_loss};
use crate::stage::{AS_SCRIPTED, Client, OPERATOR_PATIENCE, Obstacle, Stage};
use crate::story::{Answer, NodeId, Role, Standing};

/// How long the nodes get to sort themselves out before the operator gives an order.
const GRACE: Duration = Duration::from_secs(10);
/// "Epochs rise in steps of up to 16, because each voter has its own epochs."
const EPOCH_STEP_MAX: u64 = 16;

pub(super) struct ClusterClient<'a> {
    stage: &'a Stage<'a>,
    client: Client<'a>,
    pub members: Vec<NodeId>,
    /// The role and epoch that each member last reported. Lost members are left out, and the polling stops
    /// at the first member that does not answer.
    standings: BTreeMap<NodeId, Standing>,
    /// When the operator began to wait, or last gave an order.
    waiting_since: Option<Duration>,
}

impl<'a> ClusterClient<'a> {
    pub fn new(stage: &'a Stage<'a>, members: Vec<NodeId>) -> ClusterClient<'a> {
        let client = stage.client(OPERATOR_PATIENCE).named("operator");
        ClusterClient { stage, client, members, standings: BTreeMap::new(), waiting_since: None }
    }

    pub fn is_single(&self) -> bool {
        self.members.len() == 1
    }

    /// Returns the primary, once every other member that is not lost is its standby at the same epoch.
    /// Returns `None` if all members are lost, or so many voters that the rest must not go on.
    pub async fn find_primary(&mut self) -> Result<Option<NodeId>, Obstacle> {
        let stage = self.stage;
        let present = self.stage.present(&self.members);
        if self.is_single() || present.is_empty() {
            return Ok(present.first().copied());
        }
        self.standings.clear();
        if present.len() < self.members.len()
            && !Outlook::new(stage, &self.members).are_enough(&present)
        {
            return Ok(None);
        }
        for &node in &present {
            let cells = self.client.cells(node, "SELECT @@cluster_role, @@cluster_epoch").await;
            self.standings.insert(node, cells.map_err(stage.blame(node))?.join(" ").parse()?);
        }
        let is_followed = |primary: &&NodeId| {
            let epoch = self.standings[primary].epoch;
            let role = |node| if node == *primary { Role::Primary } else { Role::Standby };
            self.standings.iter().all(|(node, held)| *held == Standing { role: role(node), epoch })
        };
        present.iter().find(is_followed).map(|primary| Some(*primary)).ok_or_else(|| {
            let each =
                |(node, held): (&NodeId, &Standing)| format!("{} is {held}", stage.name(*node));
            self.standings.iter().map(each).collect::<Vec<_>>().join(", ")
        })
    }

    /// Succeeds once every standby has the log up to `position`.
    pub async fn await_standbys(&mut self, position: u64) -> Result<(), Obstacle> {
        for node in self.stage.present(&self.members) {
            let held = self.position(node).await?;
            if held < position {
                return Err(format!(
                    "{} is at position {held} of {position}",
                    self.stage.name(node)
                ));
            }
        }
        Ok(())
    }

    pub async fn position(&mut self, node: NodeId) -> Result<u64, Obstacle> {
        self.client.log_position(node).await.map_err(self.stage.blame(node))
    }

    /// Succeeds once the primary no longer goes on alone. That ends by itself when the standbys have caught
    /// up.
    pub async fn await_quorum(&mut self, primary: NodeId) -> Result<(), Obstacle> {
        let cells = self.client.cells(primary, "SHOW VARIABLES LIKE 'cluster_alone'").await;
        match cells.map_err(self.stage.blame(primary))?.last().is_some_and(|value| value == "ON") {
            true => Err(format!("{} is still going on alone", self.stage.name(primary))),
            false => Ok(()),
        }
    }

    /// Succeeds once the mode that all configs ask for is in force, and under automatic failover every member
    /// is a voter. Both come about by themselves.
    pub async fn await_voters(&mut self, primary: NodeId) -> Result<(), Obstacle> {
        let stage = self.stage;
        if !stage.topology[primary].may_vote() {
            return Ok(());
        }
        let mode = self.client.cells(primary, "SELECT @@cluster_failover_mode").await;
        let mode = mode.map_err(stage.blame(primary))?.concat();
        let outlook = Outlook::new(stage, &self.members);
        match (outlook.asks_for_elections(), outlook.non_voter(primary)) {
            (Some(wish), _) if wish != (mode == "automatic") => {
                Err(format!("the failover is still {mode}"))
            }
            (Some(true), Some(node)) => Err(format!("{} is no voter", stage.name(node))),
            _ => Ok(()),
        }
    }

    pub fn check_expected_roles(&self) {
        for (name, expected) in &self.stage.scenario.expect.roles {
            let actual = self.standings.get(&self.stage.scenario.node(name));
            if let Some(actual) = actual.filter(|actual| *actual != expected) {
                self.stage.violate(AS_SCRIPTED, format!("{name} ends as {actual}, not {expected}"));
            }
        }
    }

    pub async fn status(&mut self) -> Vec<(NodeId, String)> {
        let sql = "SELECT DISTINCT current_error FROM understudy.cluster_status \
                   WHERE current_error IS NOT NULL";
        let mut errors = Vec::new();
        for node in self.stage.present(&self.members) {
            let cells = self.client.cells(node, sql).await.unwrap_or_default();
            errors.extend(cells.into_iter().map(|error| (node, error)));
        }
        errors
    }

    /// Intervenes if the members have not agreed on a primary within [`GRACE`], unless they must elect one.
    ///
    /// If a primary holds the highest epoch that anyone has used or asked for, the other members must come
    /// to follow it by themselves. That primary is told to go on alone only if the lost members may have
    /// been its quorum. If there is no such primary, or a member is in broken config at that epoch, a
    /// member is promoted.
    pub async fn help(&mut self) {
        let stage = self.stage;
        let now = self.stage.world.now();
        let present = stage.present(&self.members);
        let has_waited = now > *self.waiting_since.get_or_insert(now) + GRACE;
        if !has_waited
            || self.is_single()
            || present.is_empty()
            || self.standings.len() < present.len()
        {
            return;
        }
        let outlook = Outlook::new(stage, &self.members);
        if outlook.recovers_by_itself(&present) {
            return;
        }
        let story = &outlook.story;
        let orders = Orders::new(&stage.topology, story);
        let announced =
            story.nodes().flat_map(|node| story.standings(node)).map(|(_, at)| at.epoch);
        let epoch =
            orders.claims.iter().map(|claim| claim.epoch).chain(announced).max().unwrap_or(0);
        let holder =
            |role| present.iter().find(|node| self.standings[node] == Standing { role, epoch });
        let merit = |node: &&NodeId| {
            let Standing { role, epoch } = self.standings[node];
            (outlook.may_lead(**node), !story.lost_disk(**node, ..), epoch, role != Role::Standby)
        };
        match (holder(Role::Primary), holder(Role::Broken)) {
            (Some(&primary), None) if present.len() <= orders.most_acks() => {
                stage.intervene(primary, &[GO_ON_ALONE.to_owned()]).await;
            }
            (Some(_), None) => return,
            _ => {
                let chosen = *present.iter().max_by_key(merit).expect("some member is present");
                // An election that never finished has used an epoch which nobody has announced.
                let unseen = story.hits().filter(|hit| hit.mark == Mark::ElectionBegun).count();
                let epoch = epoch + unseen as u64 * EPOCH_STEP_MAX;
                let answer = stage.intervene(chosen, &[assume_role("primary", epoch + 1)]).await;
                let needs_consent = answer.says(Notice::MayLose) || answer.says(Notice::NoElection);
                if needs_consent && matches!(answer, Answer::Error(_)) {
                    stage.intervene(chosen, &[promote_accepting_loss(epoch + 1)]).await;
                }
            }
        }
        self.waiting_since = Some(stage.world.now());
    }
}
