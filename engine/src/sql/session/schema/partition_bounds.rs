//! `PARTITION BY`, which becomes the constraint that `store::Partitions` describes.

use std::collections::BTreeSet;

use super::Context;
use super::catalog::Catalog;
use super::cursor::{Cursor, Source, quote_name};
use super::lexer::Quoting;
use super::note::Note;
use super::partitioning::{Method, Partition, Partitioning};
use super::table::{Column, Table};
use super::translator::Translator;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{DataType, KeyRule, Target, Value, quote_string};
use crate::store::PARTITIONS_CONSTRAINT;

/// MySQL's limits.
const MAX_PARTITIONS: usize = 8192;
const MAX_COLUMNS: usize = 16;
/// These give an integer, and the same one on every copy.
const FUNCTIONS: &str = "ABS CEIL CEILING DATEDIFF DAY DAYOFMONTH DAYOFWEEK DAYOFYEAR DIV EXTRACT \
    FLOOR HOUR MINUTE MOD MONTH QUARTER SECOND TO_DAYS UNIX_TIMESTAMP WEEKDAY YEAR";

/// One part of the key.
struct Part {
    sql: String,
    target: Target,
    folds_case: bool,
}

/// A value for one part of the key.
struct Bound {
    rank: Rank,
    sql: String,
    shown: String,
}

/// Sorts as SQLite sorts the stored value.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Null,
    Integer(i64),
    Bytes(Vec<u8>),
    Maximum,
}

impl Partitioning {
    /// Reads a clause in MySQL's default quoting.
    pub fn parse(clause: &str, table: &Table, catalog: &Catalog) -> Result<Partitioning> {
        let (source, context) =
            (Source::new(clause.into(), Quoting::default())?, Context::default());
        let mut translator = Translator::for_schema(source.cursor(), &context, Some(catalog));
        let partitioning = translator.partitioning(table)?;
        translator.cursor.expect_end().map(|()| partitioning)
    }

    /// In SQLite's dialect.
    pub fn constraint(&self) -> String {
        let note = Note { partitioning: Some(self.clone()), ..Note::default() }.comment_sql();
        let name = quote_name(PARTITIONS_CONSTRAINT);
        format!("CONSTRAINT {name} CHECK ({note} {})", self.number_sql)
    }

    /// Reads back what follows the name in [`Partitioning::constraint`].
    pub(super) fn stored(cursor: &mut Cursor) -> Result<Option<Partitioning>> {
        cursor.expect("CHECK (")?;
        let (note, number) = (Note::read(cursor)?, cursor.skip_until(&[]));
        cursor.expect(")")?;
        Ok(note.partitioning.map(|it| Partitioning { number_sql: cursor.verbatim(number), ..it }))
    }
}

