//! Files of recorded answers. Each line has statements, a tab, and what the last of them answered.

use mysql::prelude::Queryable;
use mysql::{Conn, Row};

/// A cell as such a file has it. What is not plain text is in hex.
pub fn shown(cell: Option<Vec<u8>>) -> String {
    let Some(bytes) = cell else { return "NULL".to_owned() };
    match std::str::from_utf8(&bytes) {
        Ok(text) if !text.contains(|it: char| it < ' ') => text.to_owned(),
        _ => format!("0x{}", hex::encode_upper(&bytes)),
    }
}

pub fn cells(row: Row) -> impl Iterator<Item = Option<Vec<u8>>> {
    row.unwrap().into_iter().map(mysql::from_value)
}

/// The first row of the last statement, or the number of the first error.
fn answer(session: &mut Conn, statements: &str) -> String {
    let last_row = session.query_iter(statements).and_then(|mut results| {
        let mut last = None;
        while let Some(result) = results.iter() {
            last = result.collect::<Result<Vec<Row>, _>>()?.into_iter().next();
        }
        Ok(last)
    });
    match last_row {
        Ok(row) => Vec::from_iter(row.into_iter().flat_map(cells).map(shown)).join(" | "),
        Err(mysql::Error::MySqlError(error)) => format!("error {}", error.code),
        Err(error) => panic!("{statements}: {error}"),
    }
}

/// Runs a line, and describes the difference if it is not answered as recorded.
pub fn difference(session: &mut Conn, line: &str) -> Option<String> {
    let (statements, expected) = line.split_once('\t').unwrap();
    let found = answer(session, statements);
    (found != expected)
        .then(|| format!("{statements}\n  expected: {expected}\n     found: {found}"))
}
