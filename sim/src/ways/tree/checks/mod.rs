//! One checker in each file.

mod cycles;
pub(super) mod delay;
mod delivery;
mod fanout;
pub(super) mod identity;
pub(super) mod mirror;
mod retention;
mod reverse;

use std::path::Path;
use std::time::Duration;

use understudy::marks::Mark;

use super::plan::{Plan, Sink};
use super::sample::SampleRound;
use crate::stage::Stage;
use crate::story::{Check, NodeId, Story};
use crate::workloads::ledger::{FinalState, LedgerHistory};
use delivery::Feed;

/// The marks that explain a gap in a trigger's events: its node installed a snapshot, removed log that the
/// trigger still needed, or rewound the trigger.
const GAP_CAUSES: [Mark; 3] = [Mark::SnapshotInstalled, Mark::ReaderCutLoose, Mark::TriggerRewound];

pub(super) fn all(
    plan: &Plan,
    stage: &Stage,
    story: &Story,
    rounds: &[SampleRound],
    ending: Option<(&LedgerHistory, &FinalState)>,
) -> Vec<Check> {
    let mut checks = vec![
        cycles::check(story, rounds),
        fanout::check(plan, story, rounds),
        retention::check(plan, story, rounds),
        reverse::check(plan, story, |from, to| stage.world.has_dialled(from, to)),
    ];
    if let Some((history, ending)) = ending
        && let Some(ledger) = ending.ledgers.first()
    {
        let tell_write = |id| history.tell_write(story, id, None);
        let check = |feed| delivery::check(feed, ledger, stage.world.now(), tell_write);
        checks.extend(feeds(plan, stage, story).iter().map(check));
    }
    checks
}

/// What each trigger has published.
fn feeds(plan: &Plan, stage: &Stage, story: &Story) -> Vec<Feed> {
    let world = stage.world;
    let mut feeds = Vec::new();
    for (sink, nodes) in &plan.triggers {
        let lost_disk = |node: &NodeId| story.lost_disk(*node, ..);
        let was_flipped = |node: &NodeId| story.was_flipped(*node, Duration::MAX);
        let streams = match sink {
            Sink::Topic(topic) => vec![world.read_topic(topic)],
            // The events cannot be checked if their file may have been damaged or lost with a disk.
            Sink::File(..) if nodes.iter().any(was_flipped) => continue,
            Sink::File(..) if nodes.len() > 1 && nodes.iter().any(lost_disk) => continue,
            Sink::File(_, path) => Vec::from_iter(nodes.iter().map(|node| {
                let bytes = world.read_file(*node, Path::new(path));
                bytes.split_inclusive(|&byte| byte == b'\n').map(Vec::from).collect()
            })),
        };
        let feed = Feed {
            name: sink.to_string(),
            nodes: Vec::from_iter(nodes.iter().copied()),
            streams,
            has_one_cursor: nodes.len() == 1
                && (matches!(sink, Sink::File(..)) || !lost_disk(&nodes[0])),
            may_have_gaps: nodes.iter().any(|node| story.may_have_hit(*node, &GAP_CAUSES, ..)),
        };
        feeds.push(feed);
    }
    feeds
}

/// A node's parent, position and first position.
#[cfg(test)]
type Sketch = (Option<usize>, u64, u64);

/// Builds rounds of samples, one second apart.
#[cfg(test)]
fn rounds(sketch: &[[Sketch; 3]]) -> Vec<SampleRound> {
    use super::sample::Sample;
    let round = |(second, nodes): (usize, &[Sketch; 3])| {
        let sample = |(own, &(parent, position, first_position)): (usize, &Sketch)| {
            let children = (0..3).filter(|&child| nodes[child].0 == Some(own));
            let children = children.map(|child| Some(NodeId(child))).collect();
            let parent = parent.map(NodeId);
            Some(Sample { position, first_position, parent, children, ..Sample::default() })
        };
        let samples = nodes.iter().enumerate().map(sample).collect();
        SampleRound { time: Duration::from_secs(second as u64), is_calm: true, samples }
    };
    sketch.iter().enumerate().map(round).collect()
}
