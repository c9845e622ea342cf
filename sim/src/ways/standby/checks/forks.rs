//! A node sets its history aside only if it "holds records which its new primary lacks". A replicant whose
//! candidate parent is merely behind it "tries another". So a node may set a history aside at most once for
//! each possible fork.

use std::time::Duration;

use understudy::bounds::Bound;
use understudy::marks::Mark;

use crate::scenario::Topology;
use crate::story::{Check, EventKind, Hit, NodeId, Role, Story, Violation};
use crate::ways::standby::orders::{Claim, Orders};

const PROMISE: &str = "a history is set aside only where a failover or a lost disk has forked it";

/// `source` is the cluster that takes the workload's writes. `imports` are the times at which imports began.
pub(in crate::ways::standby) fn check(
    story: &Story,
    topology: &Topology,
    source: &[NodeId],
    imports: &[Duration],
) -> Check {
    let hits = Vec::from_iter(story.hits().filter(|hit| hit.mark == Mark::HistorySetAside));
    for (place, &&Hit { node, time, .. }) in hits.iter().enumerate() {
        let own = topology.cluster_of(node);
        let follows_source = topology[node].replicates().is_some();
        let upstream = [own.as_slice()].into_iter().chain(follows_source.then_some(source));
        let mut forks = 0;
        for members in upstream {
            let cluster = story.among(members);
            let claims = Orders::new(topology, &cluster).claims;
            // Under manual failover, a tail that an election has left is a fork like any other.
            let may_fork = |claim: &&Claim| match claim.is_election() {
                true => {
                    members.contains(&node)
                        && (!cluster.was_automatic(&(claim.ended..=time))
                            || may_lose_more_than_a_tail(&cluster, node, imports, time))
                }
                false => !claim.is_planned(),
            };
            // The first claim began the history, so it is no fork.
            forks += claims.iter().filter(|it| it.began() <= time).skip(1).filter(may_fork).count();
            if members.iter().any(|member| story.lost_disk(*member, ..=time)) {
                forks += hits.len();
            }
            forks += times_beyond_memory(story, members, time);
        }
        if hits[..place].iter().filter(|earlier| earlier.node == node).count() >= forks {
            let evidence =
                format!("{} set its history aside, after {forks} possible forks", story.name(node));
            return Err(Violation::new(PROMISE, evidence, time));
        }
    }
    Ok(())
}

/// Whether an election may cost the member its whole history. It does if the member's database files hold the
/// tail, after a forced checkpoint or a snapshot. It does too if the tail holds an import, or if the member's
/// place is gone from its primary's log.
fn may_lose_more_than_a_tail(
    cluster: &Story,
    member: NodeId,
    imports: &[Duration],
    time: Duration,
) -> bool {
    // The snapshot that replaces the history is installed before the history is set aside.
    let snapshots = cluster
        .hits()
        .filter(|it| (it.node, it.mark) == (member, Mark::SnapshotInstalled) && it.time <= time);
    snapshots.count() > 1
        || cluster.may_have_hit(member, &[Mark::CheckpointForced], ..=time)
        || imports.iter().any(|began| *began <= time)
        || cluster.nodes().any(|node| cluster.may_have_hit(node, &[Mark::ReaderCutLoose], ..=time))
}

/// How many times a copy can have fallen so far behind `members` that it "cannot be compared". For that, it
/// must have missed as many terms as a log remembers, and its position must be gone from the log. Only a
/// start or a promotion begins a term.
fn times_beyond_memory(story: &Story, members: &[NodeId], time: Duration) -> usize {
    let removals = [Mark::SegmentRemoved, Mark::ReaderCutLoose];
    let is_trimmed = |node| story.may_have_hit(node, &removals, ..=time);
    if !story.nodes().any(is_trimmed) {
        return 0;
    }
    let events = members.iter().flat_map(|member| story.of(*member)).filter(|it| it.time <= time);
    let terms = events.filter(|event| match &event.what {
        EventKind::Standing(standing) => standing.role == Role::Primary,
        EventKind::Started => members.len() == 1,
        _ => false,
    });
    // The copy already has the first term, so that one does not count.
    terms.count().saturating_sub(1) / Bound::TermsKept.get()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::fixture::{Happening, call, cluster, topology};
    use super::*;
    use crate::story::Answer;

    #[test]
    fn a_forced_promotion_explains_one_fork_and_a_planned_one_none() {
        let may_set_aside = |times: usize, events: &[Happening]| {
            let (mut story, _) = cluster("", events);
            let hit =
                Hit { time: Duration::from_secs(9), node: NodeId(0), mark: Mark::HistorySetAside };
            story.marks = Some(vec![hit; times].into());
            check(&story, &topology(""), &[], &[]).is_ok()
        };
        let demotion = call(1, 0, "CALL assume_role('standby', 2)", Answer::Done, true);
        let promotion = call(2, 1, "CALL assume_role('primary', 2)", Answer::Done, true);
        let planned = [demotion, promotion];
        assert!(may_set_aside(1, &planned[1..]) && !may_set_aside(2, &planned[1..]));
        assert!(!may_set_aside(1, &[]) && !may_set_aside(1, &planned));
    }
}
