//! The store's errors, and how the cause of an error gets out of a SQLite callback.

use std::borrow::Cow;
use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use rusqlite::ErrorCode;

use crate::host::OpenError;
use crate::log::{DecodeError, FileError, Halt, Position, ReadError};
use crate::notices::Notice;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    /// SQLite refused a statement, for a reason of its own.
    #[error(transparent)]
    Sqlite(rusqlite::Error),
    #[error("unknown database '{0}'")]
    UnknownDatabase(String),
    #[error("'{name}' cannot name a database: {reason}")]
    BadDatabaseName { name: String, reason: &'static str },
    #[error("this cluster has a database '{0}' {taken}", taken = Notice::NameTaken)]
    NameTaken(String),
    /// A copy's marker or stage is not the one that the work started from.
    #[error("something else has changed the copy meanwhile")]
    Overtaken,
    #[error("savepoint {0} does not exist")]
    NoSuchSavepoint(String),
    /// The node takes no writes in its present role; the text says why.
    #[error("{0}")]
    ReadOnly(Arc<str>),
    #[error(
        "this server has restarted or been promoted, and cannot tell yet whether its last changes \
         will survive a failover; it shows them once a quorum is connected to the primary, or the \
         primary is told to go on alone"
    )]
    InDoubt,
    #[error(transparent)]
    Halted(#[from] Halt),
    /// The statement could not be replicated, or would reach outside the data directory.
    #[error("{0}")]
    Refused(String),
    #[error(
        "the transaction changes more than {limit_bytes} bytes; split it, or {}",
        Notice::TooLarge
    )]
    TooLarge { limit_bytes: u64 },
    #[error(
        "the statement needs more than {} MiB of memory, which is the most that one may take",
        limit_bytes >> 20
    )]
    OutOfMemory { limit_bytes: u64 },
    #[error(
        "{}, and the pages of this snapshot were in the way of writes; start the transaction again",
        Notice::NoReaderSpace
    )]
    SnapshotTooOld,
    #[error("the setting {key} {}: {detail}", Notice::Damage)]
    DamagedSetting { key: String, detail: BadSetting },
    /// The record was appended, but the log halted before it was known to be durable.
    #[error("{unknown}: {0}", unknown = Notice::OutcomeUnknown)]
    OutcomeUnknown(Halt),
    /// Recovery could not bring the databases up to the log.
    #[error("{}", .0.cause())]
    Unrecoverable(Halt),
    #[error("the transaction was rolled back by an earlier error; start it again")]
    Aborted,
    #[error("{} is in use by another Understudy process; stop that one first", .0.display())]
    InUse(PathBuf),
    #[error("a restore into {} has not finished; run it again", .0.display())]
    UnfinishedRestore(PathBuf),
    #[error("{} is not empty, and a restore overwrites nothing", .0.display())]
    NotEmpty(PathBuf),
    /// A row is not what the record says that it was.
    #[error("table {table} has diverged from its source: {detail}")]
    Diverged { table: String, detail: &'static str },
    /// Only a snapshot can take a filtered copy past this record.
    #[error("{0}, which this server's filter cannot follow")]
    BeyondFilter(String),
    /// The state, or a snapshot, leaves out tables that this node must have.
    #[error("{what} lacks the rows of {tables}, which this server does not ignore; {advice}")]
    Filtered { what: &'static str, tables: String, advice: &'static str },
    #[error("cannot apply record {position}: {source}")]
    Apply { position: Position, source: Box<StoreError> },
    #[error("a record cannot be decoded: {0}")]
    Decode(#[from] DecodeError),
    #[error("the snapshot is not valid: {0}")]
    BadSnapshot(&'static str),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Read(#[from] ReadError),
}

/// Why the value of a setting does not decode.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct BadSetting(pub Cow<'static, str>);

impl From<serde_json::Error> for BadSetting {
    fn from(error: serde_json::Error) -> BadSetting {
        BadSetting(error.to_string().into())
    }
}

impl OpenError for StoreError {
    fn lacks_descriptors(&self) -> bool {
        match self {
            StoreError::File(error) => error.lacks_descriptors(),
            StoreError::Read(error) => error.lacks_descriptors(),
            StoreError::Apply { source, .. } => source.lacks_descriptors(),
            _ => false,
        }
    }
}

thread_local! {
    static CAUSE: RefCell<Option<StoreError>> = const { RefCell::new(None) };
}

/// Saves the cause of a failure inside a callback, which can return only an error code to SQLite. SQLite
/// runs its callbacks on the calling thread, so the caller finds the cause in a thread-local.
pub(super) fn leave_cause(cause: StoreError) {
    CAUSE.set(Some(cause));
}

pub(super) fn take_cause() -> Option<StoreError> {
    CAUSE.take()
}

/// Turns a successful `outcome` into an error if SQLite failed to read a page and carried on. An integrity
/// check does that, and would otherwise list a failing disk or a wrong checksum among its findings, as a
/// bare error code.
pub(super) fn fail_on_file_error<T, E: From<StoreError>>(outcome: Result<T, E>) -> Result<T, E> {
    match CAUSE.take() {
        Some(cause @ StoreError::File(_)) if outcome.is_ok() => Err(cause.into()),
        cause => {
            CAUSE.set(cause);
            outcome
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> StoreError {
        let code = error.sqlite_error_code();
        match CAUSE.take() {
            Some(cause) if code != Some(ErrorCode::ConstraintViolation) => cause,
            _ => StoreError::Sqlite(error),
        }
    }
}
