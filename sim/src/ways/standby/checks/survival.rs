//! An acknowledged write is in the final ledger, unless something that `docs/guarantees.md` names
//! took it. So is a write that some reader was shown while the quorum was in force.

use std::collections::BTreeSet;

use super::loss::Loss;
use crate::story::{Check, Role, Story, Violation};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::{FinalState, LedgerHistory, Write, WriteId};

const PROMISE: &str = "an acknowledged write survives as its policy promises";
const SHOWN: &str = "under a quorum, no reader gets a write that a failover may remove";

pub(super) fn check(
    story: &Story,
    orders: &Orders,
    history: &LedgerHistory,
    ending: &FinalState,
) -> Check {
    let survivors = ending.survivors();
    let lost = history.acknowledged().filter(|(id, _)| !survivors.contains(id));
    let mut unexcused = lost
        .map(|(id, write)| Loss::new(story, orders, history, ending, id, write))
        .filter(|loss| !story.excuses.grant(loss.excuse()));
    let Some(Loss { id, write, epoch, copies, .. }) = unexcused.next() else { return Ok(()) };
    let evidence = format!(
        "{} acknowledged {id} in epoch {epoch}, when its policy promised it to {copies} of the standbys. \
         It is gone, as are {} more writes. No promotion warned of it, or the one that did had it within \
         reach",
        story.name(write.node),
        unexcused.count()
    );
    Err(Violation::new(PROMISE, evidence, write.ended).telling(history.tell_write(story, id, None)))
}

