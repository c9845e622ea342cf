//! What the configs, the operator's orders and the elections say of one cluster: who is to be primary, and
//! under which policy.

use std::time::Duration;

use understudy::marks::Mark;
use understudy::notices::Notice;

use crate::scenario::{Replication, Topology};
use crate::story::{AckMode, Answer, Call, Event, EventKind, NodeId, Order, Role, Standing, Story};
use crate::workloads::ledger::Write;

/// A reason for a node to be primary at an epoch.
#[derive(Clone, Debug)]
pub(super) struct Claim {
    pub node: NodeId,
    pub epoch: u64,
    pub origin: Origin,
    pub ended: Duration,
    pub accepts_loss: bool,
    /// Whether another node, which was the latest primary, had already stepped down at this epoch.
    pub follows_demotion: bool,
}

#[derive(Clone, Debug)]
pub(super) enum Origin {
    /// The node's config makes it the first primary of a cluster with manual failover.
    Bootstrap,
    Promotion(Call),
    /// The node won an election, for which the first promise was made at `began`.
    Election {
        began: Duration,
    },
}

impl Claim {
    fn new(node: NodeId, epoch: u64, origin: Origin, ended: Duration) -> Claim {
        Claim { node, epoch, origin, ended, accepts_loss: false, follows_demotion: false }
    }

    pub fn began(&self) -> Duration {
        match &self.origin {
            Origin::Bootstrap => Duration::ZERO,
            Origin::Promotion(call) => call.started,
            Origin::Election { began } => *began,
        }
    }

    pub fn is_election(&self) -> bool {
        matches!(self.origin, Origin::Election { .. })
    }

    /// Whether this was a planned failover: the old primary had stepped down, and the promotion succeeded
    /// with no fault and no warning.
    pub fn is_planned(&self) -> bool {
        let went_well = |call: &Call| call.calm && call.answer == Answer::Done;
        self.follows_demotion && matches!(&self.origin, Origin::Promotion(call) if went_well(call))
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
pub(super) struct Orders<'t> {
    pub topology: &'t Topology,
    /// In the order in which they began.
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

/// The epoch that a call which names `epoch` claims. Under automatic failover the call holds an election,
/// which is a claim of its own, unless it accepts a loss. It then takes "the first of its own epochs" that is
/// high enough.
fn promoted_at(
    story: &Story,
    end: &Event,
    call: &Call,
    epoch: u64,
    accepts_loss: bool,
) -> Option<u64> {
    let until = if matches!(call.answer, Answer::Silence(_)) {
        Duration::MAX
    } else {
        end.time + story.slack
    };
    let during = call.started..=until;
    if story.was_automatic(&during) {
        return None;
    }
    let mut standings = story.standings(end.node).filter(|(at, _)| during.contains(at));
    let taken = standings.find(|(_, it)| it.role == Role::Primary && it.epoch >= epoch);
    let may_vote = story.voter_lists(&during).iter().any(|voters| !voters.is_empty());
    Some(taken.filter(|_| accepts_loss && may_vote).map_or(epoch, |(_, it)| it.epoch))
}

impl<'t> Orders<'t> {
    pub fn new(topology: &'t Topology, story: &Story) -> Orders<'t> {
        let standbys = story.nodes().count().saturating_sub(1);
        let waits = |mode| PolicySetting::Quorum(mode != Some(AckMode::Async));
        let policies = Vec::from_iter(story.nodes().map(|node| topology[node].cluster.replication));
        let settings = |&Replication { mode, min_acks }| {
            [waits(mode), PolicySetting::MinAcks(min_acks.of(standbys))]
        };
        let mut orders = Orders {
            topology,
            claims: Vec::new(),
            may_name_no_mode: policies.iter().any(|policy| policy.mode.is_none()),
            configured: policies.iter().flat_map(settings).collect(),
            changes: Vec::new(),
        };
        for node in story.nodes() {
            let Standing { role, epoch } = topology[node].bootstrap();
            let is_ever_manual =
                topology[node].versions().any(|it| !it.cluster.failover.is_automatic());
            let claim = Claim::new(node, epoch, Origin::Bootstrap, Duration::ZERO);
            orders.claims.extend((role == Role::Primary && is_ever_manual).then_some(claim));
        }
        let mut vacated = Vec::new();
        for (event, call, order) in story.orders() {
            let node = event.node;
            let ended = event.time;
            let mut change = |setting| {
                orders.changes.push(PolicyChange { node, setting, call: call.clone(), ended });
            };
            match *order {
                _ if call.answer.says(Notice::NeedsMajority) => {}
                Order::Promote { epoch, accepts_loss }
                    if !call.answer.says(Notice::NothingChanged) =>
                {
                    let follows_demotion =
                        vacated.iter().any(|&(by, at)| by != node && at == epoch);
                    let Some(epoch) = promoted_at(story, event, call, epoch, accepts_loss) else {
                        continue;
                    };
                    let claim = Claim::new(node, epoch, Origin::Promotion(call.clone()), ended);
                    orders.claims.push(Claim { accepts_loss, follows_demotion, ..claim });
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
        for (time, node, epoch) in story.elections() {
            let begun = story
                .hits()
                .rfind(|it| (it.node, it.mark) == (node, Mark::ElectionBegun) && it.time <= time);
            let began = begun.map_or(time.saturating_sub(story.slack), |hit| hit.time);
            orders.claims.push(Claim::new(node, epoch, Origin::Election { began }, time));
        }
        orders.claims.sort_by_key(Claim::began);
        orders
    }

    /// How many standbys the node's config listed at `time`.
    pub fn standbys_of(&self, story: &Story, node: NodeId, time: Duration) -> usize {
        self.topology.config_at(story, node, time).standby_remotes().count()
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
        let during = write.started..=write.ended;
        let lists = story.voter_lists(&during).into_iter().filter(|it| !it.is_empty());
        let of_voters = lists.map(|voters| voters.len() / 2).min();
        let listed = self.standbys_of(story, write.node, write.started);
        let by_policy = self.policy_copies(story, write);
        // While members come and go, a majority is that of the members at the time.
        let is_smaller = |count: &usize| *count < story.nodes().count() / 2;
        let smaller = of_voters.into_iter().chain([listed.div_ceil(2)]).filter(is_smaller);
        let by_policy = smaller.fold(by_policy, usize::min);
        // Nothing may weaken the policy under automatic failover.
        by_policy.max(of_voters.filter(|_| story.was_automatic(&during)).unwrap_or(0))
    }

    fn policy_copies(&self, story: &Story, write: &Write) -> usize {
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
