//! A node never feeds more replicants than its fanout. Replicants that wait to be dialled do not count.

use crate::story::{Check, Story, Violation};
use crate::ways::tree::plan::Plan;
use crate::ways::tree::sample::SampleRound;

const PROMISE: &str = "a node serves no more replicants than its fanout";

pub(super) fn check(plan: &Plan, story: &Story, rounds: &[SampleRound]) -> Check {
    for round in rounds {
        for (node, sample) in story.nodes().zip(&round.samples) {
            let children = sample.iter().flat_map(|sample| &sample.children);
            let count =
                children.filter(|it| it.is_none_or(|it| !plan.nodes[it.0].is_dialled)).count();
            if count > plan.fanout {
                let name = story.name(node);
                let fanout = plan.fanout;
                let evidence =
                    format!("{name} feeds {count} replicants, with a fanout of {fanout}");
                return Err(
                    Violation::new(PROMISE, evidence, round.time).telling(round.tell(story, node))
                );
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ways::tree::checks::rounds;

    #[test]
    fn one_child_too_many_is_found() {
        let verdict = |parent| {
            let round = [(None, 0, 0), (Some(0), 0, 0), (Some(parent), 0, 0)];
            check(&Plan::sketch(), &Story::made_of([]), &rounds(&[round]))
        };
        assert!(verdict(1).is_ok());
        assert!(verdict(0).is_err());
    }
}