pub(super) fn check_shown(
    story: &Story,
    orders: &Orders,
    history: &LedgerHistory,
    ending: &FinalState,
) -> Check {
    let mut seen: BTreeSet<WriteId> = ending.survivors();
    seen.extend(history.acknowledged().map(|(id, _)| id));
    for link in history.ledgers.links().iter().filter(|link| seen.insert(link.entry)) {
        let id = link.entry;
        let read = &history.reads[link.first_read];
        let Some(write) = history.writes.get(id.0) else { continue };
        // The write is judged as if it had been acknowledged when the read ended.
        let as_if = Write { ended: read.ended.max(write.ended), ..write.clone() };
        let had_no_quorum = story.nodes().any(|node| {
            let until = read.ended + story.slack;
            let mut roles = story.standings(node).filter(|(at, _)| *at <= until);
            story.was_alone(node, write.started, read.ended)
                || roles.any(|(_, standing)| standing.role == Role::Broken)
        });
        let loss = Loss::new(story, orders, history, ending, id, &as_if);
        if !had_no_quorum && loss.copies > 0 && !story.excuses.grant(loss.excuse()) {
            let evidence = format!(
                "{} showed {id}, which {} had not acknowledged. It is gone",
                story.name(read.node),
                story.name(write.node)
            );
            return Err(Violation::new(SHOWN, evidence, read.ended).telling(history.tell_write(
                story,
                id,
                Some(read.node),
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::fixture::{Happening, automatic, becomes, call, cluster, empty_ending, wins};
    use super::*;
    use crate::story::{Answer, EventKind, Harm, NodeId};
    use crate::workloads::ledger::WriteOutcome;

    /// Whether the checker allows the loss of a write that `a` acknowledges at 2 s. `b` is read at 9 s.
    fn may_lose(mode: &str, events: &[Happening], shown_on_b: &[usize]) -> bool {
        let (story, orders) = cluster(mode, events);
        let history =
            LedgerHistory::default().write(0, 2, WriteOutcome::Acknowledged).read(1, 9, shown_on_b);
        check(&story, &orders, &history, &empty_ending()).is_ok()
    }

    fn promotion(answer: Answer, calm: bool) -> Vec<Happening> {
        let sql = "CALL assume_role('primary', 2, 'accept_loss')";
        vec![call(5, 1, sql, answer, calm), becomes(5, 1, "primary 2")]
    }

    fn warning() -> Answer {
        Answer::Warning(understudy::notices::Notice::MayLose.to_string().into())
    }

    #[test]
    fn a_promotion_loses_writes_only_with_a_warning() {
        let warned = promotion(warning(), false);
        assert!(!may_lose("async", &[], &[]));
        assert!(!may_lose("async", &promotion(Answer::Done, false), &[]));
        assert!(!may_lose(
            "async",
            &promotion(Answer::Warning("other".to_owned().into()), false),
            &[]
        ));
        assert!(!may_lose("sync_quorum", &promotion(Answer::Done, false), &[]));
        assert!(may_lose("sync_quorum", &warned, &[]));
        assert!(!may_lose("sync_quorum", &warned, &[0]), "the write had outlived the warning");
        assert!(!may_lose("sync_quorum", &warned[..1], &[]), "the promotion had no effect");
    }

    #[test]
    fn a_warning_does_not_cover_what_was_within_reach() {
        let mut warned = promotion(warning(), false);
        let EventKind::Call(call) = &mut warned[0].2 else { unreachable!() };
        call.in_reach = vec![NodeId(0), NodeId(1)];
        assert!(!may_lose("async", &warned, &[]));
    }

    #[test]
    fn under_a_quorum_a_warning_takes_the_operators_consent() {
        let sql = "CALL assume_role('primary', 2)";
        let unasked = [call(5, 1, sql, warning(), false), becomes(5, 1, "primary 2")];
        assert!(may_lose("async", &unasked, &[]));
        assert!(!may_lose("", &unasked, &[]));
    }

    #[test]
    fn only_a_primary_that_was_told_to_goes_on_alone_unnoticed() {
        let alone =
            |calm| [vec![(1, 0, EventKind::Alone(true))], promotion(Answer::Done, calm)].concat();
        let told = |calm| {
            [vec![call(1, 0, "CALL go_on_alone()", Answer::Done, false)], alone(calm)].concat()
        };
        assert!(may_lose("", &told(false), &[]));
        assert!(!may_lose("", &told(true), &[]) && !may_lose("", &alone(false), &[]));
    }

    #[test]
    fn a_quorum_outlasts_the_disks_that_it_allows_for() {
        let wiped = [0, 1].map(|node| (3, node, EventKind::DiskHarmed(Harm::Wiped)));
        assert!(may_lose("async", &wiped[..1], &[]));
        assert!(!may_lose("async", &wiped[..1], &[0]), "a standby had it");
        assert!(!may_lose("async", &wiped[1..], &[]));
        assert!(!may_lose("async", &[(3, 0, EventKind::DiskHarmed(Harm::FlippedBit))], &[]));
        assert!(!may_lose("sync_quorum", &wiped[..1], &[]));
        assert!(may_lose("sync_quorum", &wiped, &[]));
    }

    #[test]
    fn only_a_restored_standby_misleads_a_promotion() {
        let after = |harm| {
            [vec![(3, 2, EventKind::DiskHarmed(harm))], promotion(Answer::Done, false)].concat()
        };
        assert!(may_lose("sync_quorum", &after(Harm::Restored), &[]));
        assert!(!may_lose("sync_quorum", &after(Harm::Wiped), &[]));
    }

    #[test]
    fn an_election_loses_a_write_only_to_a_restored_voter() {
        let may_lose = |harms: &[(usize, Harm)]| {
            let harms = harms.iter().map(|&(node, harm)| (3, node, EventKind::DiskHarmed(harm)));
            let (story, orders) = automatic(&Vec::from_iter(harms.chain(wins(5, 1, 2))));
            let history = LedgerHistory::default().write(0, 2, WriteOutcome::Acknowledged);
            check(&story, &orders, &history, &empty_ending()).is_ok()
        };
        assert!(!may_lose(&[]) && !may_lose(&[(0, Harm::Wiped), (2, Harm::Wiped)]));
        assert!(may_lose(&[(2, Harm::Restored)]) && may_lose(&[(2, Harm::FlippedTail)]));
    }

    #[test]
    fn a_restored_primary_sets_aside_what_it_acknowledges() {
        let events = [
            call(1, 1, "CALL assume_role('primary', 2)", Answer::Done, true),
            becomes(1, 0, "standby 2"),
            becomes(1, 1, "primary 2"),
            (2, 0, EventKind::DiskHarmed(Harm::Restored)),
            becomes(2, 0, "primary 1"),
        ];
        let may_lose = |mode, set_aside: &[WriteId]| {
            let (story, orders) = cluster(mode, &events);
            let mut ending = empty_ending();
            ending.set_aside[0] = Some(set_aside.iter().copied().collect());
            let history = LedgerHistory::default().write(0, 3, WriteOutcome::Acknowledged);
            check(&story, &orders, &history, &ending).is_ok()
        };
        assert!(may_lose("async", &[WriteId(0)]));
        assert!(!may_lose("async", &[]) && !may_lose("sync_quorum", &[WriteId(0)]));
    }

    #[test]
    fn a_write_that_was_shown_survives_as_an_acknowledged_one_would() {
        let may_vanish = |mode, shown: &[usize]| {
            let (story, orders) = cluster(mode, &promotion(Answer::Done, false));
            let history =
                LedgerHistory::default().write(0, 2, WriteOutcome::Unknown).read(0, 3, shown);
            check_shown(&story, &orders, &history, &empty_ending()).is_ok()
        };
        assert!(may_vanish("", &[]) && may_vanish("async", &[0]));
        assert!(!may_vanish("", &[0]));
    }
}
