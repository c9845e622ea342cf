//! Makes a scenario that is like another.

use arbitrary::{Result, Unstructured};

use crate::chaos::{Chaos, span};
use crate::rng::Rng;
use crate::scenario::{Action, Amount, Expectations, Scenario, Span, Start, Step};
use crate::{aim, traffic, ways};

/// Varies a scenario that someone has written: moves its steps a little, and adds faults around them.
///
/// Its steps may then end in other ways than their author expects, so only the checkers judge them. Of its
/// `expect`, only the limits on lost writes stay: any added fault may cost time without writes.
pub(super) fn written(original: &Scenario, draws: &mut Unstructured) -> Result<Scenario> {
    let mut scenario = original.clone();
    scenario.story = format!("A variation of this scenario: {}", original.story);
    scenario.expect = Expectations {
        lost_acked_writes: original.expect.lost_acked_writes.filter(|it| *it == Amount::None),
        max_lost_writes: original.expect.max_lost_writes,
        ..Expectations::default()
    };
    for step in scenario.timeline.iter_mut().chain(&mut scenario.finally) {
        step.is_optional |= matches!(step.start, Start::When(_)) || step.names_a_role();
        step.action.accept_any_outcome();
    }
    let mut shift = Span::default();
    for time in scenario.timeline.iter_mut().filter_map(|step| step.start.time_mut()) {
        // Later steps move with an earlier one, so that they keep their order.
        if !time.0.is_zero() {
            shift.0 += if draws.ratio(1, 3)? { span(draws, 1, 1000)? } else { Span::default() }.0;
            time.0 += shift.0;
        }
    }
    let end_millis = scenario.length().0.as_millis() as u64 + 1000;
    for _ in 0..draws.int_in_range(1..=3)? {
        let time = Span::millis(draws.int_in_range(1..=end_millis)?);
        let node = draws.choose(&scenario.names())?.clone();
        add_fault(&mut scenario, time, &node, draws)?;
    }
    if draws.ratio(1, 4)? {
        traffic::change_load(&mut scenario, &mut Rng::new(draws.arbitrary()?, "load"));
    }
    let marks = Vec::from_iter(ways::expected_marks(ways::of(&scenario)));
    aim::generate(&mut scenario, &marks, draws)?;
    Ok(scenario)
}

/// Adds a fault. It destroys no disk and sets no clock, since the manual then promises less than the scenario
/// may expect.
fn add_fault(
    scenario: &mut Scenario,
    time: Span,
    node: &str,
    draws: &mut Unstructured,
) -> Result<()> {
    let steps = Chaos::new(draws, scenario.names())?.fault(draws, time, node)?;
    let destroys = |step: &Step| {
        matches!(
            step.action,
            Action::Wipe {}
                | Action::RestoreDisk {}
                | Action::FlipBit { .. }
                | Action::Clock { .. }
        )
    };
    if !steps.iter().any(destroys) {
        scenario.timeline.extend(steps);
    }
    Ok(())
}
