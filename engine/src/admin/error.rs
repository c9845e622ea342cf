//! How a command fails.

use crate::host::Address;
use crate::log::{FileError, Halt, Position, ReadError};
use crate::replication::TrustError;
use crate::replication::peer::PeerError;
use crate::store::StoreError;

/// Why a command failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum OperatorError {
    #[error("{address}: {source}")]
    Session { address: Address, source: PeerError },
    /// The node has answered that it cannot carry out the request.
    #[error("{address}: {reason}")]
    Declined { address: Address, reason: String },
    /// The node was not promoted, because another promotion came first.
    #[error("{address}: {reason}")]
    GaveWay { address: Address, reason: String },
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
    /// Whether the command's last request may still take effect, because the session failed without an
    /// answer.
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
