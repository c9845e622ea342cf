//! The definition that a table is about to get. `CREATE TABLE` starts from an empty one and `ALTER TABLE`
//! from the stored one, and either is judged only when all its clauses are in.

use crate::sql::bind::{self, Context, Stored};
use crate::sql::builtins::Purity;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{
    Check, Column, ForeignKey, Formula, Generated, Index, Origin, Table, same_name,
};
use crate::sql::syntax::definition::stored_text::one_piece;
use crate::sql::syntax::definition::{Element, TableOptions, Written};
use crate::sql::syntax::tree::Expr;
use crate::sql::types::Collation;

pub(super) struct Draft<'a> {
    pub table: Table,
    pub indexes: Vec<Index>,
    /// `AUTO_INCREMENT = n`.
    pub next_key: Option<i64>,
    pub database: String,
    pub database_collation: Collation,
    pub context: &'a Context,
    /// The errors that `IF EXISTS` and `IF NOT EXISTS` turned into notes.
    pub notes: Vec<SqlError>,
}

/// What an expression in a table's definition is for.
#[derive(Clone, Copy)]
pub(super) enum Use<'a> {
    /// Holds the name of the check.
    Check(&'a str),
    IndexPart,
    IndexCondition,
    Generated(&'a Column),
    Default(&'a Column),
    PartitionKey,
}

/// Binds an expression on the columns of `table`.
pub(super) fn formula(
    written: &Written<Expr>,
    purpose: Use,
    table: &Table,
    context: &Context,
) -> Result<Formula> {
    if let Expr::Sqlite(text) = &written.tree {
        return Ok(Formula { sql: format!("({})", one_piece("", text)?), origin: None });
    }
    let sql = bound(&written.tree, purpose, table, context)?;
    Ok(Formula { sql, origin: Some(Origin::new(&written.text, context)?) })
}

/// Binds the source of `formula` again, if it has one and uses one of the `changed` columns.
pub(super) fn rebind(
    formula: &mut Formula,
    changed: &[String],
    purpose: Use,
    table: &Table,
    database: &str,
) -> Result<()> {
    if let Some(origin) = &formula.origin
        && changed.iter().any(|column| formula.uses(column))
    {
        formula.sql = bound(&origin.expression()?, purpose, table, &origin.context(database))?;
    }
    Ok(())
}

fn bound(expression: &Expr, purpose: Use, table: &Table, context: &Context) -> Result<String> {
    let Stored { sql, purity, .. } = match purpose {
        Use::Check(_) | Use::IndexCondition => bind::stored_condition(expression, table, context)?,
        Use::IndexPart | Use::PartitionKey => bind::stored_expression(expression, table, context)?,
        Use::Generated(column) | Use::Default(column) => {
            bind::stored_value(expression, table, column, context)?
        }
    };
    let (code, subject) = match purpose {
        _ if purity == Purity::Pure => return Ok(sql),
        Use::Default(_) | Use::PartitionKey => return Ok(sql),
        Use::Check(name) => (Code::ImpureCheck, format!("the check constraint '{name}'")),
        Use::IndexPart | Use::IndexCondition => (Code::ImpureIndex, "an index".to_owned()),
        Use::Generated(column) => {
            (Code::ImpureGenerated, format!("the generated column '{}'", column.name))
        }
    };
    Err(code.error(format!(
        "An expression of {subject} contains a disallowed function: it cannot compute with the \
         present time, the session or chance"
    )))
}

impl Draft<'_> {
    pub fn set_options(&mut self, options: &TableOptions) {
        self.table.without_rowid |= options.without_rowid;
        self.table.strict |= options.strict;
        self.table.collation = options.collation.or(self.table.collation);
        let next_key = options.next_key.map(|key| key.try_into().unwrap_or(i64::MAX));
        self.next_key = next_key.or(self.next_key);
        if let Some(comment) = &options.comment {
            self.table.comment.clone_from(comment);
        }
    }

    /// Adds what `elements` say beyond the names and types of columns, which the table must have already: an
    /// expression may use a column that is defined after it.
    pub fn add_elements<'e>(
        &mut self,
        elements: impl Iterator<Item = &'e Element> + Clone,
    ) -> Result<()> {
        for element in elements.clone() {
            match element {
                Element::Column(column) => self.complete_column(column)?,
                Element::Key(key) => self.add_key(key)?,
                Element::Check { name, condition, is_enforced } => {
                    self.add_check(name.clone(), condition, *is_enforced)?;
                }
                Element::ForeignKey(_) => {}
            }
        }
        // Whether a foreign key needs an index of its own depends on all the other keys.
        for element in elements {
            if let Element::ForeignKey(key) = element {
                self.add_foreign_key(key)?;
            }
        }
        Ok(())
    }

    fn add_check(
        &mut self,
        name: Option<String>,
        condition: &Written<Expr>,
        is_enforced: bool,
    ) -> Result<()> {
        let name = name.unwrap_or_else(|| self.table.next_check_name());
        if self.table.checks.iter().any(|check| same_name(&check.name, &name)) {
            let message = format!("Duplicate check constraint name '{name}'.");
            return Err(Code::DuplicateCheck.error(message));
        }
        let condition = formula(condition, Use::Check(&name), &self.table, self.context);
        let condition = condition.map_err(|error| match error.code {
            Code::UnknownColumn => Code::CheckUsesUnknown.error(format!(
                "Check constraint '{name}' refers to a non-existing column: {}",
                error.message
            )),
            _ => error,
        })?;
        self.table.checks.push(Check { name, is_named: true, condition, is_enforced });
        Ok(())
    }

    /// Applies the rules that span a table's elements.
    pub fn settle(&self) -> Result<()> {
        let table = &self.table;
        let mut counting = table.columns.iter().filter(|column| column.auto_increment);
        let leads_key = |column: &Column| {
            let name = std::slice::from_ref(&column.name);
            table.keys(&self.indexes).iter().any(|key| key.starts_with(name))
        };
        if counting.next().is_some_and(|column| !leads_key(column)) || counting.next().is_some() {
            return Err(Code::BadAutoIncrement.error(
                "Incorrect table definition; there can be only one auto column and it must be \
                 defined as a key",
            ));
        }
        if table.columns.iter().all(|column| column.generated.is_some()) {
            return Err(SqlError::unsupported("a table whose columns are all generated"));
        } else if table.primary_key.iter().any(|column| table.is_generated(column)) {
            return Err(SqlError::unsupported("a generated column in a PRIMARY KEY; use UNIQUE"));
        }
        for (at, column) in table.columns.iter().enumerate() {
            let mut later = table.columns[at..].iter().filter(|it| it.generated.is_some());
            if let Some(Generated { formula, .. }) = &column.generated
                && formula.origin.is_some()
                && later.any(|it| formula.uses(&it.name))
            {
                return Err(Code::GeneratedUsesLater.error(
                    "Generated column can refer only to generated columns defined prior to it.",
                ));
            }
        }
        for ForeignKey { name, columns, target } in &table.foreign_keys {
            let refuses_null = |name: &&String| table.column(name).is_some_and(|it| it.not_null);
            if [target.on_delete, target.on_update].contains(&"SET NULL")
                && let Some(column) = columns.iter().find(refuses_null)
            {
                return Err(Code::SetNullRefused.error(format!(
                    "Column '{column}' cannot be NOT NULL: needed in a foreign key constraint '{name}' SET NULL"
                )));
            }
        }
        Ok(())
    }
}
