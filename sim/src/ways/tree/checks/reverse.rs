//! A replicant whose row was in the sources table before it first ran never dials its source.

use crate::story::{Answer, Check, EventKind, NodeId, Order, Story, Violation};
use crate::ways::tree::plan::Plan;

const PROMISE: &str = "a replicant that is to wait never dials its source";

pub(super) fn check(
    plan: &Plan,
    story: &Story,
    has_dialled: impl Fn(NodeId, NodeId) -> bool,
) -> Check {
    for node in plan.replicants().filter(|node| plan.nodes[node.0].is_dialled) {
        let Some(start) = story.of(node).find(|it| matches!(it.what, EventKind::Started)) else {
            continue;
        };
        let listing = Order::AwaitSource(plan.nodes[node.0].name.to_lowercase());
        let was_listed = story.orders().any(|(event, call, order)| {
            event.time < start.time && call.answer == Answer::Done && *order == listing
        });
        let may_forget = plan
            .metadb_of(node)
            .into_iter()
            .any(|metadb| plan.sources.contains(&metadb) || story.lost_disk(metadb, ..));
        let dialled = plan.sources.iter().find(|source| has_dialled(node, **source));
        if let Some(source) = dialled.filter(|_| was_listed && !may_forget) {
            let evidence = format!("{} dialled {}", story.name(node), story.name(*source));
            return Err(Violation::new(PROMISE, evidence, start.time));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::story::Call;

    #[test]
    fn one_dial_is_too_many() {
        let mut plan = Plan::sketch();
        plan.nodes[0].is_metadb = false;
        plan.nodes[1].is_dialled = true;
        let request = "INSERT INTO replica_tree.sources VALUES ('b', 'b', 'a', 'a')".to_owned();
        let call = Call::new(None, Duration::ZERO, request, Answer::Done);
        let story = Story::made_of([(1, 2, EventKind::Call(call)), (2, 1, EventKind::Started)]);
        assert!(check(&plan, &story, |from, _| from != NodeId(1)).is_ok());
        assert!(check(&plan, &story, |_, _| true).is_err());
    }
}
