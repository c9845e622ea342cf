//! Shows SQLite's plan as the one text that `EXPLAIN FORMAT=JSON` and `FORMAT=TREE` give.

use crate::sql::error::Result;
use crate::sql::rows::Rows;
use crate::sql::syntax::PlanFormat;
use crate::sql::types::json::Quoted;
use crate::sql::types::{DataType, Value};

struct Step {
    /// How many steps it is a part of.
    depth: usize,
    operation: String,
}

/// `steps` are the rows of `EXPLAIN QUERY PLAN`, in which a step comes right before its parts.
pub(super) fn plan_as_text(steps: Rows, format: PlanFormat) -> Result<Rows> {
    let steps = read(steps)?;
    let text = match format {
        PlanFormat::Json => json(&steps),
        PlanFormat::Tree => {
            let line =
                |step: &Step| format!("{}-> {}\n", "    ".repeat(step.depth), step.operation);
            steps.iter().map(line).collect()
        }
    };
    Ok(Rows::of([("EXPLAIN", DataType::Any)], [[text.into()]]))
}

fn read(mut rows: Rows) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    let mut open = Vec::new();
    while let Some(chunk) = rows.next_chunk()? {
        for [id, parent, _, detail] in Vec::<Value>::from_iter(chunk.values()).as_chunks().0 {
            while open.pop_if(|last| *last != parent.whole()).is_some() {}
            let operation = detail.text().unwrap_or_default().into_owned();
            steps.push(Step { depth: open.len(), operation });
            open.push(id.whole());
        }
    }
    Ok(steps)
}

fn json(steps: &[Step]) -> String {
    let mut text = r#"{"query_block": {"inputs": ["#.to_owned();
    for (index, Step { depth, operation }) in steps.iter().enumerate() {
        text += &format!(r#"{{"operation": {}, "inputs": ["#, Quoted(operation));
        let next = steps.get(index + 1);
        let closed = (depth + 1).saturating_sub(next.map_or(0, |next| next.depth));
        text += &"]}".repeat(closed);
        if closed > 0 && next.is_some() {
            text += ", ";
        }
    }
    text + "]}}"
}
