//! What a commit waits for. The policy is a setting in the log, so a promoted standby knows which
//! promises were made, and to how many members.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::config::{AckMode, ClusterConfig, MinAcks, ReplicationConfig};
use crate::log::Level;
use crate::replication::Alone;
use crate::store::{Commit, Setting};

pub(super) const POLICY: Setting<LoggedPolicy> = Setting::new("standby.policy");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct AckPolicy {
    /// `None` if no mode was set. That means `sync_quorum`, except that the primary goes on alone by itself
    /// while there is no standby to fail over to.
    pub mode: Option<AckMode>,
    pub min_acks: MinAcks,
    pub ack_timeout: Duration,
    /// If this is not zero, it replaces `mode`: a commit waits this long for all standbys, and then succeeds
    /// even if some have not answered.
    pub wait_for_all: Duration,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum PolicyChange {
    Mode(Option<AckMode>),
    MinAcks(MinAcks),
    AckTimeout(Duration),
    WaitForAll(Duration),
}

impl From<ReplicationConfig> for AckPolicy {
    fn from(ReplicationConfig { mode, min_acks, ack_timeout_ms }: ReplicationConfig) -> AckPolicy {
        AckPolicy {
            mode,
            min_acks,
            ack_timeout: ack_timeout_ms.get(),
            wait_for_all: Duration::ZERO,
        }
    }
}

impl AckPolicy {
    pub fn mode(&self) -> AckMode {
        self.mode.unwrap_or(AckMode::SyncQuorum)
    }

    pub(super) fn changed(mut self, change: &PolicyChange) -> AckPolicy {
        match *change {
            PolicyChange::Mode(mode) => (self.mode, self.wait_for_all) = (mode, Duration::ZERO),
            PolicyChange::MinAcks(min_acks) => self.min_acks = min_acks,
            PolicyChange::AckTimeout(timeout) => self.ack_timeout = timeout,
            PolicyChange::WaitForAll(timeout) => self.wait_for_all = timeout,
        }
        self
    }
}

/// The value of the policy's setting in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct LoggedPolicy {
    pub policy: AckPolicy,
    /// The membership: how many standbys the primary has.
    pub standbys: usize,
    /// The policy in a primary's config when one was last adopted. A policy from `SET GLOBAL` lasts through
    /// restarts and failovers, until a primary starts with a config that differs from this.
    configured: Option<AckPolicy>,
    /// Why the primary is going on alone, if it is. This applies only to the node that logged it.
    #[serde(default)]
    pub alone: Option<Alone>,
    #[serde(default)]
    level: Level,
}

impl LoggedPolicy {
    /// The policy as of `commit`; `None` in a log that no primary has written to.
    pub fn logged(commit: &Commit) -> Option<LoggedPolicy> {
        POLICY.get(commit.settings())
    }

    /// The policy that a primary with `config` starts with, if its log has `logged`.
    pub fn adopt(logged: Option<LoggedPolicy>, config: &ClusterConfig) -> LoggedPolicy {
        let configured = config.replication.map(AckPolicy::from);
        let standbys = config.standby_remotes.len();
        let policy = match logged {
            // At the first format level, `async` was also the default for a cluster that named no mode. Treat
            // that as no mode.
            Some(LoggedPolicy { policy, level: Level::FIRST, configured: None, .. })
                if configured.is_none() && policy.mode == Some(AckMode::Async) =>
            {
                AckPolicy { mode: None, ..policy }
            }
            Some(logged) if configured.is_none() || configured == logged.configured => {
                logged.policy
            }
            _ => config.replication.unwrap_or_default().into(),
        };
        let configured = configured.or(logged.and_then(|logged| logged.configured));
        LoggedPolicy { policy, standbys, configured, alone: None, level: Level::CURRENT }
    }

    /// Returns this policy with `alone` set to the first of `reasons` that the policy allows, or to `None`.
    pub fn alone_for(self, reasons: impl IntoIterator<Item = Alone>) -> LoggedPolicy {
        let is_allowed = |reason: &Alone| {
            self.quorum() > 0 && (*reason == Alone::Told || self.policy.mode.is_none())
        };
        LoggedPolicy { alone: reasons.into_iter().find(is_allowed), ..self }
    }

    /// Returns this policy, strengthened as far as automatic failover needs: every commit waits for a majority.
    pub fn fit_for_elections(mut self) -> LoggedPolicy {
        let policy = &mut self.policy;
        policy.mode = policy.mode.and(Some(AckMode::SyncQuorum));
        policy.wait_for_all = Duration::ZERO;
        if policy.min_acks.of(self.standbys) < MinAcks::Majority.of(self.standbys) {
            policy.min_acks = MinAcks::Majority;
        }
        LoggedPolicy { alone: None, ..self }
    }

    /// How many standbys a commit waits for while the quorum is in force.
    pub fn quorum(&self) -> usize {
        let is_quorum =
            self.policy.mode() == AckMode::SyncQuorum && self.policy.wait_for_all.is_zero();
        if is_quorum { self.policy.min_acks.of(self.standbys) } else { 0 }
    }

    /// How many standbys are certain to hold every write acknowledged under this policy.
    pub fn guaranteed_copies(&self) -> usize {
        if self.alone.is_some() { 0 } else { self.quorum() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn set_global_outlives_a_restart_but_not_an_edited_config() {
        let config = |replication| ClusterConfig { replication, ..ClusterConfig::default() };
        let quorum =
            ReplicationConfig { mode: Some(AckMode::SyncQuorum), ..ReplicationConfig::default() };
        let mut terms = LoggedPolicy::adopt(None, &config(Some(quorum)));
        terms.policy = terms.policy.changed(&PolicyChange::Mode(Some(AckMode::Async)));

        assert_eq!(LoggedPolicy::adopt(Some(terms), &config(Some(quorum))), terms);
        assert_eq!(LoggedPolicy::adopt(Some(terms), &config(None)), terms);
        let edited = ReplicationConfig { min_acks: "1".parse().unwrap(), ..quorum };
        assert_eq!(LoggedPolicy::adopt(Some(terms), &config(Some(edited))).policy, edited.into());
    }

    #[test]
    fn the_logged_form_is_stable() {
        let json = r#"{"policy":{"mode":null,"min_acks":"majority","ack_timeout":{"secs":5,"nanos":0},"wait_for_all":{"secs":0,"nanos":0}},"standbys":3,"configured":null,"alone":"told","level":2}"#;
        let terms = Setting::<LoggedPolicy>::decode(json);
        assert_eq!((terms.quorum(), terms.guaranteed_copies()), (2, 0));
        assert_eq!(Setting::encode(&terms), json);
    }

    #[test]
    fn an_upgrade_keeps_async_only_where_a_config_named_it() {
        let policy = r#"{"mode":"async","min_acks":"majority","ack_timeout":{"secs":5,"nanos":0},"wait_for_all":{"secs":0,"nanos":0}}"#;
        let upgraded = |configured: &str, replication| {
            let json = format!(r#"{{"policy":{policy},"standbys":1,"configured":{configured}}}"#);
            let config = ClusterConfig { replication, ..ClusterConfig::default() };
            LoggedPolicy::adopt(Some(Setting::<LoggedPolicy>::decode(&json)), &config).policy.mode
        };
        let unnamed = ReplicationConfig::default();
        let named = Some(AckMode::Async);
        assert_eq!(upgraded("null", None), None);
        assert_eq!(upgraded(policy, Some(unnamed)), None);
        assert_eq!(upgraded(policy, Some(ReplicationConfig { mode: named, ..unnamed })), named);
    }
}
