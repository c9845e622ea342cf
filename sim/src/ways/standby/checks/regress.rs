//! A copy never goes back to a primary of a lower epoch: a standby refuses it, a replicant "tries
//! another", and a receiver "never goes back". So a write leaves a copy only for a later primary's history.

use std::collections::BTreeMap;

use super::epochs_of;
use crate::scenario::Topology;
use crate::story::{Check, Story, Violation, seconds};
use crate::ways::standby::orders::Orders;
use crate::workloads::ledger::{LedgerHistory, Read};

const PROMISE: &str = "a copy gives up a write only for the history of a later primary";

/// `story` is that of all nodes, and `source` that of the cluster which takes the writes.
pub(in crate::ways::standby) fn check(
    story: &Story,
    topology: &Topology,
    source: &Story,
    history: &LedgerHistory,
) -> Check {
    let claims = Orders::new(topology, source).claims;
    let mut last_reads: BTreeMap<_, &Read> = BTreeMap::new();
    for read in &history.reads {
        let earlier = last_reads.insert((read.node, read.database), read);
        let Some(earlier) = earlier.filter(|earlier| earlier.ended < read.started) else {
            continue;
        };
        let Some(id) = history.newest(earlier).filter(|id| !history.shows(read, *id)) else {
            continue;
        };
        let Some(write) = history.writes.get(id.0) else { continue };
        let epoch = epochs_of(source, write).into_iter().min().unwrap_or(0);
        let is_superseded = claims.iter().any(|claim| {
            claim.began() <= read.ended
                && (claim.epoch > epoch || claim.epoch == epoch && claim.node != write.node)
        });
        // If the reader's node is in a cluster of replicants or receivers, a failover or a lost disk in
        // that cluster can also take a write back.
        let own = story.among(&topology.cluster_of(read.node));
        let failed_over = !source.nodes().any(|member| member == read.node)
            && Orders::new(topology, &own).claims.len() > 1;
        let lost_disk =
            source.nodes().chain(own.nodes()).any(|it| story.lost_disk(it, ..=read.ended));
        if !is_superseded && !failed_over && !lost_disk {
            let name = story.name(read.node);
            let time = seconds(earlier.ended);
            let evidence = format!("{name} lacks {id} of epoch {epoch}, which it had at {time}");
            return Err(Violation::new(PROMISE, evidence, read.ended).telling(history.tell_write(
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
    use super::super::fixture::{call, cluster, topology};
    use super::*;
    use crate::story::Answer;
    use crate::workloads::ledger::WriteOutcome;

    #[test]
    fn only_a_later_epoch_takes_a_write_back() {
        let may_vanish = |second| {
            let (story, _) = cluster(
                "",
                &[call(second, 1, "CALL assume_role('primary', 2)", Answer::Done, false)],
            );
            let history = LedgerHistory::default()
                .write(0, 1, WriteOutcome::Unknown)
                .read(2, 2, &[0])
                .read(2, 5, &[]);
            check(&story, &topology(""), &story, &history).is_ok()
        };
        assert!(may_vanish(3) && !may_vanish(6));
    }
}
