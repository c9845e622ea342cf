//! `understudy set-aside`: the transactions that lost a fork, as a list or as statements that apply
//! them again.
//!
//! [`schemas`] finds the columns of each lost row, [`conflicts`] compares the rows with the history that
//! won, and [`change`] writes them as a client would.

mod change;
mod conflicts;
mod schemas;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use self::change::RedoStep;
use self::conflicts::ConflictChecker;
use self::schemas::Schemas;
use super::error::{Code, Result};
use super::syntax::quote_name;
use crate::accounts::AccountName;
use crate::log::{Body, Record};
use crate::store::{SetAsideHistory, Store, StoreError, staged_for};

/// Starts the script. Foreign keys are off, because the logged rows already include their cascades. A key of
/// zero stays zero, a date may have zeros, and a `TIMESTAMP` is in UTC, all as in the logged row.
const PREAMBLE: &str = "SET NAMES utf8mb4;\n\
    SET sql_mode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO', time_zone = '+00:00', foreign_key_checks = 0;\n";

/// What the operator wants to see.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct RedoRequest {
    /// Show only the history with this id. With `None`, show all.
    pub id: Option<u64>,
    pub as_sql: bool,
}

/// Writes what `store` has set aside to `output`, as a list or as statements.
pub(crate) async fn redo(
    store: &Store,
    request: RedoRequest,
    output: mpsc::Sender<String>,
) -> Result<()> {
    let mut printer = Printer { output, as_sql: request.as_sql, fires_triggers: true };
    printer.all(store, request.id).await
}

/// One record that a client made.
struct LostRecord<'a> {
    record: &'a Record,
    database: Option<&'a str>,
    steps: Vec<RedoStep>,
    /// The reasons why the record cannot be applied as it is.
    conflicts: Vec<String>,
}

struct Printer {
    output: mpsc::Sender<String>,
    as_sql: bool,
    /// Whether triggers are still on after the statements that have been printed so far.
    fires_triggers: bool,
}

impl Printer {
    async fn all(&mut self, store: &Store, id: Option<u64>) -> Result<()> {
        let mut histories = store.set_aside().await?;
        histories.retain(|history| id.is_none_or(|id| id == history.id));
        match (histories.is_empty(), id) {
            (true, Some(id)) => return Err(Code::Other.error(format!("it has no history {id}"))),
            (true, None) => self.remark("Nothing is set aside.").await,
            _ if self.as_sql => self.print(PREAMBLE.to_owned()).await,
            _ => {}
        }
        for history in &histories {
            self.history(store, history).await?;
        }
        Ok(())
    }

    async fn history(&mut self, store: &Store, history: &SetAsideHistory) -> Result<()> {
        let SetAsideHistory { id, time, fork, end, .. } = history;
        let first = fork.next();
        self.remark(&format!("History {id}: positions {first} to {end}, set aside at {time} UTC"))
            .await;
        let mut schemas = Schemas::load(store, history).await?;
        let mut checker = ConflictChecker::default();
        let mut reader = store.set_aside_log(history).await?;
        let mut is_whole = false;
        let mut count = 0;
        let mut conflicts = 0;
        let mut stale_indexes = BTreeSet::new();
        loop {
            let records = reader.read(*end).await.map_err(StoreError::from)?;
            for record in &records {
                is_whole |= record.position == first;
                let Some(mut lost) = read(record, &mut schemas)? else { continue };
                checker.decide(&mut lost, &mut schemas)?;
                count += 1;
                conflicts += usize::from(!lost.conflicts.is_empty());
                if lost.conflicts.is_empty() {
                    stale_indexes.extend(lost.steps.iter().filter_map(RedoStep::afterwards));
                }
                let text = if self.as_sql { self.script(&lost) } else { summary(&lost) };
                self.print(text).await;
            }
            if records.is_empty() {
                break;
            }
        }
        if self.as_sql {
            self.print(stale_indexes.into_iter().map(|rebuild| rebuild + ";\n").collect()).await;
        }
        self.remark(&format!("Transactions: {count}. With conflicts: {conflicts}.")).await;
        if !is_whole {
            let gap = "This history's log does not go back to the fork, so the first transactions \
                       are missing. understudy.set_aside has all of its rows.";
            self.remark(gap).await;
        }
        Ok(())
    }

