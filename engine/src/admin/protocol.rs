//! The messages between a command and a node. A command passes the same handshake as a peer, so it needs the
//! same secret and TLS. With the follower secret it can only read.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::host::Timestamp;
use crate::log::{Epoch, Lineage, Position};
use crate::replication::BackupMark;
use crate::replication::peer::Rights;
use crate::replication::standby::Consent;
use crate::sql::RedoRequest;
use crate::store::Coverage;

/// How often a node that is at work on a request says so.
pub(super) const WORKING_INTERVAL: Duration = Duration::from_millis(500);

pub(super) const ONLY_READS: &str = "this needs the cluster secret; the follower secret only reads";

/// The result of a node's work on a request. The error is for the operator to read.
pub(super) type RequestResult<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// A command's request. A session carries any number of them, and each is answered before the next is sent.
#[derive(Serialize, Deserialize)]
pub(super) enum OperatorRequest {
    /// Answered by a [`crate::replication::NodeReport`].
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
    /// Answered by the promotion's verdict on lost writes, or by its warnings if either end is at the first
    /// format level.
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
    Verify(VerifyStep),
    /// Answered by pieces of text, and then by `None`.
    SetAside(RedoRequest),
}

impl OperatorRequest {
    pub fn needs(&self) -> Rights {
        match self {
            // The steps of `Verify` that write check for member rights themselves.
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
pub(super) enum Reply<T> {
    Working,
    Done(T),
    Declined(String),
    /// Like `Declined`, for a promotion that lost to a concurrent one. The command may survey the members
    /// again.
    GaveWay(String),
}

#[derive(Serialize, Deserialize)]
pub(super) struct FollowAccepted {
    /// How far the node's log is durable and acknowledged.
    pub durable: Position,
    /// When the node was asked, by its clock.
    pub time: Timestamp,
    /// The time up to which the node's log is known to be complete. A server at the first format level sends
    /// none.
    #[serde(default)]
    pub coverage: Option<Coverage>,
    /// How often the node expects to hear from a follower.
    pub heartbeat: Duration,
}

/// The steps of `understudy verify`, in the order that they come.
#[derive(Serialize, Deserialize)]
pub(in crate::admin) enum VerifyStep {
    /// Watch for the barrier with this nonce, and keep a view of the state at that record.
    Watch { nonce: u64 },
    /// Answered by the node's [`CopyProgress`].
    Intake,
    /// Hold back writes to these databases, and in a mesh all of this node's own. Answered by the
    /// [`CopyProgress`] that another node needs in order to have the same.
    Hold { databases: BTreeSet<String> },
    /// Wait until the node has reached `goal`. Answered by whether it did within `patience`.
    CatchUp { goal: CopyProgress, patience: Duration },
    /// Log the barrier with this nonce. Answered by whether the node did, which it can only if it writes its
    /// own log.
    LogLandmark { nonce: u64 },
    /// Let writes go on. Answered by the node's contents at the barrier, if it reaches that within
    /// `patience`.
    Digest { patience: Duration },
}

/// How much a node has merged or copied from the logs of other nodes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::admin) struct CopyProgress {
    /// For each database from another cluster, a position in the master's log.
    pub copies: BTreeMap<String, Position>,
    /// For each origin in a mesh, its watermark.
    pub origins: BTreeMap<String, u64>,
}
