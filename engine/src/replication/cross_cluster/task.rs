//! What a task is, and the note in which the master describes it when it commits.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::host::Timestamp;
use crate::log::{Body, Change, Changes, Position, Record, Remarks};
use crate::replication::note_tags::TASK_NOTE;
use crate::series::is_metadata_table;

macro_rules! operations {
    ($($code:literal $variant:ident $name:literal,)+) => {
        /// What a client did. The codes are in the log, and never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub(crate) enum Operation {
            $(#[serde(rename = $name)] $variant = $code,)+
        }

        impl Operation {
            pub fn name(self) -> &'static str {
                match self {
                    $(Operation::$variant => $name,)+
                }
            }

            fn from_code(code: u8) -> Option<Operation> {
                match code {
                    $($code => Some(Operation::$variant),)+
                    _ => None,
                }
            }
        }
    };
}

operations! {
    1 Append "APPEND",
    2 AppendToPartitions "APPEND_CHUNK_GRANULARITY",
    3 Delete "SQL_DELETE",
    4 Update "SQL_UPDATE",
    5 Upsert "UPSERT",
    6 DropTable "DROP_TABLE",
    7 DropPartition "DROP_PARTITION",
    8 DropDatabase "DROP_DB",
    9 AddRangePartition "ADD_RANGE_PARTITION",
    10 AddListPartition "ADD_VALUE_PARTITION",
    11 CreateDatabase "CREATE_DOMAIN",
    12 CreateTable "CREATE_TABLE",
    13 CreatePartitionedTable "CREATE_PARTITIONED_TABLE",
    14 AddColumn "ADD_COLUMN",
    15 DropColumn "DROP_COLUMN",
    16 RenameTable "RENAME_TABLE",
    17 Truncate "TRUNCATE_TABLE",
    18 ReplaceColumn "REPLACE_COLUMN",
    19 CommentColumn "SET_COLUMN_COMMENT",
    20 RenameColumn "RENAME_COLUMN",
    21 OtherSchemaChange "SCHEMA_CHANGE",
    22 Mixed "MIXED",
}

/// What a transaction's statements set out to do, which its rows alone do not tell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Intent {
    pub operation: Operation,
    /// The table that the statements name; `None` if they name several.
    pub table: Option<Arc<str>>,
}

impl Intent {
    pub fn new(operation: Operation, table: &str) -> Intent {
        Intent { operation, table: (!table.is_empty()).then(|| table.into()) }
    }

    /// Merges this statement's intent into that of the transaction so far.
    pub fn add_to(self, so_far: &mut Option<Intent>) {
        let Some(so_far) = so_far else { return *so_far = Some(self) };
        if so_far.operation != self.operation {
            so_far.operation = Operation::Mixed;
        }
        so_far.table.take_if(|table| self.table.as_ref() != Some(table));
    }

    /// Infers the intent from the changes, for a transaction that did not come through SQL or that committed
    /// before its database was enabled.
    pub(super) fn guess(changes: Changes) -> Intent {
        let mut intent = None;
        for change in changes.iter().flatten() {
            let (operation, table) = match change {
                Change::Insert { table, .. } => (Operation::Append, table),
                Change::Update { table, .. } => (Operation::Update, table),
                Change::Delete { table, .. } => (Operation::Delete, table),
                Change::Schema { .. } => return Intent::new(Operation::OtherSchemaChange, ""),
                Change::ClearCounters | Change::Counter { .. } => continue,
            };
            if !is_metadata_table(table) {
                Intent::new(operation, table).add_to(&mut intent);
            }
        }
        intent.unwrap_or(Intent::new(Operation::Mixed, ""))
    }

    /// The note is the operation's code (1 byte), the group (8; 0 if the task starts one), the
    /// length of the table's name (4) and the name.
    pub(super) fn write_note(&self, group: Option<Position>, remarks: &mut Remarks) {
        let table = self.table.as_deref().unwrap_or_default().as_bytes();
        let group = group.unwrap_or_default().0;
        let length = table.len() as u32;
        let fields =
            [&[self.operation as u8][..], &group.to_le_bytes(), &length.to_le_bytes(), table];
        remarks.note(TASK_NOTE, &fields.concat());
    }

