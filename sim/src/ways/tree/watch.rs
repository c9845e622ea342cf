//! Two more clients: one that keeps asking every node for its place in the tree, and one that
//! writes a table for filters to leave out.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::join_all;

use super::checks::delay;
use super::plan::Plan;
use super::sample::{SampleRound, sample};
use crate::client::ClientError;
use crate::stage::{Client, Stage, WakeReason};
use crate::story::NodeId;
use crate::workloads::ledger::Ledger;

const INTERVAL: Duration = Duration::from_secs(1);
/// The interval between rounds is at least this much for each node, so a large tree is sampled less often.
const INTERVAL_PER_NODE: Duration = Duration::from_millis(25);
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Watch<'a> {
    pub stage: &'a Stage<'a>,
    pub plan: Plan,
    pub ledger: Option<&'a Ledger<'a>>,
    pub rounds: RefCell<Vec<SampleRound>>,
}

impl Watch<'_> {
    pub async fn keep_sampling(&self) {
        let plan = &self.plan;
        let stage = self.stage;
        let interval = INTERVAL.max(INTERVAL_PER_NODE * plan.nodes.len() as u32);
        let mut clients = Vec::from_iter(plan.all().map(|_| stage.client(PATIENCE)));
        while !stage.is_over() {
            let time = stage.world.now();
            let was_calm = stage.is_calm();
            let samples = join_all(plan.all().zip(&mut clients).map(async |(node, client)| {
                if !plan.nodes[node.0].delay.is_zero() {
                    let _kept_as_a_complaint = self.look_for_early_write(client, node).await;
                }
                plan.has_data(node).then_some(sample(plan, client, node))?.await.ok()
            }));
            let samples = samples.await;
            let is_calm = was_calm && stage.is_calm();
            self.rounds.borrow_mut().push(SampleRound { time, is_calm, samples });
            stage.world.sleep(interval).await;
        }
    }

    async fn look_for_early_write(
        &self,
        client: &mut Client<'_>,
        node: NodeId,
    ) -> Result<(), ClientError> {
        let stage = self.stage;
        let wait = self.plan.nodes[node.0].delay;
        let Some(ledger) = self.ledger else { return Ok(()) };
        let shown = ledger.read(client, node, 0).await?;
        let Some(newest) = ledger.history().ledgers.last(shown) else { return Ok(()) };
        let began = ledger.history().writes.get(newest.0).map(|write| write.started);
        let now = stage.world.now();
        let name = stage.name(node);
        let verdict = delay::check(name, wait, (newest, began.unwrap_or_default()), now);
        if let Err(violation) = verdict {
            // A write that came with a snapshot may show at once. So the violation counts only if the write
            // is in the node's log.
            let log = client.query(node, "SELECT hex(payload) FROM understudy.log_records").await?;
            let entry = newest.to_string();
            let value = [3, entry.len() as u8].into_iter().chain(entry.bytes());
            let value = hex::encode_upper(Vec::from_iter(value));
            if log.rows.concat().iter().any(|it| it.contains(&value)) {
                let told = stage
                    .recorder
                    .read(|story| ledger.history().tell_write(story, newest, Some(node)));
                stage.recorder.violate(violation.telling(told));
            }
        }
        Ok(())
    }

    pub async fn keep_writing_secrets(&self) {
        let plan = &self.plan;
        let stage = self.stage;
        if !plan
            .nodes
            .iter()
            .any(|part| part.ignores.iter().any(|table| table.ends_with("secrets")))
        {
            return;
        }
        let mut client = stage.client(PATIENCE).named("secret writer");
        while stage.rest(INTERVAL).await != WakeReason::Over {
            for &source in &plan.sources {
                for sql in [
                    "CREATE TABLE IF NOT EXISTS app.secrets (id INT AUTO_INCREMENT PRIMARY KEY, word BIGINT)",
                    "INSERT INTO app.secrets (word) VALUES (random())",
                    "UPDATE app.secrets SET word = random() WHERE id % 3 = 1",
                ] {
                    if client.query(source, sql).await.is_err() {
                        break;
                    }
                }
            }
        }
    }
}
