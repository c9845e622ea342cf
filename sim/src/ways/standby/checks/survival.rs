//! An acknowledged write is in the final ledger, unless something that `docs/guarantees.md` names
//! took it. Each of those exceptions is one function here. So is a write that some reader was shown
//! while the quorum was in force.

use std::collections::BTreeSet;

use super::epochs_of;
use crate::ledger::{Ending, History, Write, WriteId};
use crate::story::{Answer, Call, Check, Role, Standing, Story, Violation, What};
use crate::ways::standby::orders::{Claim, Orders};

const PROMISE: &str = "an acknowledged write survives as its policy promises";
const SHOWN: &str = "under a quorum, no reader gets a write that a failover may remove";

pub(super) fn check(story: &Story, orders: &Orders, history: &History, ending: &Ending) -> Check {
    let survivors = ending.survivors();
    let mut unexcused = history.acknowledged().filter_map(|(id, write)| {
        let loss =
            (!survivors.contains(&id)).then(|| Loss::new(story, orders, history, id, write))?;
        (!loss.is_excused()).then_some(loss)
    });
    let Some(Loss { id, write, epoch, copies, .. }) = unexcused.next() else { return Ok(()) };
    let evidence = format!(
        "{} acknowledged {id} in epoch {epoch}, promising {copies} more copies. It is gone, with {} \
         more, and no promotion warned of it",
        story.name(write.node),
        unexcused.count()
    );
    Err(Violation { promise: PROMISE, evidence, time: write.ended })
}

pub(super) fn check_shown(
    story: &Story,
    orders: &Orders,
    history: &History,
    ending: &Ending,
) -> Check {
    let mut seen: BTreeSet<WriteId> = ending.survivors();
    seen.extend(history.acknowledged().map(|(id, _)| id));
    for read in &history.reads {
        for &id in read.entries.iter().filter(|id| seen.insert(**id)) {
            let Some(write) = history.writes.get(id.0) else { continue };
            // It is judged as if the read had been its acknowledgement.
            let as_if = Write { ended: read.ended.max(write.ended), ..write.clone() };
            let had_no_quorum = story.nodes().any(|node| {
                let mut roles =
                    story.standings(node).filter(|(at, _)| *at <= read.ended + story.slack);
                story.was_alone(node, write.started, read.ended)
                    || roles.any(|(_, standing)| standing.role == Role::Broken)
            });
            let loss = Loss::new(story, orders, history, id, &as_if);
            if !had_no_quorum && loss.copies > 0 && !loss.is_excused() {
                let evidence = format!(
                    "{} showed {id}, which {} had not acknowledged. It is gone",
                    story.name(read.node),
                    story.name(write.node)
                );
                return Err(Violation { promise: SHOWN, evidence, time: read.ended });
            }
        }
    }
    Ok(())
}

struct Loss<'a> {
    story: &'a Story,
    orders: &'a Orders,
    history: &'a History,
    id: WriteId,
    write: &'a Write,
    epoch: u64,
    /// On standbys.
    copies: usize,
}

impl<'a> Loss<'a> {
    fn new(
        story: &'a Story,
        orders: &'a Orders,
        history: &'a History,
        id: WriteId,
        write: &'a Write,
    ) -> Self {
        let epoch = epochs_of(story, write).into_iter().min().unwrap_or(0);
        Loss {
            story,
            orders,
            history,
            id,
            write,
            epoch,
            copies: orders.promised_copies(story, write),
        }
    }

    fn is_excused(&self) -> bool {
        self.every_copy_was_lost()
            || self.successions().any(|claim| match &claim.call {
                // A second bootstrap primary starts a history of its own.
                None => true,
                // The operator was warned, or never got the answer that would have said so.
                Some(call) if call.answer != Answer::Done => {
                    self.may_go_on_with_a_warning(claim) || self.was_beyond_reach(claim, call)
                }
                Some(call) => !call.calm && self.was_beyond_reach(claim, call),
            })
    }

    /// Under a quorum, any other promotion that cannot rule out a loss is refused.
    fn may_go_on_with_a_warning(&self, claim: &Claim) -> bool {
        let broke = |node| self.story.standings(node).any(|(_, it)| it.role == Role::Broken);
        claim.accepts_loss
            || self.orders.may_promise_no_copies(claim.ended)
            || self.story.nodes().any(broke)
    }

    fn every_copy_was_lost(&self) -> bool {
        let lost = |node: &_| self.story.lost_disk_since(*node, self.write.started);
        lost(&self.write.node) && self.story.nodes().filter(lost).count() > self.copies
    }

