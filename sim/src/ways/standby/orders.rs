//! What the operator asked for, read from the configs and from the SQL in the story. The checkers
//! judge the engine by this, and not by what the engine says that it was asked.

use std::time::Duration;

use toml::{Table, Value};

use crate::ledger::Write;
use crate::scenario::setting;
use crate::story::{Answer, Call, NodeId, Role, Standing, Story, What};

/// An order that a node be primary at an epoch.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    pub node: NodeId,
    pub epoch: u64,
    /// The promotion. `None` is the node's bootstrap config.
    pub call: Option<Call>,
    pub ended: Duration,
    pub accepts_loss: bool,
    /// Another node had stepped down to this epoch.
    pub follows_demotion: bool,
}

/// One setting of the acknowledgement policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Setting {
    /// Whether commits wait for a quorum.
    Quorum(bool),
    MinAcks(usize),
}

#[derive(Clone, Debug)]
struct PolicyChange {
    node: NodeId,
    setting: Setting,
    call: Call,
    ended: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Orders {
    pub claims: Vec<Claim>,
    /// Some config leaves the mode to the default, or an operator has set it back to that.
    pub may_name_no_mode: bool,
    configured: Vec<Setting>,
    changes: Vec<PolicyChange>,
}

pub(crate) fn bootstrap(config: &Table) -> Standing {
    let role = setting(config, "cluster.bootstrap_role").and_then(Value::as_str);
    let epoch = setting(config, "cluster.bootstrap_epoch").and_then(Value::as_integer);
    let role = if role == Some("standby") { Role::Standby } else { Role::Primary };
    Standing { role, epoch: epoch.unwrap_or(0) as u64 }
}

/// How many standbys a commit waits for under this config.
pub(crate) fn configured_acks(config: &Table, standbys: usize) -> usize {
    acks(&configured_policy(config, standbys))
}

pub(crate) fn names_a_mode(config: &Table) -> bool {
    setting(config, "cluster.replication.mode").is_some()
}

fn configured_policy(config: &Table, standbys: usize) -> [Setting; 2] {
    let mode = setting(config, "cluster.replication.mode").and_then(Value::as_str);
    let count = setting(config, "cluster.replication.min_acks").map(Value::to_string);
    let count = min_acks(count.unwrap_or_default().trim_matches('"'), standbys);
    [Setting::Quorum(mode != Some("async")), count]
}

fn min_acks(text: &str, standbys: usize) -> Setting {
    Setting::MinAcks(text.parse().unwrap_or(standbys.div_ceil(2)))
}

/// The fewest acknowledgements that any mix of these settings asks for.
fn acks(settings: &[Setting]) -> usize {
    let each = settings.iter().filter_map(|setting| match setting {
        Setting::Quorum(true) => None,
        Setting::Quorum(false) => Some(0),
        Setting::MinAcks(count) => Some(*count),
    });
    each.min().unwrap_or(0)
}

impl Orders {
    pub fn new(configs: &[Table], story: &Story) -> Orders {
        let standbys = story.nodes().count() - 1;
        let configured = story.nodes().flat_map(|it| configured_policy(&configs[it.0], standbys));
        let mut orders = Orders {
            claims: Vec::new(),
            may_name_no_mode: story.nodes().any(|node| !names_a_mode(&configs[node.0])),
            configured: configured.collect(),
            changes: Vec::new(),
        };
        let mut vacated = Vec::new();
        for node in story.nodes() {
            let Standing { role, epoch } = bootstrap(&configs[node.0]);
            let (call, ended, accepts_loss, follows_demotion) = Default::default();
            let claim = Claim { node, epoch, call, ended, accepts_loss, follows_demotion };
            orders.claims.extend((role == Role::Primary).then_some(claim));
        }
        for (event, call) in story.calls() {
            let (node, ended, sql) = (event.node, event.time, call.request.to_lowercase());
            let words = sql.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
            let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
            let changed_nothing =
                matches!(&call.answer, Answer::Error(text) if text.contains("Nothing has changed"));
            match words[..] {
                [
                    "call",
                    "assume_role" | "dolt_assume_cluster_role",
                    "primary",
                    epoch,
                    ref rest @ ..,
                ] if let Ok(epoch) = epoch.parse()
                    && !changed_nothing =>
                {
                    orders.claims.push(Claim {
                        node,
                        epoch,
                        call: Some(call.clone()),
                        ended,
                        accepts_loss: rest == ["accept_loss"],
                        follows_demotion: vacated.iter().any(|&(by, at)| by != node && at == epoch),
                    });
                }
                ["call", "assume_role", "standby", epoch]
                | ["call", "transition_to_standby", epoch, _]
                    if let Ok(epoch) = epoch.parse::<u64>()
                        && call.answer == Answer::Done
                        && story.was_primary(node, call.started) =>
                {
                    vacated.push((node, epoch));
                }
                _ => {}
            }
            for pair in words.windows(2).filter(|_| words[0] == "set") {
                let setting = match pair[0] {
                    "cluster_ack_mode" => {
                        orders.may_name_no_mode |= pair[1] == "default";
                        Setting::Quorum(pair[1] != "async")
                    }
                    "cluster_min_acks" => min_acks(pair[1], standbys),
                    // Waiting for all standbys ends in a warning, so it promises no copies.
                    "cluster_ack_all_timeout_secs" | "dolt_cluster_ack_writes_timeout_secs" => {
                        Setting::Quorum(false)
                    }
                    _ => continue,
                };
                orders.changes.push(PolicyChange { node, setting, call: call.clone(), ended });
            }
        }
        orders
    }

