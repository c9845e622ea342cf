//! Checks that the tree has no lasting cycle. Samples of different nodes are not simultaneous, and two
//! nodes that choose each other as parent need a round trip to find out. So a cycle counts only if it lasts
//! for several rounds of samples.

use crate::story::{Check, NodeId, Story, Violation};
use crate::ways::tree::sample::SampleRound;

const PROMISE: &str = "no replicant gets its log from below itself";
const ROUNDS: usize = 3;

pub(super) fn check(story: &Story, rounds: &[SampleRound]) -> Check {
    for window in rounds.windows(ROUNDS) {
        let parent_in = |round: &SampleRound, node: NodeId| round.samples[node.0].as_ref()?.parent;
        let steady_parent = |node: &NodeId| {
            let parent = parent_in(&window[0], *node)?;
            window.iter().all(|round| parent_in(round, *node) == Some(parent)).then_some(parent)
        };
        for node in story.nodes() {
            let above = std::iter::successors(steady_parent(&node), steady_parent);
            let above = Vec::from_iter(above.take(story.names.len()));
            if let Some(place) = above.iter().position(|ancestor| *ancestor == node) {
                let cycle = &above[..=place];
                let told = [&window[0], &window[ROUNDS - 1]]
                    .into_iter()
                    .flat_map(|round| cycle.iter().filter_map(|member| round.tell(story, *member)));
                let evidence = format!("{} is its own ancestor", story.name(node));
                return Err(Violation::new(PROMISE, evidence, window[0].time)
                    .about(cycle.iter().copied())
                    .telling(told));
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
    fn a_cycle_may_pass_but_not_stay() {
        let chain = [(None, 0, 0), (Some(0), 0, 0), (Some(1), 0, 0)];
        let cycle = [(None, 0, 0), (Some(2), 0, 0), (Some(1), 0, 0)];
        let story = Story::made_of([]);
        assert!(check(&story, &rounds(&[chain, chain, chain, cycle, cycle, chain])).is_ok());
        assert!(check(&story, &rounds(&[chain, cycle, cycle, cycle])).is_err());
    }
}
