//! Once converged, a copy equals its source in schema, rows, types and counters, and is sound.

use std::time::Duration;

use super::Dump;
use crate::story::{Check, Violation};

const EQUAL: &str = "converged nodes have equal contents";
const SOUND: &str = "every database passes integrity_check";

/// Compares two nodes. `source` and `copy` are each a node's name and its dump.
pub(crate) fn check(source: (&str, &Dump), copy: (&str, &Dump), time: Duration) -> Check {
    let fail = |promise, evidence| Err(Violation::new(promise, evidence, time));
    for ((name, dump), (other_name, other)) in [(source, copy), (copy, source)] {
        if let Some(flaw) = dump.flaws.first() {
            return fail(SOUND, format!("on {name}, {flaw}"));
        }
        for (key @ (database, table), rows) in &dump.tables {
            let Some(other_rows) = other.tables.get(key) else {
                return fail(
                    EQUAL,
                    format!("{name} has {database}.{table} and {other_name} has not"),
                );
            };
            if let Some(index) = (0..rows.len()).find(|at| rows.get(*at) != other_rows.get(*at)) {
                let show =
                    |row: Option<&Vec<String>>| row.map_or("missing".into(), |row| row.join(", "));
                let here = show(rows.get(index));
                let there = show(other_rows.get(index));
                let row = format!("row {} of {database}.{table}", index + 1);
                return fail(
                    EQUAL,
                    format!("{row} is ({here:.200}) on {name}, ({there:.200}) on {other_name}"),
                );
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn broken(spoil: impl FnOnce(&mut Dump)) -> Option<&'static str> {
        let rows = vec![vec!["7".to_owned(), "integer".to_owned()]];
        let source =
            Dump { tables: [(("app".into(), "t".into()), rows)].into(), ..Dump::default() };
        let mut copy = source.clone();
        spoil(&mut copy);
        check(("a", &source), ("b", &copy), Duration::ZERO).err().map(|broken| broken.promise)
    }

    #[test]
    fn any_difference_or_flaw_is_found() {
        fn rows(dump: &mut Dump) -> &mut Vec<Vec<String>> {
            dump.tables.values_mut().next().unwrap()
        }
        assert_eq!(broken(|_| {}), None);
        assert_eq!(broken(|copy| rows(copy)[0][1] = "text".into()), Some(EQUAL));
        assert_eq!(broken(|copy| rows(copy).push(Vec::new())), Some(EQUAL));
        assert_eq!(broken(|copy| copy.tables.clear()), Some(EQUAL));
        assert_eq!(broken(|copy| copy.flaws.push("page 2 is never used".into())), Some(SOUND));
    }
}
