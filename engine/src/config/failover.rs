//! The `cluster.failover` section: whether the members elect their primary.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{AckMode, Millis, ReplicationConfig, forms};

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FailoverConfig {
    #[serde(deserialize_with = "forms::word")]
    pub mode: FailoverMode,
    /// An election prefers the member with the highest priority, and never chooses one with 0.
    #[serde(deserialize_with = "forms::number")]
    pub priority: u32,
    /// How long a primary may be silent before it is replaced.
    pub timeout_ms: Millis,
}

/// Who replaces a lost primary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub(crate) enum FailoverMode {
    #[default]
    Manual,
    Automatic,
}

impl Default for FailoverConfig {
    fn default() -> FailoverConfig {
        FailoverConfig { mode: FailoverMode::Manual, priority: 1, timeout_ms: Millis::new(1000) }
    }
}

impl FailoverConfig {
    /// How many members a cluster may have under automatic failover.
    pub const MEMBERS: RangeInclusive<usize> = 3..=15;
    /// How many heartbeats members send in one timeout.
    pub const HEARTBEATS: u32 = 10;
    const TIMEOUT_MIN: Duration = Duration::from_millis(50);

    pub fn is_automatic(&self) -> bool {
        self.mode == FailoverMode::Automatic
    }

    pub(super) fn check(
        &self,
        standbys: usize,
        replication: ReplicationConfig,
    ) -> Result<(), String> {
        let needs = "cluster.failover.mode: automatic needs";
        let majority = standbys.div_ceil(2);
        if self.timeout_ms.get() < Self::TIMEOUT_MIN {
            let least = Self::TIMEOUT_MIN.as_millis();
            Err(format!("cluster.failover.timeout_ms must be at least {least}"))
        } else if !self.is_automatic() {
            Ok(())
        } else if !Self::MEMBERS.contains(&(standbys + 1)) {
            Err(format!(
                "{needs} {} to {} members, and this server with its standby_remotes makes {}",
                Self::MEMBERS.start(),
                Self::MEMBERS.end(),
                standbys + 1
            ))
        } else if replication.mode == Some(AckMode::Async) {
            Err(format!(
                "{needs} cluster.replication.mode: sync_quorum, since an election would lose \
                 asynchronous writes"
            ))
        } else if replication.min_acks.of(standbys) < majority {
            Err(format!(
                "{needs} cluster.replication.min_acks at `majority` or at least {majority}, so that \
                 every majority holds each acknowledged write"
            ))
        } else {
            Ok(())
        }
    }
}