    fn read_note(changes: Changes) -> Option<(Intent, Option<Position>)> {
        let (&code, rest) = changes.note(TASK_NOTE)?.split_first()?;
        let (&group, rest) = rest.split_first_chunk()?;
        let (&length, rest) = rest.split_first_chunk()?;
        let table = str::from_utf8(rest.get(..u32::from_le_bytes(length) as usize)?).ok()?;
        let group = Some(Position(u64::from_le_bytes(group))).filter(|id| *id != Position::ZERO);
        Some((Intent::new(Operation::from_code(code)?, table), group))
    }
}

/// One of a receiver's two execution sets. The sets share no connection, buffer or worker, so a backlog in
/// one never delays the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ExecutionSet(u8);

impl ExecutionSet {
    pub const ALL: [ExecutionSet; 2] = [ExecutionSet(0), ExecutionSet(1)];

    pub fn number(self) -> u64 {
        self.0.into()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ClusterTask {
    pub id: Position,
    /// The id of the group's first task.
    pub group: Position,
    pub operation: Operation,
    pub submitted: Timestamp,
    pub database: String,
    pub table: Option<String>,
}

impl ClusterTask {
    /// The task that stands for a database's first copy. Its id is the position at which the database was
    /// enabled.
    pub(super) fn seed(id: Position, submitted: Timestamp, database: &str) -> ClusterTask {
        let operation = Operation::CreateDatabase;
        let database = database.to_owned();
        ClusterTask { id, group: id, operation, submitted, database, table: None }
    }

    /// `None` if the record is about no database.
    pub(super) fn of(record: &Record, body: Body) -> Option<ClusterTask> {
        let database = database_of(body)?.to_owned();
        let (Intent { operation, table }, group) = match body {
            Body::Transaction { changes, .. } => {
                Intent::read_note(changes).unwrap_or_else(|| (Intent::guess(changes), None))
            }
            Body::DropDatabase { .. } => (Intent::new(Operation::DropDatabase, ""), None),
            _ => (Intent::new(Operation::CreateDatabase, ""), None),
        };
        let id = record.position;
        let table = table.map(|table| table.to_string());
        Some(ClusterTask {
            id,
            group: group.unwrap_or(id),
            operation,
            submitted: record.time,
            database,
            table,
        })
    }
}

/// The time from `time` to `now`. It is zero if the clocks disagree so much that `time` is in the future.
pub(super) fn age(time: Timestamp, now: Timestamp) -> Duration {
    Duration::from_micros(now.0.saturating_sub(time.0).max(0) as u64)
}

pub(super) fn database_of(body: Body<'_>) -> Option<&str> {
    match body {
        Body::Transaction { database, .. }
        | Body::CreateDatabase { database }
        | Body::DropDatabase { database }
        | Body::ReplaceDatabase { database, .. } => Some(database),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_comes_back_exactly() {
        for (table, group) in [("orders", Some(Position(7))), ("", None)] {
            let intent = Intent::new(Operation::Upsert, table);
            let mut remarks = Remarks::default();
            intent.write_note(group, &mut remarks);
            assert_eq!(Intent::read_note(remarks.as_changes()), Some((intent, group)));
        }
    }

    #[test]
    fn statements_keep_only_what_they_have_in_common() {
        let mut intent = None;
        Intent::new(Operation::Append, "a").add_to(&mut intent);
        Intent::new(Operation::Delete, "a").add_to(&mut intent);
        assert_eq!(intent, Some(Intent::new(Operation::Mixed, "a")));
        Intent::new(Operation::Append, "b").add_to(&mut intent);
        assert_eq!(intent, Some(Intent::new(Operation::Mixed, "")));
    }
}
