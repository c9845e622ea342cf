//! A field has the type of its earliest write. After a drop, the type depends on which nodes had heard of
//! the drop, so only fields that no drop can have touched are judged.

use std::collections::{BTreeMap, BTreeSet};

use super::Model;
use crate::story::Check;
use crate::workloads::series::history::{DISPUTED, OperationOutcome, SeriesEffect};

const PROMISE: &str = "the earliest write fixes a field's type";

pub(in crate::workloads::series) fn check(model: &Model) -> Check {
    // By database and field: each write that was not refused, with the type that it gave.
    let mut claims: BTreeMap<_, Vec<(usize, &String)>> = BTreeMap::new();
    let mut dropped = BTreeSet::new();
    for (number, operation) in model.operations.iter().enumerate() {
        match &operation.effect {
            SeriesEffect::Remove { measurement, times: None, .. }
                if measurement.as_ref().is_none_or(|name| name == DISPUTED) =>
            {
                dropped.insert(&operation.database);
            }
            SeriesEffect::Write(cells) if operation.outcome != OperationOutcome::Refused => {
                for cell in cells {
                    claims
                        .entry((&cell.database, &cell.field))
                        .or_default()
                        .push((number, &cell.kind));
                }
            }
            _ => {}
        }
    }
    for ((database, field), kind) in
        model.contents.kinds.iter().filter(|(it, _)| !dropped.contains(&it.0))
    {
        let giving = |is_same: bool| {
            let claims = claims.get(&(database, field)).into_iter().flatten();
            claims.filter(move |(_, given)| (*given == kind) == is_same).map(|(number, _)| *number)
        };
        let is_first = |rival: usize| giving(true).all(|own| model.precedes(rival, own));
        let has_claimed = |rival: usize| {
            model.is_certain(rival) && model.filled_cells(rival).any(|cell| cell.field == *field)
        };
        if let Some(rival) = giving(false).find(|&rival| has_claimed(rival) && is_first(rival)) {
            let evidence = format!(
                "{database}.{DISPUTED}.{field} is of type {kind}, but write {rival} gave it another first"
            );
            let winner =
                giving(true).take(1).flat_map(|own| model.history.tell_operation(model.story, own));
            return Err(model.violation(PROMISE, rival, evidence).telling(winner));
        }
    }
    Ok(())
}
