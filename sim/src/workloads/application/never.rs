//! Asks the application's `never` queries.

use std::time::Duration;

use super::{ApplicationWorkload, NEVER};
use crate::client::{ClientError, Reply, Session};
use crate::scenario::Template;
use crate::stage::{CHECKER, WakeReason};
use crate::story::{BrokenRule, EntryKind, NodeId, Table, Violation, rows_in_words};

/// The mean time between two looks at one node.
const INTERVAL: Duration = Duration::from_millis(250);
/// A large tree gets no more looks in all than this many nodes would.
const NODES_MAX: u32 = 8;
const PATIENCE: Duration = Duration::from_secs(2);
const ROWS_TOLD: usize = 5;

impl ApplicationWorkload<'_> {
    /// Looks at one node again and again, until the timeline ends.
    pub(super) async fn watch(&self, node: NodeId) {
        let mut rng = self.stage.rng(&format!("never on {}", self.stage.name(node)));
        let interval = INTERVAL * (self.workload_nodes.holders.len() as u32).div_ceil(NODES_MAX);
        let mut session = None;
        while self.stage.rest(rng.up_to(2 * interval)).await != WakeReason::Over {
            if session.is_none() {
                session = self.open(CHECKER, node, PATIENCE).await.ok();
            }
            if let Some(open) = &mut session
                && self.look(open, node).await.is_err()
            {
                session = None;
            }
        }
    }

    /// Asks every query in one snapshot, if the node has the setup in that snapshot.
    pub(super) async fn look(
        &self,
        session: &mut Session<'_>,
        node: NodeId,
    ) -> Result<(), ClientError> {
        session.query("BEGIN").await?;
        if self.enter(session).await? {
            self.ask_never(session, node).await?;
        }
        session.query("COMMIT").await.map(drop)
    }

    /// Asks the queries that have found nothing so far, on a connection that is known to see the setup.
    pub(super) async fn ask_never(
        &self,
        session: &mut Session<'_>,
        node: NodeId,
    ) -> Result<(), ClientError> {
        for (name, query) in &self.application.never {
            if self.broken_rules.borrow().contains(name) || self.is_filtered(node, query) {
                continue;
            }
            let reply = session.query(&query.text).await.inspect_err(|failure| {
                if self.application.is_on_trial {
                    self.reject(format!("never.{name}: `{}` fails with {failure}", query.text));
                }
            })?;
            if !reply.rows.is_empty() {
                self.report_rows(name, query, node, &reply);
            }
        }
        Ok(())
    }

    /// Whether the node keeps one of the query's tables empty, so that its answer means nothing.
    fn is_filtered(&self, node: NodeId, query: &Template) -> bool {
        let mut ignored =
            self.stage.topology[node].physrep.iter().flat_map(|it| it.ignored_tables());
        ignored.any(|entry| match entry.split_once('.') {
            Some((database, table)) => {
                database == self.application.database && query.mentions(table)
            }
            None => query.mentions(entry),
        })
    }

    fn report_rows(&self, name: &str, query: &Template, node: NodeId, reply: &Reply) {
        let stage = self.stage;
        let time = stage.world.now();
        self.broken_rules.borrow_mut().insert(name.to_owned());
        let first = &reply.rows[..reply.rows.len().min(ROWS_TOLD)];
        let mut rows = rows_in_words(first);
        if let more @ 1.. = reply.rows.len() - first.len() {
            rows += &format!(" and {more} more");
        }
        let evidence = format!("never.{name} finds {rows} on {}", stage.name(node));
        let entries = stage.recorder.read(|story| {
            let mut entries = self.record.borrow().tell_rows(story, first);
            let text = format!("`{}` finds {rows}", query.text);
            entries.push(story.entry(EntryKind::Reply, node, time, text));
            entries
        });
        let table = Table::new(&reply.columns, &reply.rows);
        let mut violation = Violation::new(NEVER, evidence, time).telling(entries);
        violation.never = Some(Box::new(BrokenRule { name: name.to_owned(), table }));
        stage.recorder.violate(violation);
    }
}
