//! Once converged, any two nodes that hold a position hold the same record there, byte for byte.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::story::{Check, Violation};

const PROMISE: &str = "every node keeps the same bytes at the same positions";

/// Each log is a node's name and its records, whose first cell is the position.
pub(in crate::ways::tree) fn check(logs: &[(&str, Vec<Vec<String>>)], time: Duration) -> Check {
    let mut first_seen = BTreeMap::new();
    for (name, records) in logs {
        for record in records {
            let (witness, known) = *first_seen.entry(&record[0]).or_insert((name, record));
            if known != record {
                let evidence = format!("record {} differs between {witness} and {name}", record[0]);
                return Err(Violation::new(PROMISE, evidence, time));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn logs_may_start_anywhere_but_not_differ() {
        let log =
            |records: &[[&str; 2]]| records.iter().map(|it| it.map(String::from).into()).collect();
        let verdict = |bytes| {
            check(
                &[("a", log(&[["1", "x"], ["2", "y"]])), ("b", log(&[["2", bytes]]))],
                Duration::ZERO,
            )
        };
        assert!(verdict("y").is_ok());
        assert!(verdict("z").is_err());
    }
}
