//! A field has the type of its earliest write. After a drop, the type depends on which nodes had heard of
//! the drop, so only fields that no drop can have touched are judged.

use super::Model;
use crate::story::Check;
use crate::workloads::series::history::{DISPUTED, OperationOutcome, SeriesEffect};

const PROMISE: &str = "the earliest write fixes a field's type";

pub(in crate::workloads::series) fn check(model: &Model) -> Check {
    for ((database, field), kind) in &model.contents.kinds {
        let in_database =
            || model.numbers().filter(|&number| model.operations[number].database == *database);
        let drops = |number: usize| matches!(&model.operations[number].effect, SeriesEffect::Remove { measurement, times: None, .. } if measurement.as_ref().is_none_or(|name| name == DISPUTED));
        let gives = |number: usize, same_kind: bool| {
            let operation = &model.operations[number];
            operation.outcome != OperationOutcome::Refused
                && operation
                    .cells()
                    .iter()
                    .any(|cell| cell.field == *field && (cell.kind == *kind) == same_kind)
        };
        let is_first = |rival: usize| {
            in_database().filter(|&own| gives(own, true)).all(|own| model.precedes(rival, own))
        };
        let has_claimed = |rival: usize| {
            model.is_certain(rival) && model.filled_cells(rival).any(|cell| cell.field == *field)
        };
        if !in_database().any(drops)
            && let Some(rival) = in_database()
                .find(|&rival| gives(rival, false) && has_claimed(rival) && is_first(rival))
        {
            let evidence = format!(
                "{database}.{DISPUTED}.{field} is of type {kind}, but {} came first",
                model.describe(rival)
            );
            return Err(model.violation(PROMISE, rival, evidence));
        }
    }
    Ok(())
}
