//! A write that `n` peers acknowledged outlives the loss of any `n` disks, and any write outlives
//! crashes. One that shows at all is whole.

use super::Model;
use crate::story::Check;

const PROMISE: &str = "a write lasts while one of the disks that acknowledged it does";

pub(in crate::workloads::series) fn check(model: &Model) -> Check {
    for number in model.numbers().filter(|&number| model.is_certain(number)) {
        if let Some(cell) = model.missing_cell(number) {
            return Err(model.violation(
                PROMISE,
                number,
                format!("{} left nothing in {cell:?}", model.describe(number)),
            ));
        }
    }
    Ok(())
}
