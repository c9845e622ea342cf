//! After the faults: waits for the cluster to converge, and does only what its documentation asks
//! of an operator. Any other need of help is a failure.

use std::time::Duration;

use super::assume_role;
use super::orders::Orders;
use crate::client::Failure;
use crate::ledger::checks::equality;
use crate::ledger::{Client, Dump, Ending, Ledger};
use crate::scenario::{Span, SqlCall};
use crate::stage::{AS_SCRIPTED, Stage};
use crate::story::{Harm, NodeId, Role, Standing, What};
use crate::world::DiskChange;

const CONVERGES: &str = "once the faults end, the cluster converges in bounded time";
const LIMIT: Duration = Duration::from_secs(120);
/// How long the nodes get to sort themselves out before the operator names a primary.
const GRACE: Duration = Duration::from_secs(10);
const QUERY_PATIENCE: Duration = Duration::from_secs(20);

/// `None`, with a violation reported, if the cluster does not converge.
pub(super) async fn settle<'a>(ledger: &'a Ledger<'a>) -> Option<Ending> {
    let (stage, world) = (ledger.stage, ledger.stage.world);
    let client = ledger.client("operator", QUERY_PATIENCE);
    let mut operator = Operator { stage, ledger, client, standings: Vec::new() };
    let (began, mut interval) = (world.now(), Duration::from_millis(50));
    let mut last_help = began;
    loop {
        let obstacle = match operator.converge().await {
            Ok(ending) => return Some(ending),
            Err(obstacle) => obstacle,
        };
        if world.now() > began + LIMIT {
            let status = operator.status().await;
            stage.violate(CONVERGES, format!("after {}, {obstacle}{status}", Span(LIMIT)));
            return None;
        }
        if operator.replace_damaged_nodes().await
            || world.now() > last_help + GRACE && operator.name_a_primary().await
        {
            last_help = world.now();
        }
        world.sleep(interval).await;
        interval = (2 * interval).min(Duration::from_secs(2));
    }
}

struct Operator<'a> {
    stage: &'a Stage<'a>,
    ledger: &'a Ledger<'a>,
    client: Client<'a>,
    /// What each node last said of itself; shorter if one did not answer.
    standings: Vec<Standing>,
}

impl Operator<'_> {
    /// One look at the cluster. An error says what is not yet as it should be.
    async fn converge(&mut self) -> Result<Ending, String> {
        let stage = self.stage;
        let blame =
            |node| move |failure: Failure| format!("{} answers: {failure}", stage.name(node));
        let primary = self.find_primary().await?;
        let mut ledgers = Vec::new();
        for database in self.ledger.databases() {
            // A new write that reaches every node shows that replication is alive.
            self.client.append(primary, database).await.map_err(blame(primary))?;
        }
        stage.world.sleep(Duration::from_millis(100)).await;
        for database in self.ledger.databases() {
            let source =
                self.client.read(primary, database, false).await.map_err(blame(primary))?;
            for node in stage.nodes().filter(|node| *node != primary) {
                if self.client.read(node, database, false).await.map_err(blame(node))? != source {
                    return Err(format!("{} lacks the primary's last write", stage.name(node)));
                }
            }
            ledgers.push(source);
        }
        let mut dumps: Vec<Dump> = Vec::new();
        for node in stage.nodes() {
            dumps.push(self.client.dump(node).await.map_err(blame(node))?);
        }
        if self.find_primary().await? != primary {
            return Err("the primary has just changed".to_owned());
        }
        let side = |node: NodeId| (stage.name(node), &dumps[node.0]);
        let now = stage.world.now();
        stage.report(stage.nodes().map(|node| equality::check(side(primary), side(node), now)));
        self.check_expected_roles();
        Ok(Ending { ledgers, set_aside: dumps.into_iter().map(|dump| dump.set_aside).collect() })
    }

    /// The primary, if every other node is its standby.
    async fn find_primary(&mut self) -> Result<NodeId, String> {
        self.standings.clear();
        for node in self.stage.nodes() {
            let name = self.stage.name(node);
            let reply = self.client.query(node, "SELECT @@cluster_role, @@cluster_epoch").await;
            let row = reply.map_err(|failure| format!("{name} answers: {failure}"))?.rows.concat();
            self.standings.push(row.join(" ").parse()?);
        }
        let follow = |primary: &NodeId| {
            let epoch = self.standings[primary.0].epoch;
            let role = |node| if node == *primary { Role::Primary } else { Role::Standby };
            self.stage
                .nodes()
                .all(|node| self.standings[node.0] == Standing { role: role(node), epoch })
        };
        self.stage.nodes().find(follow).ok_or_else(|| {
            let each =
                |node: NodeId| format!("{} is {}", self.stage.name(node), self.standings[node.0]);
            self.stage.nodes().map(each).collect::<Vec<_>>().join(", ")
        })
    }

    fn check_expected_roles(&self) {
        for (name, expected) in &self.stage.scenario.expect.roles {
            let actual = self.standings[self.stage.scenario.node(name).0];
            if actual != *expected {
                self.stage.violate(AS_SCRIPTED, format!("{name} ends as {actual}, not {expected}"));
            }
        }
    }

    /// The errors in each node's status table, as further lines of evidence.
    async fn status(&mut self) -> String {
        let mut lines = String::new();
        for node in self.stage.nodes() {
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
        for node in self.stage.nodes() {
            let on_this_disk = story.harms(node).filter(|(_, harm)| *harm != Harm::Errors).last();
            let was_flipped = story.harms(node).any(|(_, harm)| harm == Harm::FlippedBit);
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
        if standings.len() < stage.scenario.nodes.len() {
            return false;
        }
        let story = stage.recorder.story();
        let claimed = Orders::new(&stage.scenario.configs(), &story).claims.into_iter();
        let announced = stage.nodes().flat_map(|node| story.standings(node));
        let epochs = claimed.map(|claim| claim.epoch).chain(announced.map(|(_, at)| at.epoch));
        let epoch = epochs.max().unwrap_or(0);
        let held = |role| standings.contains(&Standing { role, epoch });
        if held(Role::Primary) && !held(Role::Broken) {
            return false;
        }
        let merit = |node: &NodeId| {
            let Standing { role, epoch } = standings[node.0];
            (!story.lost_disk_since(*node, Duration::ZERO), epoch, role != Role::Standby)
        };
        let chosen = stage.nodes().max_by_key(merit).expect("a scenario has a node");
        let sql = vec![assume_role("primary", epoch + 1)];
        stage
            .call_sql(None, chosen, &SqlCall { sql, any_outcome: true, ..SqlCall::default() })
            .await;
        true
    }
}
