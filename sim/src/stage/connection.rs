//! The connection on which an `sql` step runs. One with a name lasts from step to step.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use tokio::sync::Mutex;

use super::{CALL_PATIENCE, OUTCOME_UNKNOWN, Stage};
use crate::client::{Caller, ClientError, Protocol, Reply, Session};
use crate::scenario::{Action, SqlCall};
use crate::sql_tokens::Verb;
use crate::story::NodeId;

pub(super) struct StepConnection<'a> {
    node: NodeId,
    session: Option<Session<'a>>,
    /// The statements with which the open transaction has changed something.
    changes: Vec<String>,
    /// Why the connection ended in the middle of a transaction. The rest of that transaction must fail, and
    /// not run on a new connection.
    loss: Option<String>,
}

/// Steps may overlap, so each waits for its turn on a connection.
#[derive(Default)]
pub(super) struct NamedConnections<'a>(RefCell<BTreeMap<String, (NodeId, Shared<'a>)>>);

type Shared<'a> = Rc<Mutex<StepConnection<'a>>>;

impl<'a> NamedConnections<'a> {
    /// The connection of this name. If there is none yet, it is one to `node`.
    pub fn get(&self, name: &str, node: NodeId) -> Shared<'a> {
        let new = || (node, Rc::new(Mutex::new(StepConnection::new(node))));
        self.0.borrow_mut().entry(name.to_owned()).or_insert_with(new).1.clone()
    }

    /// The node of the named connection that `action` uses, if an earlier step has made that.
    pub fn node_of(&self, action: &Action) -> Option<NodeId> {
        let Action::Sql(SqlCall { connection: Some(name), .. }) = action else { return None };
        self.0.borrow().get(name).map(|(node, _)| *node)
    }

    /// Closes them all, and returns the name of one that had an open transaction.
    pub fn close(&self) -> Option<String> {
        let is_open = |it: &Shared| it.try_lock().is_ok_and(|it| it.is_in_transaction());
        self.0.take().into_iter().find(|(_, (_, it))| is_open(it)).map(|(name, _)| name)
    }
}

impl<'a> StepConnection<'a> {
    pub fn new(node: NodeId) -> StepConnection<'a> {
        StepConnection { node, session: None, changes: Vec::new(), loss: None }
    }

    fn is_in_transaction(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_in_transaction)
    }

    /// Runs one statement of `call`, and takes note if that commits something.
    pub async fn run(
        &mut self,
        stage: &Stage<'a>,
        step: Option<usize>,
        call: &SqlCall,
        sql: &str,
    ) -> Result<Reply, ClientError> {
        let verb = Verb::of(sql);

        let ends = matches!(verb, Verb::Commit | Verb::Rollback);
        if let Some(reason) = self.loss.take().filter(|_| verb != Verb::Begin) {
            self.loss = (!ends).then(|| reason.clone());
            return Err(ClientError::Lost(reason));
        }
        let was_in_transaction = self.is_in_transaction();
        let session = match &mut self.session {
            Some(session) => session,
            None => {
                let caller = Caller::of_step(&call.user, &call.password);
                let opened = Session::open_as(stage.world, self.node, caller, CALL_PATIENCE).await;
                self.session.insert(opened?)
            }
        };
        let may_commit = match verb {
            Verb::Define => true,
            Verb::Write => !was_in_transaction,
            Verb::Begin | Verb::Commit | Verb::EndsTransaction => !self.changes.is_empty(),
            Verb::Read | Verb::Rollback | Verb::Other => false,
        };
        let witness = stage.witness(step.filter(|_| may_commit), self.node).await;
        let protocol = if call.prepared { Protocol::Binary } else { Protocol::Text };
        let reply = session.query_by(protocol, sql).await.inspect_err(|failure| {
            if let ClientError::Lost(reason) = failure {
                self.session = None;
                self.loss = (was_in_transaction && !ends).then(|| reason.clone());
            }
            let has_committed =
                matches!(failure, ClientError::Server { code: OUTCOME_UNKNOWN, .. });
            if ends || has_committed || self.session.is_none() {
                self.session.iter_mut().for_each(Session::note_end_of_transaction);
                self.changes.clear();
            }
        })?;
        // With `IF EXISTS` or `IF NOT EXISTS`, a warning says that there was nothing to do.
        if reply.has_changed_rows(verb) || verb == Verb::Define && reply.warnings == 0 {
            self.changes.push(sql.to_owned());
        }
        if !self.is_in_transaction() || verb == Verb::Begin {
            let changes = std::mem::take(&mut self.changes);
            if let Some(witness) = witness.filter(|_| !changes.is_empty()) {
                stage.note_commit(witness, format!("`{}`", changes.join("; "))).await;
            }
        }
        Ok(reply)
    }

    /// Takes note that a step has failed before the statements `unsent`. If those would have ended its
    /// transaction, closing the connection does.
    pub fn abandon(&mut self, unsent: &[String]) {
        if unsent.iter().any(|sql| matches!(Verb::of(sql), Verb::Commit | Verb::Rollback)) {
            *self = StepConnection::new(self.node);
        }
    }

    /// The messages of the last statement's warnings.
    pub async fn warnings(&mut self) -> Result<String, ClientError> {
        let session = self.session.as_mut().expect("it has just answered");
        let rows = session.query("SHOW WARNINGS").await?.rows;
        Ok(Vec::from_iter(rows.into_iter().filter_map(|mut row| row.pop())).join("; "))
    }
}
