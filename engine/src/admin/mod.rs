//! What an operator's commands do, from their arguments to their result. They reach the world only
//! through a [`Host`](crate::host::Host), so the command line and the simulator run the same code.
//!
//! A command talks to running nodes through a `Console`, and each node answers with its
//! `OperatorService`. Each command has a module.

mod alone;
mod backup;
mod console;
mod error;
mod failover;
mod import;
pub(crate) mod permissions;
mod problems;
mod protocol;
mod restore;
mod service;
mod set_aside;
mod survey;
mod verify;

pub(crate) use backup::Archive;
pub use backup::{Backup, BackupProgress, Span};
pub(crate) use console::Console;
pub use error::CommandError;
pub use failover::{Failover, FailoverEvent};
pub use import::Import;
pub use restore::{Restore, RestorePoint, Restored};
pub(crate) use service::OperatorService;
pub(crate) use survey::{FoundNode, Survey};
pub use verify::{Finding, Verdict, Verify};

use error::OperatorError;
use protocol::{
    FollowAccepted, ONLY_READS, OperatorRequest, Reply, RequestResult, WORKING_INTERVAL,
};
