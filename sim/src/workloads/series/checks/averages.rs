//! A mesh takes no writes in SQL, but it answers MySQL's queries. An average of decimals is rounded to
//! four more digits, and tags that differ only in case or accents are different groups.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::story::{Check, Violation, rows_in_words};
use crate::workloads::series::contents::SeriesContents;

const PROMISE: &str = "a query of a measurement has MySQL's answer, and keeps tags apart";

pub(in crate::workloads::series) const QUERY: &str = "SELECT host, AVG(CAST(a AS DECIMAL(20))) \
    FROM db0.cpu WHERE host <> '' AND a IS NOT NULL GROUP BY host ORDER BY host";

/// The rows that [`QUERY`] must return. If there are none, its table or its columns may not exist.
pub(in crate::workloads::series) fn expected(contents: &SeriesContents) -> Vec<Vec<String>> {
    let mut by_host: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
    for (cell, &number) in &contents.cells {
        let column = [&cell.database, &cell.measurement, &cell.field];
        if column == ["db0", "cpu", "a"] && !cell.host.is_empty() {
            by_host.entry(&cell.host).or_default().push(number);
        }
    }
    let row = |(host, numbers): (&str, Vec<usize>)| {
        let sum: u128 = numbers.iter().map(|number| *number as u128).sum();
        let units = (sum * 20_000 / numbers.len() as u128).div_ceil(2);
        vec![host.to_owned(), format!("{}.{:04}", units / 10_000, units % 10_000)]
    };
    by_host.into_iter().map(row).collect()
}

pub(in crate::workloads::series) fn check(
    node: &str,
    shown: &[Vec<String>],
    expected: &[Vec<String>],
    time: Duration,
) -> Check {
    if shown == expected {
        return Ok(());
    }
    let evidence = format!(
        "`{QUERY}` on {node} gives {}, but its points make {}",
        rows_in_words(shown),
        rows_in_words(expected)
    );
    Err(Violation::new(PROMISE, evidence, time))
}