impl Translator<'_> {
    /// From `PARTITION BY` to the end of the list of partitions.
    pub(super) fn partitioning(&mut self, table: &Table) -> Result<Partitioning> {
        self.know(table);
        self.cursor.refuse_any(&[
            "PARTITION BY HASH",
            "PARTITION BY KEY",
            "PARTITION BY LINEAR",
            "PARTITION BY SYSTEM_TIME",
        ])?;
        self.cursor.expect("PARTITION BY")?;
        let is_range = self.cursor.expect_any(&["RANGE", "LIST"])? == "RANGE";
        let method = if is_range { Method::Range } else { Method::List };
        let by_columns = self.cursor.eat("COLUMNS");
        let start = self.cursor.at + 1;
        let (columns, parts) =
            if by_columns { self.key_columns(table)? } else { self.key_expression(table)? };
        let key = self.cursor.requoted(start..self.cursor.at - 1, quote_string);
        if let Some(name) = columns.iter().find(|name| {
            table.column(name).is_some_and(|column| matches!(column.generated, Some((_, false))))
        }) {
            return Err(SqlError::unsupported(format!(
                "partitions by the virtual column '{name}'"
            )));
        }
        self.cursor.refuse_any(&["SUBPARTITION"])?;

        let defined =
            self.parenthesized(|this| this.list(|this| this.partition(method, &parts)))?;
        check(method, &defined)?;
        let mut number_sql = String::from("CASE");
        for ((_, tuples), number) in defined.iter().zip(1..) {
            for condition in conditions(method, &parts, tuples) {
                number_sql += &format!(" WHEN {condition} THEN {number}");
            }
        }
        number_sql += " ELSE 0 END";
        let partitions = defined.into_iter().map(|(partition, _)| partition).collect();
        Ok(Partitioning { method, by_columns, key, columns, partitions, number_sql })
    }

    fn key_columns(&mut self, table: &Table) -> Result<(Vec<String>, Vec<Part>)> {
        let names = self.cursor.name_list()?;
        if names.len() > MAX_COLUMNS {
            return Err(SqlError::unsupported(format!("partitions by over {MAX_COLUMNS} columns")));
        }
        let part = |name: &String| {
            let column = table.column(name).ok_or_else(|| SqlError::unknown_column(name))?;
            let kind = column.data_type.clone();
            let is_exact = kind.integer_range().is_some() || kind.is_temporal();
            if !(is_exact || kind.is_text() || kind.is_binary())
                || column.collation == Some("RTRIM")
            {
                return Err(bad_key_type(column));
            }
            // The collation is spelled out for a row that is placed outside its table.
            let folds_case = column.collation == Some("NOCASE");
            let sql = quote_name(&column.name) + if folds_case { " COLLATE NOCASE" } else { "" };
            Ok(Part { sql, target: target(&column.name, kind), folds_case })
        };
        let parts = names.iter().map(part).collect::<Result<_>>()?;
        Ok((names, parts))
    }

    fn key_expression(&mut self, table: &Table) -> Result<(Vec<String>, Vec<Part>)> {
        let mut words = self.cursor.clone();
        let sql = self.parenthesized(Self::expression_sql)?;
        let (mut columns, mut calls) = (Vec::<&Column>::new(), false);
        while words.at < self.cursor.at {
            let at = words.at;
            match words.name() {
                Ok(name) if words.is("(") => {
                    if !FUNCTIONS.split(' ').any(|known| known.eq_ignore_ascii_case(&name)) {
                        let message = format!("{name} is not allowed in a partition function");
                        return Err(Code::BadPartitionFunction.error(message));
                    }
                    calls = true;
                }
                Ok(name) => columns.extend(table.column(&name)),
                Err(_) => words.at = at + 1,
            }
        }
        let data_type = match columns[..] {
            [] => {
                let message = "a partition function must use a column of the table";
                return Err(Code::BadPartitionFunction.error(message));
            }
            [column] if column.data_type.exceeds_integer() => DataType::UNSIGNED,
            _ => DataType::Integer,
        };
        if let Some(column) =
            columns.iter().find(|it| !calls && it.data_type.integer_range().is_none())
        {
            return Err(bad_key_type(column));
        }
        let target = target(&columns[0].name, data_type);
        let part = Part { sql: format!("({sql})"), target, folds_case: false };
        Ok((columns.iter().map(|column| column.name.clone()).collect(), vec![part]))
    }

    /// One partition, with its bound or with each of its members.
    fn partition(
        &mut self,
        method: Method,
        parts: &[Part],
    ) -> Result<(Partition, Vec<Vec<Bound>>)> {
        self.cursor.expect("PARTITION")?;
        let name = self.cursor.name()?;
        if !self.cursor.eat(method.phrase()) {
            return Err(method.mismatch());
        }
        let tuple = |this: &mut Self| {
            let is_enclosed = match method {
                Method::Range => this.cursor.is("("),
                Method::List => parts.len() > 1,
            };
            let read = |this: &mut Self| this.bounds(method, parts);
            if is_enclosed { this.parenthesized(read) } else { read(this) }
        };
        let tuples = match method {
            Method::Range => vec![tuple(self)?],
            Method::List => self.parenthesized(|this| this.list(tuple))?,
        };
        let shown = tuples.iter().map(|tuple| {
            let text = tuple.iter().map(|it| it.shown.as_str()).collect::<Vec<_>>().join(",");
            if method == Method::List && parts.len() > 1 { format!("({text})") } else { text }
        });
        let (values, mut comment) = (shown.collect::<Vec<_>>().join(","), String::new());
        while let Some(option) =
            self.cursor.eat_any(&["COMMENT", "ENGINE", "STORAGE ENGINE", "MAX_ROWS", "MIN_ROWS"])
        {
            self.cursor.eat("=");
            match option {
                "COMMENT" => comment = self.cursor.string()?,
                "MAX_ROWS" | "MIN_ROWS" => drop(self.cursor.number::<u64>()?),
                _ => drop(self.cursor.name()?),
            }
        }
        Ok((Partition { name, values, comment }, tuples))
    }

    /// A value for each part, with commas between them.
    fn bounds(&mut self, method: Method, parts: &[Part]) -> Result<Vec<Bound>> {
        let mut bounds = Vec::new();
        for part in parts {
            if !bounds.is_empty() {
                self.cursor.expect(",")?;
            }
            if method == Method::Range && self.cursor.eat("MAXVALUE") {
                let shown = "MAXVALUE".to_owned();
                bounds.push(Bound { rank: Rank::Maximum, sql: String::new(), shown });
                continue;
            }
            let sql = format!("SELECT {}", self.expression()?.into_exact_sql());
            let catalog = self.catalog.ok_or_else(|| SqlError::unsupported("partitions here"))?;
            let value = (catalog.connection)
                .query_one(&sql, [], |row| Ok(Value::from(row.get_ref(0)?).into_owned()))?;
            if method == Method::Range && value == Value::Null {
                return Err(Code::WrongPartitionValues.error("VALUES LESS THAN cannot take NULL"));
            }
            bounds.push(part.bound(part.target.store(value)?));
        }
        Ok(bounds)
    }
}

