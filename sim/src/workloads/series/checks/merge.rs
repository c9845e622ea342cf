//! The final contents must be the result of running the operations in some single order, in which the last
//! write to each field wins. That order must agree with all that is known of the operations' times.
//!
//! Each surviving value implies that its write came after every other write and every removal of its cell.
//! Those constraints and the known orderings form a graph, which must have no cycle.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Model;
use crate::story::{Check, Violation};
use crate::workloads::series::history::{Cell, OperationOutcome};

const WRITTEN: &str = "every value was written there, by a write that was not refused";
const ORDERED: &str = "the contents follow from one order of all writes, deletes and drops";

/// How many operations of a cycle a violation tells.
const STEPS_TOLD: usize = 6;

/// For each vertex, those that must have come before it. The first vertices are the operations.
type Graph = Vec<Vec<usize>>;

pub(in crate::workloads::series) fn check(model: &Model) -> Check {
    let is_certain = Vec::from_iter(model.numbers().map(|number| model.is_certain(number)));
    let mut writers = BTreeMap::<&Cell, Vec<usize>>::new();
    for number in model.numbers().filter(|&number| is_certain[number]) {
        model.filled_cells(number).for_each(|cell| writers.entry(cell).or_default().push(number));
    }
    let mut before: Graph = vec![Vec::new(); model.operations.len()];
    let mut took_effect = is_certain.clone();
    for (cell, &winner) in &model.contents.cells {
        let flaw = match model.operations.get(winner).filter(|it| it.cells().contains(cell)) {
            None => Some("which did not write there"),
            Some(write) => {
                (write.outcome == OperationOutcome::Refused).then_some("which was refused")
            }
        };
        if let Some(flaw) = flaw {
            let evidence = format!("{cell} ends with the value of write {winner}, {flaw}");
            let told = model.history.tell_cell(model.story, cell);
            let time = model.operations.get(winner).map_or(Duration::ZERO, |it| it.started);
            return Err(Violation::new(WRITTEN, evidence, time).telling(told));
        }
        let removers = model.removers(cell).filter(|&number| is_certain[number]);
        let beaten = writers.get(cell).into_iter().flatten().copied().chain(removers);
        before[winner].extend(beaten.filter(|&number| number != winner));
        took_effect[winner] = true;
    }
    add_known_orders(
        model,
        &Vec::from_iter(model.numbers().filter(|&it| took_effect[it])),
        &mut before,
    );
    let Some(mut cycle) = find_cycle(&before) else { return Ok(()) };
    cycle.retain(|&vertex| vertex < model.operations.len());
    let follows =
        |late: usize, early: usize| before[late].contains(&early) || model.precedes(early, late);
    Err(blame(model, &shorten(&cycle, follows)))
}

/// Makes each of `numbers` come after those that [precede](Model::precedes) it. An edge for each such pair
/// would make the graph quadratic. So there is a vertex for each time that a witness learns of an operation,
/// which comes after that operation and after the witness's vertex before it.
fn add_known_orders(model: &Model, numbers: &[usize], before: &mut Graph) {
    let mut knowledge: BTreeMap<_, Vec<(Duration, usize)>> = BTreeMap::new();
    for &number in numbers {
        for (witness, time) in model.known_from(number) {
            knowledge.entry(witness).or_default().push((time, number));
        }
    }
    for known in knowledge.values_mut() {
        known.sort();
        let mut previous = None;
        for (_, vertex) in known {
            before.push([*vertex].into_iter().chain(previous).collect());
            *vertex = before.len() - 1;
            previous = Some(*vertex);
        }
    }
    for &number in numbers {
        for known in model.witnesses(number).filter_map(|witness| knowledge.get(&witness)) {
            let count =
                known.partition_point(|(time, _)| *time <= model.operations[number].started);
            before[number].extend(known[..count].last().map(|(_, vertex)| *vertex));
        }
    }
}

/// Searches depth first, with a stack of its own since a path can be as long as the run.
fn find_cycle(before: &Graph) -> Option<Vec<usize>> {
    let mut unexplored = Vec::from_iter(before.iter().map(|earlier| earlier.iter()));
    let mut is_on_path = vec![false; before.len()];
    for start in 0..before.len() {
        let mut path = vec![start];
        while let Some(&vertex) = path.last() {
            is_on_path[vertex] = true;
            match unexplored[vertex].next() {
                Some(&next) if is_on_path[next] => {
                    return Some(path.into_iter().skip_while(|it| *it != next).collect());
                }
                Some(&next) => path.push(next),
                None => {
                    is_on_path[vertex] = false;
                    path.pop();
                }
            }
        }
    }
    None
}

/// Leaves out the operations of a cycle that it does not need.
fn shorten(cycle: &[usize], follows: impl Fn(usize, usize) -> bool) -> Vec<usize> {
    let mut cycle = cycle.to_vec();
    // Each operation takes its turn at the front, and skips as many of the next as it can.
    let mut turns = cycle.len();
    while turns > 0 {
        let furthest = (2..cycle.len()).rfind(|&place| follows(cycle[0], cycle[place]));
        cycle.drain(1..furthest.unwrap_or(1));
        cycle.rotate_left(1);
        turns = (turns - 1).min(cycle.len());
    }
    cycle
}

/// Says why each operation of the cycle must have come after the next.
fn blame(model: &Model, cycle: &[usize]) -> Violation {
    let Model { history, story, .. } = *model;
    let mut evidence = "no order fits all of this:".to_owned();
    let mut told = Vec::new();
    for (&late, &early) in cycle.iter().zip(cycle.iter().cycle().skip(1)).take(STEPS_TOLD) {
        let rival = &model.operations[early];
        let mut won = model.operations[late]
            .cells()
            .iter()
            .filter(|it| model.contents.cells.get(it) == Some(&late));
        let contested = won.find(|cell| rival.removes(cell) || rival.cells().contains(cell));
        let reason = match contested.filter(|_| !model.precedes(early, late)) {
            Some(cell) => {
                told.extend(history.tell_cell(story, cell));
                format!("its value is the one left in {cell}")
            }
            None => format!("it began after {} had ended", history.name(early)),
        };
        evidence +=
            &format!("\n{} came after {}, since {reason}", history.name(late), history.name(early));
        told.extend(history.tell_operation(story, late));
    }
    if cycle.len() > STEPS_TOLD {
        evidence +=
            &format!("\nand {} more such steps lead back to the first", cycle.len() - STEPS_TOLD);
    }
    Violation::new(ORDERED, evidence, model.operations[cycle[0]].started).telling(told)
}
