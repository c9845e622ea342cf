//! The elections of [one cluster](Story::among), and what may have kept their majorities from overlapping.

use std::time::Duration;

use super::{Answer, EventKind, NodeId, Order, Role, Story};

impl Story {
    /// Each election that was won: its time, its winner and its epoch.
    pub fn elections(&self) -> impl Iterator<Item = (Duration, NodeId, u64)> {
        self.events.iter().filter_map(|event| match event.what {
            EventKind::Elected { epoch, .. } => Some((event.time, event.node, epoch)),
            _ => None,
        })
    }

    /// Whether the node, if it becomes the primary at `time`, founds the cluster. It then has voters which
    /// no earlier list had, or is in no such list itself.
    pub fn is_founding(&self, node: NodeId, time: Duration) -> bool {
        let election = self.elections().filter(|it| it.1 == node && it.0 <= time).last();
        let Some((elected, ..)) = election.filter(|it| it.0 + self.slack >= time) else {
            return false;
        };
        let before = elected.saturating_sub(Duration::from_nanos(1));
        let earlier = self.announced_lists(before, before).concat();
        let mut later = self
            .of(node)
            .skip_while(|event| event.time < elected)
            .take_while(|it| !matches!(it.what, EventKind::Down));
        let own = later.find_map(|event| match &event.what {
            EventKind::Voters(list) => Some(list.voters.as_slice()),
            _ => None,
        });
        !self.is_among(&earlier, node, time)
            || own
                .unwrap_or_default()
                .iter()
                .any(|voter| earlier.iter().all(|it| it.id != voter.id))
    }

    /// The times at which the cluster was founded again, as it may be once every member has an empty log.
    pub fn fresh_starts(&self) -> impl Iterator<Item = Duration> {
        let has_led = |time: Duration| {
            self.nodes().any(|node| {
                self.standings(node).any(|(at, it)| at < time && it.role == Role::Primary)
            })
        };
        self.elections()
            .filter(move |&(time, node, _)| has_led(time) && self.is_founding(node, time))
            .map(|(time, ..)| time)
    }

    /// Whether anything had happened by `time` after which two majorities need not overlap: a restored
    /// member, a fresh start, or a promotion that accepted a loss.
    pub fn may_have_two_majorities(&self, time: Duration) -> bool {
        let was_forced = self.orders().any(|(_, call, order)| {
            matches!(order, Order::Promote { accepts_loss: true, .. })
                && call.started <= time
                && call.answer != Answer::Done
        });
        was_forced
            || self.has_restored_member(&(Duration::ZERO..=time))
            || self.fresh_starts().any(|at| at <= time)
    }
}