impl Part {
    fn bound(&self, stored: Value) -> Bound {
        let (rank, shown) = match &stored {
            Value::Integer(number) => (Rank::Integer(*number), number.to_string()),
            Value::Text(text) if self.folds_case => {
                (Rank::Bytes(text.to_ascii_lowercase().into()), quote_string(text))
            }
            Value::Text(text) => (Rank::Bytes(text.as_bytes().into()), quote_string(text)),
            Value::Blob(bytes) if self.target.data_type.exceeds_integer() => {
                (Rank::Bytes(bytes.to_vec()), stored.excerpt().trim().to_owned())
            }
            Value::Blob(bytes) => (Rank::Bytes(bytes.to_vec()), stored.literal()),
            _ => (Rank::Null, stored.literal()),
        };
        Bound { rank, sql: stored.literal(), shown }
    }
}

fn target(column: &str, data_type: DataType) -> Target {
    Target { column: column.to_owned(), data_type, key_rule: KeyRule::None }
}

fn bad_key_type(Column { name, data_type, .. }: &Column) -> SqlError {
    Code::BadPartitionColumn.error(format!(
        "Field '{name}' ({data_type}) is of a not allowed type for this type of partitioning"
    ))
}

fn check(method: Method, defined: &[(Partition, Vec<Vec<Bound>>)]) -> Result<()> {
    if defined.len() > MAX_PARTITIONS {
        let message = format!("a table has at most {MAX_PARTITIONS} partitions");
        return Err(Code::TooManyPartitions.error(message));
    }
    let (mut names, mut seen) = (BTreeSet::new(), BTreeSet::new());
    for (Partition { name, .. }, tuples) in defined {
        if !names.insert(name.to_ascii_lowercase()) {
            return Err(Code::DuplicatePartition.error(format!("Duplicate partition name {name}")));
        }
        for tuple in tuples {
            let ranks: Vec<_> = tuple.iter().map(|bound| bound.rank.clone()).collect();
            if method == Method::Range && seen.last().is_some_and(|last| *last >= ranks) {
                return Err(Code::RangeNotIncreasing.error(format!(
                    "VALUES LESS THAN value must be strictly increasing for each partition, but \
                     that of {name} is not"
                )));
            } else if !seen.insert(ranks) {
                let message = format!("partition {name} lists a value that is listed already");
                return Err(Code::DuplicateListValue.error(message));
            }
        }
    }
    Ok(())
}

/// A row that is in no earlier partition is in this one if any of these holds.
fn conditions(method: Method, parts: &[Part], tuples: &[Vec<Bound>]) -> Vec<String> {
    let condition = |tuple: &Vec<Bound>| {
        let pairs = parts.iter().map(|part| &part.sql).zip(tuple);
        if method == Method::List {
            let tests: Vec<_> = pairs.map(|(key, it)| format!("{key} IS {}", it.sql)).collect();
            return tests.join(" AND ");
        }
        // As in MySQL, NULL is below every bound.
        let below = pairs.rfold(None, |rest, (key, Bound { rank, sql, .. })| {
            let is_less = format!("({key} < {sql}) IS NOT 0");
            Some(match rest {
                _ if *rank == Rank::Maximum => "1".to_owned(),
                Some(rest) => format!("{is_less} OR {key} = {sql} AND ({rest})"),
                None => is_less,
            })
        });
        below.expect("a key has a part")
    };
    match parts {
        [Part { sql: key, .. }] if method == Method::List => {
            let (nulls, others): (Vec<_>, Vec<_>) =
                tuples.iter().partition(|tuple| tuple[0].rank == Rank::Null);
            let members: Vec<_> = others.iter().map(|tuple| tuple[0].sql.as_str()).collect();
            let is_member = format!("{key} IN ({})", members.join(", "));
            nulls.into_iter().map(condition).chain([is_member]).collect()
        }
        _ => tuples.iter().map(condition).collect(),
    }
}
