//! What a commit waits for. The policy is a setting in the log, so a promoted standby knows which
//! promises were made, and to how many members.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{AckMode, ClusterConfig, MinAcks, ReplicationConfig};
use crate::store::Commit;

pub(super) const POLICY_KEY: &str = "standby.policy";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Policy {
    pub mode: AckMode,
    pub min_acks: MinAcks,
    pub ack_timeout: Duration,
    /// Unless zero, this replaces `mode`: a commit waits so long for all standbys, and then
    /// succeeds all the same.
    pub wait_for_all: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum PolicyChange {
    Mode(AckMode),
    MinAcks(MinAcks),
    AckTimeout(Duration),
    WaitForAll(Duration),
}

impl From<ReplicationConfig> for Policy {
    fn from(ReplicationConfig { mode, min_acks, ack_timeout_ms }: ReplicationConfig) -> Policy {
        Policy { mode, min_acks, ack_timeout: ack_timeout_ms.get(), wait_for_all: Duration::ZERO }
    }
}

impl Policy {
    pub(super) fn changed(mut self, change: &PolicyChange) -> Policy {
        match *change {
            PolicyChange::Mode(mode) => (self.mode, self.wait_for_all) = (mode, Duration::ZERO),
            PolicyChange::MinAcks(min_acks) => self.min_acks = min_acks,
            PolicyChange::AckTimeout(timeout) => self.ack_timeout = timeout,
            PolicyChange::WaitForAll(timeout) => self.wait_for_all = timeout,
        }
        self
    }
}

/// The value of the setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Terms {
    pub policy: Policy,
    /// The membership: how many standbys the primary has.
    pub standbys: usize,
    /// What a primary's config said when it was last taken up. `SET GLOBAL` holds through restarts
    /// and failovers until a primary starts with a config that says something else.
    configured: Option<Policy>,
}

impl Terms {
    /// The terms as of `commit`; `None` in a log that no primary has written to.
    pub fn logged(commit: &Commit) -> Option<Terms> {
        commit.setting(POLICY_KEY).map(Terms::decode)
    }

    pub fn decode(json: &str) -> Terms {
        serde_json::from_str(json).expect("later versions only add to the policy")
    }

    /// The terms under which a primary with `config` goes on from `logged`.
    pub fn adopt(logged: Option<Terms>, config: &ClusterConfig) -> Terms {
        let (configured, standbys) =
            (config.replication.map(Policy::from), config.standby_remotes.len());
        match logged {
            Some(logged) if configured.is_none() || configured == logged.configured => {
                Terms { standbys, ..logged }
            }
            _ => Terms {
                policy: config.replication.unwrap_or_default().into(),
                standbys,
                configured,
            },
        }
    }

    /// How many standbys are certain to hold every write acknowledged under these terms.
    pub fn guaranteed_copies(&self) -> usize {
        let is_quorum =
            self.policy.mode == AckMode::SyncQuorum && self.policy.wait_for_all.is_zero();
        if is_quorum { self.policy.min_acks.of(self.standbys) } else { 0 }
    }

    pub fn encode(&self) -> String {
        serde_json::to_string(self).expect("the policy has only string keys")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_global_outlives_a_restart_but_not_an_edited_config() {
        let config = |replication| ClusterConfig { replication, ..ClusterConfig::default() };
        let quorum =
            ReplicationConfig { mode: AckMode::SyncQuorum, ..ReplicationConfig::default() };
        let mut terms = Terms::adopt(None, &config(Some(quorum)));
        terms.policy = terms.policy.changed(&PolicyChange::Mode(AckMode::Async));

        assert_eq!(Terms::adopt(Some(terms), &config(Some(quorum))), terms);
        assert_eq!(Terms::adopt(Some(terms), &config(None)), terms);
        let edited = ReplicationConfig { min_acks: "1".parse().unwrap(), ..quorum };
        assert_eq!(Terms::adopt(Some(terms), &config(Some(edited))).policy, edited.into());
    }

    #[test]
    fn the_logged_form_is_stable() {
        let json = r#"{"policy":{"mode":"sync_quorum","min_acks":"majority","ack_timeout":{"secs":5,"nanos":0},"wait_for_all":{"secs":0,"nanos":0}},"standbys":3,"configured":null}"#;
        let terms: Terms = serde_json::from_str(json).unwrap();
        assert_eq!((terms.guaranteed_copies(), terms.encode().as_str()), (2, json));
    }
}
