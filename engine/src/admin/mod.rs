//! What an operator's commands do, from their arguments to their result. They reach the world only
//! through a [`Host`](crate::host::Host), so the command line and the simulator run the same code.

mod backup;
mod import;
pub(crate) mod permissions;
mod restore;
mod verify;

pub use backup::{Backup, Span};
pub use import::Import;
pub use restore::{Restore, Restored};
pub use verify::Verify;

pub use crate::replication::operator::failover::{Failover, FailoverEvent};
pub use crate::replication::operator::{
    BackupProgress, CommandError, Finding, RestorePoint, Verdict,
};
