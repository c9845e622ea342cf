//! The client that changes accounts, and tests their logins and privileges.

use std::time::Duration;

use super::{Account, AccountChange, AccountId, Edit, Finding, PasswordId, Privilege, Probe};
use crate::client::{Caller, ClientError, LOGIN_REFUSED, Session};
use crate::rng::Rng;
use crate::scenario::CrossClusterMode;
use crate::stage::{Client, OUTCOME_UNKNOWN, WakeReason};
use crate::story::{Access, EntryKind, NodeId};
use crate::workloads::ledger::writer::Writer;
use crate::workloads::ledger::{Ledger, LedgerId, READER_PATIENCE, WRITER_PATIENCE, WriteId};

/// A change meets this error if a failover has lost its account.
const NO_SUCH_ACCOUNT: u16 = 1396;

const REST_MAX: Duration = Duration::from_millis(800);
/// A probe that takes longer than this is not judged. Between the probe's two reads of the ledger, the node
/// might have switched to another history and back.
const PROBE_TIME_MAX: Duration = Duration::from_millis(100);

const PRIVILEGES: [Privilege; 3] = [Privilege::Select, Privilege::Insert, Privilege::Process];

pub(in crate::workloads::ledger) struct AccountClient<'a> {
    ledger: &'a Ledger<'a>,
    /// The writer that makes the changes, and the ledger entries around them.
    writer: Writer<'a>,
    reader: Client<'a>,
    rng: Rng,
    /// The index of the writable node that last took a write.
    place: usize,
    /// By [`AccountId`]: the newest password that was sent.
    passwords: Vec<PasswordId>,
    /// The account that is being changed, with the state that it has if no change was lost.
    current: Option<(AccountId, Account)>,
    /// A user's session that an earlier probe has left open.
    old_session: Option<(NodeId, AccountId, Session<'a>)>,
}

impl<'a> AccountClient<'a> {
    pub fn new(ledger: &'a Ledger<'a>) -> AccountClient<'a> {
        let mut reader = ledger.stage.client(READER_PATIENCE).named("account reader");
        reader.access = Access::Read;
        AccountClient {
            ledger,
            writer: Writer::new(ledger, "account writer", WRITER_PATIENCE),
            reader,
            rng: ledger.stage.rng("accounts"),
            place: 0,
            passwords: Vec::new(),
            current: None,
            old_session: None,
        }
    }

    pub async fn keep(mut self) {
        while self.ledger.stage.rest(self.rng.up_to(REST_MAX)).await != WakeReason::Over {
            if self.passwords.is_empty() || self.rng.percent(50) {
                self.change_somewhere().await;
            } else {
                let _tells_nothing = self.probe().await;
            }
        }
    }

    async fn change_somewhere(&mut self) {
        let writable = &self.ledger.workload_nodes.writable;
        for _ in writable {
            if self.ledger.stage.is_over() || self.change(writable[self.place]).await.is_ok() {
                return;
            }
            self.place = (self.place + 1) % writable.len();
        }
    }

    /// Changes an account, between two ledger entries. All three go over one connection, so the same server
    /// process takes them.
    async fn change(&mut self, node: NodeId) -> Result<(), ClientError> {
        let before = self.writer.append(node, 0).await?;
        let first_later = WriteId(self.ledger.history().writes.len());
        // After any failure the account is left alone: a statement that got no answer may yet take
        // effect, and so come after a later one.
        let (account, state) = self.current.take().unzip();
        let account = account.unwrap_or(AccountId(self.passwords.len()));
        let edit = self.choose_edit(account, state.as_ref());
        let sql = statement(account, edit);
        self.writer.client.access = Access::Other;
        let stage = self.ledger.stage;
        let tell = |kind, text| {
            stage.recorder.read(|story| story.entry(kind, node, stage.world.now(), text))
        };
        let name = self.writer.client.name.clone();
        let request = tell(EntryKind::Request, format!("{name} sends `{sql}`"));
        let result = self.writer.client.query_expecting(node, &sql, Some(NO_SUCH_ACCOUNT)).await;
        let reply = result.as_ref().map_or_else(ClientError::as_reply, |_| "ok".to_owned());
        let told = vec![request, tell(EntryKind::Reply, format!("{name} gets {reply}"))];
        let after = match &result {
            Ok(_) => {
                // Some accounts are never changed again, so only a snapshot brings them to a new copy.
                let state = edit.apply(state).filter(|_| self.rng.percent(85));
                self.current = state.map(|state| (account, state));
                self.enter_after(node, before).await
            }
            Err(ClientError::Lost(_) | ClientError::Server { code: OUTCOME_UNKNOWN, .. }) => None,
            Err(ClientError::Server { .. }) => return result.map(drop),
        };
        let change = AccountChange { account, edit, before, first_later, after, told };
        self.ledger.accounts.borrow_mut().changes.push(change);
        result.map(drop)
    }

    /// Appends the entry after a change. That entry proves the change only if the node still has the entry
    /// before it, since even a primary may adopt another node's history when it is promoted again.
    async fn enter_after(&mut self, node: NodeId, before: WriteId) -> Option<WriteId> {
        let after = self.writer.append(node, 0).await.ok()?;
        let ledger = self.entries(node).await.ok()?;
        let history = self.ledger.history();
        [before, after].iter().all(|id| history.ledgers.contains(ledger, *id)).then_some(after)
    }

    fn choose_edit(&mut self, account: AccountId, state: Option<&Account>) -> Edit {
        let Some(state) = state else {
            self.passwords.push(PasswordId(0));
            return Edit::Create;
        };
        let privilege = *self.rng.pick(&[&PRIVILEGES[..], &[Privilege::Select]].concat());
        match self.rng.below(10) {
            0 => Edit::Drop,
            1 | 2 => {
                self.passwords[account.0].0 += 1;
                Edit::SetPassword(self.passwords[account.0])
            }
            _ if state.privileges.contains(&privilege) => Edit::Revoke(privilege),
            _ => Edit::Grant(privilege),
        }
    }

    /// Tests an account on a node, between two reads of the ledger. Both reads use one connection, so the
    /// same server process answers the whole probe.
    async fn probe(&mut self) -> Result<(), ClientError> {
        let Ledger { stage, accounts, .. } = self.ledger;
        let old_session = self.old_session.take_if(|_| self.rng.percent(40));
        let is_old_session = old_session.is_some();
        let (node, account) = match &old_session {
            Some((node, account, _)) => (*node, *account),
            None => self.choose_target(),
        };
        let first_ledger = self.entries(node).await?;
        let started = stage.world.now();
        let mut findings = Vec::new();
        let mut session = match old_session {
            Some((.., session)) => Some(session),
            None => self.log_in(node, account, &mut findings).await?,
        };
        if let Some(session) = &mut session {
            try_privileges(session, &mut findings).await?;
        }
        let ledgers = [first_ledger, self.entries(node).await?];
        if let Some(session) = session.filter(|_| self.is_current(account)) {
            self.old_session.get_or_insert((node, account, session));
        }
        let time = stage.world.now();
        if time - started <= PROBE_TIME_MAX {
            let is_receiver =
                stage.topology.across_clusters(CrossClusterMode::Receiver).contains(&node);
            let mut accounts = accounts.borrow_mut();
            let changes = accounts.changes.len();
            let probe = Probe {
                node,
                time,
                account,
                is_receiver,
                is_old_session,
                changes,
                ledgers,
                findings,
            };
            accounts.probes.push(probe);
        }
        Ok(())
    }

    /// Picks any node that has the ledger, and an account, usually the newest.
    fn choose_target(&mut self) -> (NodeId, AccountId) {
        let node = *self.rng.pick(&self.ledger.workload_nodes.holders);
        let count = self.passwords.len();
        (node, AccountId(if self.rng.percent(60) { count - 1 } else { self.rng.below(count) }))
    }

    /// Tries the account's newest password, or now and then an earlier one.
    async fn log_in(
        &mut self,
        node: NodeId,
        account: AccountId,
        findings: &mut Vec<Finding>,
    ) -> Result<Option<Session<'a>>, ClientError> {
        let PasswordId(newest) = self.passwords[account.0];
        let password = PasswordId(newest.saturating_sub(self.rng.percent(25).into()));
        let user = account.user();
        let text = password_text(account, password);
        let caller = Caller::User { name: &user, password: Some(&text) };
        let session =
            match Session::open_as(self.ledger.stage.world, node, caller, READER_PATIENCE).await {
                Err(ClientError::Server { code: LOGIN_REFUSED, .. }) => None,
                other => Some(other?),
            };
        findings.push(Finding::Login { password, is_accepted: session.is_some() });
        Ok(session)
    }

    async fn entries(&mut self, node: NodeId) -> Result<LedgerId, ClientError> {
        self.ledger.read(&mut self.reader, node, 0).await
    }

    fn is_current(&self, account: AccountId) -> bool {
        self.current.as_ref().is_some_and(|(current, _)| *current == account)
    }
}

