//! Aims faults and delays at marks, in a share of the generated scenarios of any way.
//!
//! A promotion or a checkpoint is over in a few milliseconds, so a fault at a random time seldom lands
//! inside one.

use arbitrary::{Result, Unstructured};
use understudy::marks::Mark;

use crate::chaos::{self, span};
use crate::scenario::{Action, Cue, Scenario, Selector, Span, Start, Step};

/// The moments between two steps that must both happen, or neither.
const DELICATE: [Mark; 24] = [
    Mark::CheckpointJournalled,
    Mark::CheckpointCommitted,
    Mark::CheckpointPlayed,
    Mark::SnapshotOffered,
    Mark::SnapshotBegun,
    Mark::SnapshotStaged,
    Mark::SnapshotInstalled,
    Mark::PromotionBegun,
    Mark::FenceAccepted,
    Mark::PromotionFenced,
    Mark::PromotionCaughtUp,
    Mark::PromotionDecided,
    Mark::PromotionTookOver,
    Mark::DemotionBegun,
    Mark::DemotionDrained,
    Mark::ElectionBegun,
    Mark::ElectionWon,
    Mark::VotersChanged,
    Mark::SentBeforeSync,
    Mark::TailKept,
    Mark::CopyStaged,
    Mark::HintStored,
    Mark::HintDelivered,
    Mark::FullSyncBegun,
];

/// `marks` are those that the scenario's way can reach.
pub(crate) fn generate(
    scenario: &mut Scenario,
    marks: &[Mark],
    draws: &mut Unstructured,
) -> Result<()> {
    let delicate = Vec::from_iter(DELICATE.into_iter().filter(|mark| marks.contains(mark)));
    let length_millis = scenario.length().0.as_millis() as u64;
    if draws.ratio(1, 3)? {
        for _ in 0..draws.int_in_range(1..=4)? {
            let among = if draws.ratio(3, 4)? { &delicate } else { marks };
            let mark = *draws.choose(among)?;
            let since = Span::millis(draws.int_in_range(0..=length_millis / 2)?);
            let cue = Cue { mark, by: None, since, delay: Span::default() };
            scenario.timeline.push(fault(scenario, cue, draws)?);
        }
    }
    if draws.ratio(1, 6)? {
        let time = Span::millis(draws.int_in_range(0..=length_millis / 2)?);
        let action = Action::Delay { marks: delicate, latency: span(draws, 2, 400)? };
        let step = Step { on: scenario.names(), ..Step::on_no_node(Start::At(time), action) };
        scenario.timeline.push(step.lasting(Span::millis(length_millis / 2)));
    }
    Ok(())
}

/// A short fault that lands when `cue` comes, mostly on the node that passes the mark.
pub(crate) fn fault(scenario: &Scenario, cue: Cue, draws: &mut Unstructured) -> Result<Step> {
    let target = match draws.ratio(3, 4)? {
        true => Selector::Mark.to_string(),
        false => draws.choose(&scenario.names())?.clone(),
    };
    let action = match draws.int_in_range(0..=5)? {
        0 => chaos::death(draws, None, false)?,
        1..=3 => chaos::death(draws, None, true)?,
        4 => Action::Pause {},
        _ => chaos::cut_from_all(),
    };
    let step = Step::new(Start::When(cue), &target, action).lasting(span(draws, 20, 6000)?);
    Ok(Step { is_optional: true, ..step })
}
