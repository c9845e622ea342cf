//! The steps that run one of the `understudy` binary's commands.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::Span;

/// `understudy failover`, run on the machine of a node that is up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FailoverCall {
    pub to: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub primary_lost: bool,
    #[serde(default, skip_serializing_if = "is_false")]
    pub accept_loss: bool,
    #[serde(default, skip_serializing_if = "is_false")]
    pub dry_run: bool,
    pub interrupt_within: Option<Span>,
    /// It must succeed, and print this.
    pub prints: Option<String>,
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

/// `understudy backup`, into the one backup directory of the machine that runs it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BackupCall {
    /// The node to copy, if it is not the machine's own.
    pub from: Option<String>,
    /// With `--follow`, which is stopped this long after it has first caught up.
    pub follow: Option<Span>,
    pub interrupt_within: Option<Span>,
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

/// `understudy restore` of a machine's backup, onto a spare machine.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RestoreCall {
    /// With `--position`, this many records before the backup's last.
    pub records_back: Option<u64>,
    /// With `--time`, as a time of the run.
    pub time: Option<Span>,
    /// A first try is killed within this long. The step goes on to a second.
    pub interrupt_within: Option<Span>,
    /// A first try is killed just before one of this many changes to the disk.
    pub within_operations: Option<NonZeroU32>,
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

/// `understudy import` of the simulator's own SQLite file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ImportCall {
    pub database: String,
    /// The node to import into, if it is not the machine's own.
    pub into: Option<String>,
    pub interrupt_within: Option<Span>,
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

/// `understudy verify`, starting from the machine's own node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VerifyCall {
    /// The story has made two nodes differ, and the command must say so.
    #[serde(default, skip_serializing_if = "is_false")]
    pub differs: bool,
    pub interrupt_within: Option<Span>,
    pub error: Option<String>,
    #[serde(default, skip_serializing_if = "is_false")]
    pub any_outcome: bool,
}

pub(super) fn is_false(flag: &bool) -> bool {
    !flag
}