async fn try_privileges(
    session: &mut Session<'_>,
    findings: &mut Vec<Finding>,
) -> Result<(), ClientError> {
    let grants = match session.query("SHOW GRANTS").await {
        // The session's account is gone.
        Err(failure) if failure.is_denial() => String::new(),
        other => other?.rows.concat().join(" "),
    };
    let is_listed = |privilege: &Privilege| grants.contains(name_and_scope(*privilege).0);
    findings.push(Finding::Grants(PRIVILEGES.into_iter().filter(is_listed).collect()));
    match session.query("SELECT count(*) FROM app.ledger").await {
        Ok(_) => findings.push(Finding::Select { is_allowed: true }),
        Err(failure) if failure.is_denial() => {
            findings.push(Finding::Select { is_allowed: false });
        }
        // The readers meet the same errors, and record them for the checkers.
        Err(ClientError::Server { .. }) => {}
        Err(lost) => return Err(lost),
    }
    Ok(())
}

fn statement(account: AccountId, edit: Edit) -> String {
    let user = account.user();
    // The default method hashes a password 5,000 times, so only every third account has it.
    let method = if account.0 % 3 == 1 { "caching_sha2_password" } else { "mysql_native_password" };
    let identified =
        |password| format!("IDENTIFIED WITH {method} BY '{}'", password_text(account, password));
    let on = |privilege| {
        let (name, scope) = name_and_scope(privilege);
        format!("{name} ON {scope}")
    };
    match edit {
        Edit::Create => format!("CREATE USER {user} {}", identified(PasswordId(0))),
        Edit::SetPassword(password) => format!("ALTER USER {user} {}", identified(password)),
        Edit::Grant(privilege) => format!("GRANT {} TO {user}", on(privilege)),
        Edit::Revoke(privilege) => format!("REVOKE IF EXISTS {} FROM {user}", on(privilege)),
        Edit::Drop => format!("DROP USER {user}"),
    }
}

fn name_and_scope(privilege: Privilege) -> (&'static str, &'static str) {
    match privilege {
        Privilege::Select => ("SELECT", "app.*"),
        Privilege::Insert => ("INSERT", "app.*"),
        Privilege::Process => ("PROCESS", "*.*"),
    }
}

fn password_text(account: AccountId, password: PasswordId) -> String {
    format!("password {} of {}", password.0, account.user())
}
