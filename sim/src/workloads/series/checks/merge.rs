//! The final contents must be the result of running the operations in some single order, in which the last
//! write to each field wins. That order must agree with all that is known of the operations' times.
//!
//! Each surviving value implies that its write came after every other write and every removal of its cell.
//! Those constraints and the known orderings form a graph, which must have no cycle.

use std::collections::BTreeMap;

use super::Model;
use crate::story::Check;
use crate::workloads::series::history::{Cell, OperationOutcome};

const WRITTEN: &str = "every value was written there, by a write that was not refused";
const ORDERED: &str = "the contents follow from one order of all writes, deletes and drops";

pub(in crate::workloads::series) fn check(model: &Model) -> Check {
    let certain: Vec<usize> = model.numbers().filter(|&number| model.is_certain(number)).collect();
    // For each operation, those that must have come before it.
    let mut before: BTreeMap<usize, Vec<usize>> =
        certain.iter().map(|&number| (number, Vec::new())).collect();
    let mut writers = BTreeMap::<&Cell, Vec<usize>>::new();
    for &number in &certain {
        model.filled_cells(number).for_each(|cell| writers.entry(cell).or_default().push(number));
    }
    for (cell, &winner) in &model.contents.cells {
        let wrote = model.operations.get(winner).is_some_and(|write| {
            write.outcome != OperationOutcome::Refused && write.cells().contains(cell)
        });
        if !wrote {
            return Err(model.violation(WRITTEN, winner, format!("{cell:?} holds {winner}")));
        }
        let removers = certain.iter().filter(|&&number| model.operations[number].removes(cell));
        let beaten = writers
            .get(cell)
            .into_iter()
            .flatten()
            .chain(removers)
            .filter(|&&number| number != winner);
        before.entry(winner).or_default().extend(beaten);
    }
    let numbers: Vec<usize> = before.keys().copied().collect();
    for (&number, earlier) in &mut before {
        earlier.extend(
            numbers.iter().filter(|&&other| other != number && model.precedes(other, number)),
        );
    }
    find_cycle(before, model.operations.len()).map_or(Ok(()), |cycle| {
        let steps: Vec<String> = cycle.iter().map(|&number| model.describe(number)).collect();
        Err(model.violation(
            ORDERED,
            cycle[0],
            format!(
                "each of these must have come after the next, and the last after the first:\n{}",
                steps.join("\n")
            ),
        ))
    })
}

fn find_cycle(mut before: BTreeMap<usize, Vec<usize>>, operations: usize) -> Option<Vec<usize>> {
    let mut is_placed = vec![false; operations];
    loop {
        let left = before.len();
        before.retain(|&number, earlier| {
            is_placed[number] = earlier.iter().all(|&other| is_placed[other]);
            !is_placed[number]
        });
        if before.len() == left {
            break;
        }
    }
    // Each remaining operation has a predecessor that also remains, so following predecessors leads into a
    // cycle.
    let mut path = vec![*before.keys().next()?];
    loop {
        let next = *before[path.last()?].iter().find(|&&other| !is_placed[other])?;
        match path.iter().position(|&visited| visited == next) {
            Some(start) => return Some(path.split_off(start)),
            None => path.push(next),
        }
    }
}
