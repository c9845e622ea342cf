//! What the configs and the operator's orders say of one cluster: who is to be primary, and under
//! which policy.

use std::time::Duration;

use understudy::notices::Notice;

use crate::scenario::{Replication, Topology};
use crate::story::{AckMode, Answer, Call, EventKind, NodeId, Order, Role, Standing, Story};
use crate::workloads::ledger::Write;

/// An order that a node be primary at an epoch.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    pub node: NodeId,
    pub epoch: u64,
    /// The call that promoted the node, or `None` if its config makes it the bootstrap primary.
    pub call: Option<Call>,
    pub ended: Duration,
    pub accepts_loss: bool,
    /// Whether another node, which was the latest primary, had already stepped down at this epoch.
    pub follows_demotion: bool,
}

impl Claim {
    /// Whether this was a planned failover: the old primary had stepped down, and the promotion succeeded
    /// with no fault and no warning.
    pub fn is_planned(&self) -> bool {
        let went_well = |call: &Call| call.calm && call.answer == Answer::Done;
        self.follows_demotion && self.call.as_ref().is_some_and(went_well)
    }
}

/// One setting of the acknowledgement policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PolicySetting {
    /// Whether commits wait for a quorum.
    Quorum(bool),
    MinAcks(usize),
}

#[derive(Clone, Debug)]
struct PolicyChange {
    node: NodeId,
    setting: PolicySetting,
    call: Call,
    ended: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Orders {
    pub claims: Vec<Claim>,
    /// Whether some config leaves the mode to the default, or an operator has set the mode back to the
    /// default.
    pub may_name_no_mode: bool,
    configured: Vec<PolicySetting>,
    changes: Vec<PolicyChange>,
}

/// The fewest acknowledgements that any mix of these settings asks for.
fn acks(settings: &[PolicySetting]) -> usize {
    let each = settings.iter().filter_map(|setting| match setting {
        PolicySetting::Quorum(true) => None,
        PolicySetting::Quorum(false) => Some(0),
        PolicySetting::MinAcks(count) => Some(*count),
    });
    each.min().unwrap_or(0)
}

/// A primary that has been replaced and does not know it yet can step down too, but that hands nothing over.
fn was_latest_primary(story: &Story, node: NodeId, time: Duration) -> bool {
    let last_led = |node| {
        let earlier = story.standings(node).take_while(|(at, _)| *at < time);
        earlier.filter(|(_, it)| it.role == Role::Primary).map(|(_, it)| it.epoch).max()
    };
    story.was_primary(node, time) && story.nodes().all(|other| last_led(other) <= last_led(node))
}

impl Orders {
    pub fn new(topology: &Topology, story: &Story) -> Orders {
        let standbys = story.nodes().count().saturating_sub(1);
        let waits = |mode| PolicySetting::Quorum(mode != Some(AckMode::Async));
        let policies = Vec::from_iter(story.nodes().map(|node| topology[node].cluster.replication));
        let settings = |&Replication { mode, min_acks }| {
            [waits(mode), PolicySetting::MinAcks(min_acks.of(standbys))]
        };
        let mut orders = Orders {
            claims: Vec::new(),
            may_name_no_mode: policies.iter().any(|policy| policy.mode.is_none()),
            configured: policies.iter().flat_map(settings).collect(),
            changes: Vec::new(),
        };
        for node in story.nodes() {
            let Standing { role, epoch } = topology[node].bootstrap();
            let claim = Claim {
                node,
                epoch,
                call: Default::default(),
                ended: Default::default(),
                accepts_loss: Default::default(),
                follows_demotion: Default::default(),
            };
            orders.claims.extend((role == Role::Primary).then_some(claim));
        }
        let mut vacated = Vec::new();
        for (event, call, order) in story.orders() {
            let node = event.node;
            let ended = event.time;
            let mut change = |setting| {
                orders.changes.push(PolicyChange { node, setting, call: call.clone(), ended });
            };
            match *order {
                Order::Promote { epoch, accepts_loss }
                    if !call.answer.says(Notice::NothingChanged) =>
                {
                    let follows_demotion =
                        vacated.iter().any(|&(by, at)| by != node && at == epoch);
                    let call = Some(call.clone());
                    orders.claims.push(Claim {
                        node,
                        epoch,
                        call,
                        ended,
                        accepts_loss,
                        follows_demotion,
                    });
                }
                Order::Demote { epoch, .. }
                    if call.answer == Answer::Done
                        && was_latest_primary(story, node, call.started) =>
                {
                    vacated.push((node, epoch));
                }
                Order::SetMode(mode) => {
                    change(waits(mode));
                    orders.may_name_no_mode |= mode.is_none();
                }
                Order::SetMinAcks(min_acks) => {
                    change(PolicySetting::MinAcks(min_acks.of(standbys)))
                }
                // When this wait times out, the commit succeeds with a warning. So it promises no copies.
                Order::WaitForAll => change(PolicySetting::Quorum(false)),
                _ => {}
            }
        }
        orders
    }

    /// The most standbys that any policy so far has had a commit wait for.
    pub fn most_acks(&self) -> usize {
        let all = self.configured.iter().chain(self.changes.iter().map(|change| &change.setting));
        let counts = all.clone().filter_map(|setting| match setting {
            PolicySetting::MinAcks(count) => Some(*count),
            PolicySetting::Quorum(_) => None,
        });
        let ever_waits = all.clone().any(|setting| *setting == PolicySetting::Quorum(true));
        counts.max().filter(|_| ever_waits).unwrap_or(0)
    }

    /// How many standbys must have held the write when it was acknowledged.
    pub fn promised_copies(&self, story: &Story, write: &Write) -> usize {
        if story.was_alone(write.node, write.started, write.ended) {
            return 0;
        }
        let of_mode = |setting: &PolicySetting| matches!(setting, PolicySetting::Quorum(_));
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
        settings.any(|setting| *setting == PolicySetting::Quorum(false))
    }

    /// The end times of the policy changes that began by `time`, may have weakened the policy, and may not
    /// have reached every standby.
    pub fn doubtful_weakenings(&self, time: Duration) -> impl Iterator<Item = Duration> {
        let is_doubtful = |call: &Call| match &call.answer {
            Answer::Done => false,
            Answer::Error(error) => error.says(Notice::OutcomeUnknown),
            Answer::Warning(_) | Answer::Silence(_) => true,
        };
        let may_weaken = |change: &PolicyChange| {
            let earlier = self.changes.iter().filter(|it| it.call.started <= change.ended);
            let mut all = self.configured.iter().chain(earlier.map(|it| &it.setting));
            all.any(|other| match (change.setting, *other) {
                (PolicySetting::Quorum(new), PolicySetting::Quorum(old)) => old && !new,
                (PolicySetting::MinAcks(new), PolicySetting::MinAcks(old)) => new < old,
                _ => false,
            })
        };
        let changes = self.changes.iter().filter(move |change| change.call.started <= time);
        changes.filter(move |it| is_doubtful(&it.call) && may_weaken(it)).map(|it| it.ended)
    }
}

impl PolicyChange {
    /// Whether this change was certainly the latest on the write's node when it took the write. A change
    /// that every standby has received "holds through restarts and failovers", as long as no disk is lost
    /// and the configs agree.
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
            self.node == write.node && !events.any(|it| matches!(it.what, EventKind::Standing(_)));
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