    /// How many standbys must have held the write when it was acknowledged.
    pub fn promised_copies(&self, story: &Story, write: &Write) -> usize {
        if story.was_alone(write.node, write.started, write.ended) {
            return 0;
        }
        let of_mode = |setting: &Setting| matches!(setting, Setting::Quorum(_));
        let configs_agree = self.configured.chunks(2).all(|own| *own == self.configured[..2]);
        let mut possible = Vec::new();
        for mode in [true, false] {
            let changes = self.changes.iter().filter(|change| of_mode(&change.setting) == mode);
            let changes: Vec<_> =
                changes.filter(|change| change.call.started <= write.ended).collect();
            match changes.split_last() {
                Some((last, earlier)) if last.governs(story, write, earlier, configs_agree) => {
                    possible.push(last.setting)
                }
                // A failover may have brought back any earlier setting.
                _ => {
                    possible
                        .extend(self.configured.iter().filter(|setting| of_mode(setting) == mode));
                    possible.extend(changes.iter().map(|change| change.setting));
                }
            }
        }
        acks(&possible)
    }

    /// Whether any policy up to `time` promised no copies.
    pub fn may_promise_no_copies(&self, time: Duration) -> bool {
        let changes = self.changes.iter().filter(|change| change.call.started <= time);
        let mut settings = self.configured.iter().chain(changes.map(|change| &change.setting));
        settings.any(|setting| *setting == Setting::Quorum(false))
    }

    /// When each change ended that began by `time`, may have weakened the policy, and may have missed
    /// some standby.
    pub fn doubtful_weakenings(&self, time: Duration) -> impl Iterator<Item = Duration> {
        let is_doubtful = |call: &Call| match &call.answer {
            Answer::Done => false,
            Answer::Error(text) => text.contains("unknown"),
            Answer::Warning(_) | Answer::Silence(_) => true,
        };
        let may_weaken = |change: &PolicyChange| {
            let mut all = self.configured.iter().chain(self.changes.iter().map(|it| &it.setting));
            all.any(|other| match (change.setting, *other) {
                (Setting::Quorum(new), Setting::Quorum(old)) => old && !new,
                (Setting::MinAcks(new), Setting::MinAcks(old)) => new < old,
                _ => false,
            })
        };
        let changes = self.changes.iter().filter(move |change| change.call.started <= time);
        changes.filter(move |it| is_doubtful(&it.call) && may_weaken(it)).map(|it| it.ended)
    }
}

impl PolicyChange {
    /// Whether this is surely what the write's node last heard. One that every standby has taken
    /// "holds through restarts and failovers", as long as the disks do and the configs agree.
    fn governs(
        &self,
        story: &Story,
        write: &Write,
        earlier: &[&PolicyChange],
        configs_agree: bool,
    ) -> bool {
        let since = self.call.started.saturating_sub(story.slack)..=write.ended + story.slack;
        let mut events = story.of(self.node).filter(|event| since.contains(&event.time));
        let is_same_reign =
            self.node == write.node && !events.any(|it| matches!(it.what, What::Standing(_)));
        let is_everywhere = self.call.answer == Answer::Done
            && configs_agree
            && story.was_primary(self.node, self.call.started)
            && story.nodes().all(|node| !story.lost_disk(node, ..=write.ended));
        self.ended < write.started
            && matches!(self.call.answer, Answer::Done | Answer::Warning(_))
            && earlier.iter().all(|other| other.ended < self.call.started)
            && (is_same_reign || is_everywhere)
    }
}