    fn script(&mut self, lost: &LostRecord) -> String {
        let statements: String =
            lost.steps.iter().filter_map(RedoStep::statement).map(|sql| sql + ";\n").collect();
        let Record { position, time, .. } = lost.record;
        let head = format!("\n-- Position {position}, committed at {time} UTC\n");
        let transaction = format!("BEGIN;\n{statements}COMMIT;\n");
        if !lost.conflicts.is_empty() {
            let conflicts: String =
                lost.conflicts.iter().map(|it| format!("CONFLICT: {it}\n")).collect();
            return head + &commented(&(conflicts + &transaction));
        }
        // Switch triggers off before they would first fire, because the logged rows already include their
        // effects.
        let silences = self.fires_triggers && lost.steps.iter().any(RedoStep::has_triggers);
        self.fires_triggers &= !silences;
        head + if silences { "SET fire_triggers = 0;\n" } else { "" } + &transaction
    }

    async fn remark(&self, line: &str) {
        self.print(if self.as_sql { commented(line) } else { format!("{line}\n") }).await;
    }

    async fn print(&self, text: String) {
        // Sending fails only if the operator has disconnected, and this future is then about to be dropped.
        let _ = self.output.send(text).await;
    }
}

/// Decodes a lost record. Returns `None` for a record that is the engine's own bookkeeping.
fn read<'a>(record: &'a Record, schemas: &mut Schemas) -> Result<Option<LostRecord<'a>>> {
    let by_hand = |what: String| vec![RedoStep::ByHand(what)];
    let (database, steps) = match Body::decode(&record.body) {
        Ok(Body::Transaction { database, changes }) => {
            (Some(database), change::steps(database, record.position, changes, schemas)?)
        }
        Ok(Body::CreateDatabase { database }) => {
            let sql = format!("CREATE DATABASE IF NOT EXISTS {}", quote_name(database));
            (Some(database), vec![RedoStep::Definition { sql, table: None }])
        }
        Ok(Body::DropDatabase { database }) => {
            (Some(database), by_hand("drops the database".into()))
        }
        Ok(Body::ReplaceDatabase { database, .. }) => {
            (Some(database), by_hand("imports or seeds the database".into()))
        }
        Ok(Body::Setting { key, value }) if !value.is_empty() => match AccountName::from_key(key) {
            Some(account) => (None, by_hand(format!("changes the account {account}"))),
            None => return Ok(None),
        },
        Ok(_) => return Ok(None),
        Err(error) => (None, by_hand(format!("cannot be read ({error})"))),
    };
    let is_a_clients = !steps.is_empty() && database.and_then(staged_for).is_none();
    Ok(is_a_clients.then(|| LostRecord { record, database, steps, conflicts: Vec::new() }))
}

fn summary(LostRecord { record, database, steps, conflicts }: &LostRecord) -> String {
    let mut counts = BTreeMap::<_, usize>::new();
    steps.iter().filter_map(RedoStep::kind).for_each(|kind| *counts.entry(kind).or_default() += 1);
    let counts = Vec::from_iter(counts.iter().map(|(kind, count)| format!("{kind} ({count})")));
    let database = database.unwrap_or("-");
    let counts = counts.join(", ");
    let first = format!("  {}  {}  {database}  {counts}", record.position, record.time);
    let conflicts = conflicts.iter().map(|conflict| format!("      CONFLICT: {conflict}"));
    let lines = std::iter::once(first).chain(conflicts);
    lines.map(|line| line.replace(char::is_control, " ") + "\n").collect()
}

/// Turns every line of `text` into an SQL comment. A name may hold a line break, which must not end the
/// comment.
fn commented(text: &str) -> String {
    text.split_terminator(['\n', '\r']).fold(String::new(), |mut all, line| {
        let _ = writeln!(all, "-- {}", line.replace('\0', " "));
        all
    })
}
