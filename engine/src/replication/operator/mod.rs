//! What the command line asks of running nodes. It comes through the peer gate like any peer, so
//! it needs the same secret and TLS, and the follower secret lets it only look.
//!
//! [`serve`] is the node's end and [`Console`] the operator's. Each command has a file.

mod alone;
mod archive;
mod backup;
mod console;
pub(crate) mod failover;
mod follow;
mod import;
mod problems;
mod restore;
mod serve;
mod set_aside;
mod survey;
mod verify;

use std::error::Error;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use archive::{Archive, Chain};
pub use backup::BackupProgress;
pub(crate) use console::Console;
pub(crate) use import::Importer;
pub use restore::RestorePoint;
pub(crate) use set_aside::{Redo, RedoRequest};
pub(crate) use survey::{FoundNode, Survey};
pub use verify::{Finding, Verdict};

use super::peer::{PeerError, Rights};
use super::standby::Consent;
use super::{BackupMark, TrustError};
use crate::host::{Address, Timestamp};
use crate::log::{Epoch, FileError, Halt, Lineage, Position, ReadError};
use crate::store::{Coverage, StoreError};

/// How often a node that is at work on a request says so.
const WORKING_INTERVAL: Duration = Duration::from_millis(500);

const ONLY_READS: &str = "this needs the cluster secret; the follower secret only reads";

/// The result of a node's work on a request. The error is for the operator to read.
type RequestResult<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// Why a command failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OperatorError {
    #[error("{address}: {source}")]
    Session { address: Address, source: PeerError },
    /// The node has answered that it cannot do it.
    #[error("{address}: {reason}")]
    Declined { address: Address, reason: String },
    #[error(
        "{address} has the log only up to position {position}, and the backup is further on; wait \
         until it has caught up, or use a new directory if it has lost its data"
    )]
    Behind { address: Address, position: Position },
    #[error("{0}")]
    Impossible(String),
    #[error("cannot read the pages to import: {0}")]
    Input(std::io::Error),
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Halted(#[from] Halt),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Why a command failed, for a caller outside the engine.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct CommandError(OperatorError);

impl CommandError {
    /// Whether its last request may yet take effect.
    pub fn is_uncertain(&self) -> bool {
        matches!(self.0, OperatorError::Session { .. })
    }
}

macro_rules! command_error_from {
    ($($cause:ty),+) => {$(
        impl From<$cause> for CommandError {
            fn from(cause: $cause) -> CommandError {
                CommandError(cause.into())
            }
        }
    )+};
}

command_error_from!(OperatorError, TrustError, FileError, StoreError);

/// A session carries any number of these, each answered before the next.
#[derive(Serialize, Deserialize)]
enum OperatorRequest {
    /// Answered by a [`super::NodeReport`].
    Report,
    /// Demote once any one standby has everything.
    StepDown {
        epoch: Epoch,
    },
    /// Answered by what a promotion would cost now, and declined if it would be refused.
    CheckPromotion {
        epoch: Epoch,
        consent: Consent,
    },
    /// Answered by what the promotion has concluded; if either end is at the first level, by its warnings.
    Promote {
        epoch: Epoch,
        #[serde(default)]
        consent: Consent,
    },
    /// Answered by whether commits had a quorum to wait for.
    GoOnAlone,
    /// Answered by a [`FollowAccepted`], after which the session is the log stream.
    Follow {
        lineage: Lineage,
    },
    /// Keep the log that this backup needs next.
    KeepLog(BackupMark),
    /// Keep no log for the backups with this id or directory. Answered by their marks.
    ForgetBackup(String),
    /// Once this is answered, pages follow, and then `EndImport`.
    Import {
        database: String,
    },
    EndImport,
    Verify(verify::VerifyStep),
    /// Answered by pieces of text, and then by `None`.
    SetAside(RedoRequest),
}

impl OperatorRequest {
    fn needs(&self) -> Rights {
        match self {
            // The steps of a comparison that write ask for more themselves.
            OperatorRequest::Report
            | OperatorRequest::Follow { .. }
            | OperatorRequest::Verify(_) => Rights::Follower,
            OperatorRequest::KeepLog(_) => Rights::Follower,
            OperatorRequest::ForgetBackup(_) | OperatorRequest::SetAside(_) => Rights::Member,
            OperatorRequest::StepDown { .. }
            | OperatorRequest::CheckPromotion { .. }
            | OperatorRequest::Promote { .. }
            | OperatorRequest::GoOnAlone
            | OperatorRequest::Import { .. }
            | OperatorRequest::EndImport => Rights::Member,
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Reply<T> {
    Working,
    Done(T),
    Declined(String),
}

#[derive(Serialize, Deserialize)]
struct FollowAccepted {
    /// How far the node's log is durable and acknowledged.
    durable: Position,
    /// When the node was asked, by its clock.
    time: Timestamp,
    /// A server at the first format level gives none.
    #[serde(default)]
    coverage: Option<Coverage>,
    /// How often the node expects to hear from a follower.
    heartbeat: Duration,
}
