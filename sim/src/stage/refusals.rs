//! A client that checks what the workload's clients cannot: that copies refuse writes, that a change of
//! role closes connections, and that logs stay within their cap.

use std::time::Duration;

use super::{Client, Stage, WakeReason, WorkloadNodes};
use crate::story::{Answer, NodeId, Order, Story};

const READ_ONLY: &str = "a replicant, and a receiver's copy, take no client's write";
const DISCONNECTS: &str = "a call that changes the role ends every other connection";
const CAPPED: &str = "a slow or dead copy costs no more disk than storage.log_max_bytes";

const INTERVAL: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_millis(500);
/// How long a log may stay over its cap. A burst of writes is accepted whole, and its segments are removed
/// only after the checkpoint that it triggers.
const CHECKPOINT_TIME: Duration = Duration::from_secs(5);
/// How many segments a log may have beyond its cap. The cap applies to whole segments. Besides those, the
/// log has the open segment, and the writes that were accepted before the cap was reached.
const SEGMENTS_OVER_THE_CAP: u64 = 4;

impl<'a> Stage<'a> {
    pub(super) async fn check_refusals(&'a self, workload_nodes: &WorkloadNodes) {
        let mut client = self.client(PATIENCE);
        let mut answered = vec![None; self.topology.nodes.len()];
        while self.rest(INTERVAL).await != WakeReason::Over {
            for node in self.nodes() {
                self.check_log_size(node).await;
                if workload_nodes.writable.contains(&node)
                    && self.topology.cluster_of(node).len() > 1
                {
                    answered[node.0] =
                        self.keep_connection(&mut client, node, answered[node.0]).await;
                } else if workload_nodes.holders.contains(&node)
                    && !workload_nodes.writable.contains(&node)
                {
                    self.try_to_write(&mut client, node).await;
                }
            }
        }
    }

    async fn try_to_write(&self, client: &mut Client<'_>, node: NodeId) {
        let sql = "DELETE FROM app.ledger WHERE place < 0";
        let detaches = || self.scenario.orders().any(|order| order == Order::Detach);
        if client.query(node, sql).await.is_ok() && !detaches() {
            let evidence = format!("`{sql}` succeeded on {}", self.name(node));
            self.violate_by_reply(
                READ_ONLY,
                evidence,
                node,
                format!("checker gets ok for `{sql}`"),
            );
        }
    }

    /// Probes a long-lived connection, and fails the run if it has outlived a change of role. `answered` is
    /// the time of its previous answer. Returns the time of this answer, or `None` if the connection
    /// failed.
    async fn keep_connection(
        &self,
        client: &mut Client<'_>,
        node: NodeId,
        answered: Option<Duration>,
    ) -> Option<Duration> {
        let asked = self.world.now();
        if client.query(node, "SELECT 1").await.is_err() {
            client.hang_up(node);
            return None;
        }
        let change = |story: &Story| change_of_role(story, node, answered?, asked);
        if let Some(request) = self.recorder.read(change) {
            let evidence = format!("a connection to {} outlived `{request}`", self.name(node));
            let reply = "checker gets an answer on a connection from before the call".to_owned();
            self.violate_by_reply(DISCONNECTS, evidence, node, reply);
        }
        Some(self.world.now())
    }

    async fn check_log_size(&self, node: NodeId) {
        let config = &self.topology[node];
        let since = self.world.now();
        // A delayed replicant is exempt. It keeps log that it has yet to apply itself, and the cap limits
        // only what is kept for copies.
        let is_delayed = config.physrep.as_ref().is_some_and(|own| !own.delay().is_zero());
        if is_delayed || self.size_past_the_cap(node).is_none() {
            return;
        }
        self.world.sleep(CHECKPOINT_TIME).await;
        let during = since..=self.world.now();
        if let Some(total) = self.size_past_the_cap(node)
            && !self.recorder.read(|story| story.was_disturbed(node, &during))
        {
            let name = self.name(node);
            let cap = config.log_max_bytes();
            self.violate(CAPPED, format!("{name}'s log has {total} bytes, and a cap of {cap}"));
        }
    }

    fn size_past_the_cap(&self, node: NodeId) -> Option<u64> {
        let cap = self.topology[node].log_max_bytes();
        self.world.simulated()?.segment_sizes(node).iter().find_map(|segments| {
            let total = segments.iter().sum::<u64>();
            let largest = segments.iter().max()?;
            (total > cap + SEGMENTS_OVER_THE_CAP * largest).then_some(total)
        })
    }
}

/// Finds a call that changed the node's role between `from` and `until`, and returns its request.
fn change_of_role(story: &Story, node: NodeId, from: Duration, until: Duration) -> Option<String> {
    let mut orders = story.orders().filter(|(event, call, order)| {
        event.node == node
            && call.started > from
            && event.time + story.slack < until
            && matches!(call.answer, Answer::Done | Answer::Warning(_))
            && matches!(order, Order::Promote { .. } | Order::Demote { .. })
            && story.was_primary(node, call.started) != story.was_primary(node, until)
    });
    orders.next().map(|(_, call, _)| call.request.clone())
}
