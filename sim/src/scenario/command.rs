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
    /// The command must succeed, and its output must contain this text.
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
    /// Runs the command with `--follow`, and stops it this long after it has first caught up.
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
    /// Restores with `--position`, to this many records before the backup's last record.
    pub records_back: Option<u64>,
    /// Restores with `--time`, to this time since the start of the run.
    pub time: Option<Span>,
    /// Kills a first attempt within this long. The step then runs the command again.
    pub interrupt_within: Option<Span>,
    /// Kills a first attempt just before a change to the disk. The seed picks that change from this many,
    /// counted from the command's start.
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
    /// Whether the scenario has made two nodes differ, which the command must then report.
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
