//! The operator of one cluster, who does only what its documentation asks.

use std::collections::BTreeMap;
use std::time::Duration;

use super::orders::Orders;
use super::{assume_role, promote_accepting_loss};
use crate::ledger::{Client, Ledger};
use crate::scenario::SqlCall;
use crate::stage::{AS_SCRIPTED, Stage};
use crate::story::{Harm, NodeId, Role, Standing, What};
use crate::world::DiskChange;

/// How long the nodes get to sort themselves out before the operator names a primary.
const GRACE: Duration = Duration::from_secs(10);
const QUERY_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) struct Operator<'a> {
    stage: &'a Stage<'a>,
    ledger: &'a Ledger<'a>,
    pub client: Client<'a>,
    /// A primary and its standbys, or a single server.
    nodes: Vec<NodeId>,
    /// What each node last said of itself, up to one that did not answer.
    standings: BTreeMap<NodeId, Standing>,
    last_help: Duration,
}

impl<'a> Operator<'a> {
    pub fn new(ledger: &'a Ledger<'a>, nodes: Vec<NodeId>) -> Operator<'a> {
        let (stage, client) = (ledger.stage, ledger.client("operator", QUERY_PATIENCE));
        Operator {
            stage,
            ledger,
            client,
            nodes,
            standings: BTreeMap::new(),
            last_help: stage.world.now(),
        }
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> + use<> {
        self.nodes.clone().into_iter()
    }

    /// Mends what no node can mend by itself.
    pub async fn help(&mut self) {
        let world = self.stage.world;
        if self.replace_damaged_nodes().await
            || world.now() > self.last_help + GRACE && self.name_a_primary().await
        {
            self.last_help = world.now();
        }
    }

    /// The primary, if every other node is its standby.
    pub async fn find_primary(&mut self) -> Result<NodeId, String> {
        if let [single] = self.nodes[..] {
            return Ok(single);
        }
        self.standings.clear();
        for node in self.nodes() {
            let name = self.stage.name(node);
            let reply = self.client.query(node, "SELECT @@cluster_role, @@cluster_epoch").await;
            let row = reply.map_err(|failure| format!("{name} answers: {failure}"))?.rows.concat();
            self.standings.insert(node, row.join(" ").parse()?);
        }
        let follow = |primary: &NodeId| {
            let epoch = self.standings[primary].epoch;
            let role = |node| if node == *primary { Role::Primary } else { Role::Standby };
            self.nodes().all(|node| self.standings[&node] == Standing { role: role(node), epoch })
        };
        self.nodes().find(follow).ok_or_else(|| {
            let each =
                |node: NodeId| format!("{} is {}", self.stage.name(node), self.standings[&node]);
            self.nodes().map(each).collect::<Vec<_>>().join(", ")
        })
    }

    /// Going on alone ends by itself once the standbys have caught up.
    pub async fn check_not_alone(&mut self, primary: NodeId) -> Result<(), String> {
        let name = self.stage.name(primary);
        let reply = self.client.query(primary, "SHOW VARIABLES LIKE 'cluster_alone'").await;
        let row = reply.map_err(|failure| format!("{name} answers: {failure}"))?.rows.concat();
        match row.last().is_some_and(|value| value == "ON") {
            true => Err(format!("{name} is still going on alone")),
            false => Ok(()),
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

    /// The errors in each node's status table, as further lines of evidence.
    pub async fn status(&mut self) -> String {
        let mut lines = String::new();
        for node in self.nodes() {
            for error in self.status_errors(node).await {
                lines += &format!("\n{} reports: {error}", self.stage.name(node));
            }
        }
        lines
    }

    async fn status_errors(&mut self, node: NodeId) -> Vec<String> {
        let sql = "SELECT DISTINCT current_error FROM dolt_cluster.dolt_cluster_status \
                   WHERE current_error IS NOT NULL";
        self.client.query(node, sql).await.map(|reply| reply.rows.concat()).unwrap_or_default()
    }

    /// Wipes each node that has had a bit flipped and says that it is damaged.
    async fn replace_damaged_nodes(&mut self) -> bool {
        let (story, mut replaced) = (self.stage.recorder.story(), false);
        for node in self.nodes() {
            let on_this_disk = story.harms(node).filter(|(_, harm)| *harm != Harm::Errors).last();
            let was_flipped = story.was_flipped(node, Duration::MAX);
            let Some((since, _)) = on_this_disk.filter(|_| was_flipped) else { continue };
            let mut said = self.status_errors(node).await;
            said.extend(story.of(node).filter_map(|event| match &event.what {
                What::StartRefused(reason) if event.time >= since => Some(reason.clone()),
                _ => None,
            }));
            let complaints = self.ledger.history.borrow().complaints.clone().into_iter();
            let recent = complaints.filter(|each| each.node == node && each.time >= since);
            said.extend(recent.map(|complaint| complaint.message));
            if said.iter().any(|text| text.contains("damaged")) {
                self.stage.record(node, What::Repair("wipe, since it is damaged".to_owned()));
                self.stage.replace_disk(node, DiskChange::Wipe);
                self.stage.start(node).await;
                replaced = true;
            }
        }
        replaced
    }

    /// Promotes a node, unless a primary holds the highest epoch that anyone has used or asked
    /// for: that primary must win the others over by itself.
    async fn name_a_primary(&mut self) -> bool {
        let (stage, standings) = (self.stage, &self.standings);
        if standings.len() < self.nodes.len() {
            return false;
        }
        let story = stage.recorder.story();
        let claimed = Orders::new(&stage.scenario.configs(), &story).claims.into_iter();
        let announced = self.nodes().flat_map(|node| story.standings(node));
        let epochs = claimed
            .filter(|claim| self.nodes.contains(&claim.node))
            .map(|claim| claim.epoch)
            .chain(announced.map(|(_, at)| at.epoch));
        let epoch = epochs.max().unwrap_or(0);
        let held = |role| standings.values().any(|held| *held == Standing { role, epoch });
        if held(Role::Primary) && !held(Role::Broken) {
            return false;
        }
        let merit = |node: &NodeId| {
            let Standing { role, epoch } = standings[node];
            (!story.lost_disk(*node, ..), epoch, role != Role::Standby)
        };
        let chosen = self.nodes().max_by_key(merit).expect("a scenario has a node");
        // With every node there, it is refused only if disks were lost.
        for sql in [assume_role("primary", epoch + 1), promote_accepting_loss(epoch + 1)] {
            let call = SqlCall { sql: vec![sql], any_outcome: true, ..SqlCall::default() };
            stage.call_sql(None, chosen, &call).await;
            let is_refused = stage.recorder.read(|story| {
                let last = story.calls().last();
                last.is_some_and(|(_, call)| call.answer.to_string().contains("accept_loss"))
            });
            if !is_refused {
                break;
            }
        }
        true
    }
}