    /// Whether a promotion that missed some node had no means to learn of the write.
    /// The standby of a pair that has restarted since the write knows that it has missed something.
    fn was_beyond_reach(&self, claim: &Claim, call: &Call) -> bool {
        let lost_disk = |node| self.story.lost_disk_since(node, Default::default());
        let has_restarted = self.story.of(claim.node).any(|event| {
            matches!(event.what, What::Started)
                && (self.write.ended..call.started).contains(&event.time)
        });
        self.copies == 0 && !(has_restarted && self.story.nodes().count() == 2)
            || self.orders.policy_in_doubt(self.write.ended)
            || self.story.nodes().any(lost_disk)
    }

    /// The orders that took effect, that outrank or rival the write's primary, and whose node did
    /// not then show the write.
    fn successions(&self) -> impl Iterator<Item = &Claim> {
        self.orders.claims.iter().filter(|claim| {
            let reign = Standing { role: Role::Primary, epoch: claim.epoch };
            let mut standings = self.story.standings(claim.node).skip_while(|(_, at)| *at != reign);
            let Some((began, _)) = standings.next() else { return false };
            let ended = standings.find(|(_, later)| *later != reign).map(|(time, _)| time);
            let showed_it = self.history.reads.iter().any(|read| {
                read.node == claim.node
                    && read.started > began.max(claim.ended)
                    && ended.is_none_or(|ended| read.ended + self.story.slack < ended)
                    && read.entries.contains(&self.id)
            });
            let is_rival = claim.epoch == self.epoch && claim.node != self.write.node;
            (claim.epoch > self.epoch || is_rival) && !showed_it
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, becomes, call, cluster, empty_ending};
    use super::*;
    use crate::ledger::Fate;
    use crate::story::Harm;

    fn may_lose(mode: &str, events: &[Happening], shown_on_b: &[usize]) -> bool {
        let (story, orders) = cluster(mode, events);
        let history = History::default().write(0, 2, Fate::Acknowledged).read(1, 9, shown_on_b);
        check(&story, &orders, &history, &empty_ending()).is_ok()
    }

    fn promotion(answer: Answer, calm: bool) -> Vec<Happening> {
        let sql = "CALL assume_role('primary', 2, 'accept_loss')";
        vec![call(5, 1, sql, answer, calm), becomes(5, 1, "primary 2")]
    }

    #[test]
    fn under_a_quorum_a_warning_takes_the_operators_consent() {
        let warning = Answer::Warning("cannot rule out the loss".into());
        let unasked = [
            call(5, 1, "CALL assume_role('primary', 2)", warning, false),
            becomes(5, 1, "primary 2"),
        ];
        assert!(may_lose("async", &unasked, &[]));
        assert!(!may_lose("", &unasked, &[]));
    }

    #[test]
    fn what_a_primary_acknowledged_alone_is_safe_only_if_it_is_reached() {
        let alone =
            |calm| [vec![(1, 0, What::Alone(true))], promotion(Answer::Done, calm)].concat();
        assert!(may_lose("", &alone(false), &[]));
        assert!(!may_lose("", &alone(true), &[]));
    }

    #[test]
    fn a_write_that_was_shown_survives_as_an_acknowledged_one_would() {
        let may_vanish = |mode, shown: &[usize]| {
            let (story, orders) = cluster(mode, &promotion(Answer::Done, false));
            let history = History::default().write(0, 2, Fate::Unknown).read(0, 3, shown);
            check_shown(&story, &orders, &history, &empty_ending()).is_ok()
        };
        assert!(may_vanish("", &[]) && may_vanish("async", &[0]));
        assert!(!may_vanish("", &[0]));
    }

    #[test]
    fn a_promotion_loses_writes_only_with_a_warning() {
        let warned = promotion(Answer::Warning("cannot rule out the loss".into()), false);
        assert!(!may_lose("async", &[], &[]));
        assert!(!may_lose("async", &promotion(Answer::Done, true), &[]));
        assert!(!may_lose("sync_quorum", &promotion(Answer::Done, false), &[]));
        assert!(may_lose("sync_quorum", &warned, &[]));
        assert!(!may_lose("sync_quorum", &warned, &[0]), "the write had outlived the warning");
        assert!(!may_lose("sync_quorum", &warned[..1], &[]), "the promotion had no effect");
    }

    #[test]
    fn a_quorum_outlasts_the_disks_that_it_allows_for() {
        let wiped = [0, 1].map(|node| (3, node, What::DiskHarmed(Harm::Replaced)));
        assert!(may_lose("async", &wiped[..1], &[]));
        assert!(!may_lose("async", &wiped[1..], &[]));
        assert!(!may_lose("sync_quorum", &wiped[..1], &[]));
        assert!(may_lose("sync_quorum", &wiped, &[]));
    }
}
