//! A write that `n` peers acknowledged survives the loss of any `n` disks, and every acknowledged write
//! survives crashes. A write that shows at all must show completely.

use super::Model;
use crate::story::Check;

const PROMISE: &str = "a write lasts while one of the disks that acknowledged it does";

pub(in crate::workloads::series) fn check(model: &Model) -> Check {
    for number in model.numbers().filter(|&number| model.is_certain(number)) {
        if let Some(cell) = model.missing_cell(number) {
            let evidence =
                format!("write {number} left nothing in {cell}, and no removal explains that");
            return Err(model.violation(PROMISE, number, evidence));
        }
    }
    Ok(())
}
