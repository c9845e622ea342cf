//! What a step printed. No checker reads it.

use std::time::Duration;

use serde::Serialize;

use super::{NodeId, one_line};

const ROWS_MAX: usize = 20;
const CELL_LETTERS: usize = 200;

#[derive(Clone, Debug)]
pub(crate) struct Output {
    pub time: Duration,
    pub node: NodeId,
    /// The statement or the command.
    pub request: String,
    pub printed: Printed,
}

#[derive(Clone, Debug)]
pub(crate) enum Printed {
    Table(Table),
    Text(String),
}

/// The first rows of a statement's result.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Table {
    columns: Vec<String>,
    rows: Vec<Vec<String>>,
    /// How many rows the whole result had.
    row_count: usize,
}

impl Table {
    pub fn new(columns: &[String], rows: &[Vec<String>]) -> Table {
        Table::cut(columns, rows, ROWS_MAX, CELL_LETTERS)
    }

    pub fn whole(columns: &[String], rows: &[Vec<String>]) -> Table {
        Table::cut(columns, rows, usize::MAX, usize::MAX)
    }

    fn cut(columns: &[String], rows: &[Vec<String>], rows_max: usize, letters_max: usize) -> Table {
        let cut = |cells: &[String]| cells.iter().map(|it| one_line(it, letters_max)).collect();
        let first = rows.iter().take(rows_max).map(|row| cut(row)).collect();
        Table { columns: cut(columns), rows: first, row_count: rows.len() }
    }

    fn lines(&self) -> Vec<String> {
        let all = || [&self.columns].into_iter().chain(&self.rows);
        let width = |column: usize| {
            all()
                .filter_map(|row| row.get(column))
                .map(|it| it.chars().count())
                .max()
                .unwrap_or(0)
                .min(CELL_LETTERS)
        };
        let widths = Vec::from_iter((0..self.columns.len()).map(width));
        let line = |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}"));
            Vec::from_iter(cells).join(" | ").trim_end().to_owned()
        };
        let rest = match self.row_count - self.rows.len() {
            0 if self.rows.is_empty() => Some("(no rows)".to_owned()),
            0 => None,
            more => Some(format!("(and {more} more)")),
        };
        all().map(line).chain(rest).collect()
    }
}

impl Printed {
    pub fn lines(&self) -> Vec<String> {
        match self {
            Printed::Table(table) => table.lines(),
            Printed::Text(text) => text.lines().map(|line| one_line(line, usize::MAX)).collect(),
        }
    }
}
