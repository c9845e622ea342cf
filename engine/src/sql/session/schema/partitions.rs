//! Changes to a table's partitions. Each reads the table, but writes only the rows that it deletes.

use std::collections::BTreeSet;

use super::Changer;
use super::partition_bounds::partitioning;
use crate::sql::bind::Context;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{Partitioning, Table};
use crate::sql::syntax::definition::{PartitionBy, PartitionKey, Repartition};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::Expr;
use crate::store::PARTITIONS_CONSTRAINT;

impl Changer<'_> {
    pub(super) fn repartition(&mut self, name: &str, change: &Repartition) -> Result<()> {
        let table = self.table(name)?;
        let old = match (change, &table.partitioning) {
            (Repartition::By(clause), _) => {
                let new = self.bind_partitions(clause, &table, self.context)?;
                return self.set_partitions(&table, Some(new));
            }
            (_, Some(old)) => old,
            (_, None) => {
                return Err(
                    Code::NotPartitioned.error(format!("Table '{name}' is not partitioned"))
                );
            }
        };
        let mut clause = old.tree()?;
        let all = &mut clause.partitions;
        match change {
            Repartition::By(_) | Repartition::Remove => return self.set_partitions(&table, None),
            Repartition::Add(added) => all.extend_from_slice(added),
            Repartition::Truncate(names) if names.is_empty() => {
                return self.empty(name, old, &(0..all.len()).collect());
            }
            Repartition::Truncate(names) => return self.empty(name, old, &places(old, names)?),
            Repartition::Drop(names) => {
                let dropped = places(old, names)?;
                if dropped.len() == all.len() {
                    return Err(Code::LastPartition
                        .error("Cannot remove all partitions, use DROP TABLE instead"));
                }
                self.empty(name, old, &dropped)?;
                dropped.iter().rev().for_each(|place| drop(all.remove(*place)));
            }
            Repartition::Reorganize { names, into } => {
                let replaced = places(old, names)?;
                replaced.iter().rev().for_each(|place| drop(all.remove(*place)));
                let first = *replaced.first().expect("a list has a name");
                all.splice(first..first, into.iter().cloned());
            }
        }
        // The key keeps the meaning that it was stored with.
        if let (PartitionKey::Expression(key), Some(sql)) = (&mut clause.key, old.key_sql()) {
            key.tree = Expr::Sqlite(sql);
        }
        let new = self.bind_partitions(&clause, &table, &self.stored_context())?;
        self.set_partitions(&table, Some(Partitioning { key: old.key.clone(), ..new }))
    }

    /// Bounds are kept in the stored form of their column's type, so they are bound again for a new type.
    pub(super) fn retype_partitions(&mut self, old: &Table, new: &mut Table) -> Result<()> {
        let Some(partitions) = &old.partitioning else { return Ok(()) };
        let type_in = |table: &Table, name: &str| {
            table.column(name).map(|it| (it.data_type.clone(), it.collation))
        };
        if partitions.columns.iter().any(|name| type_in(old, name) != type_in(new, name)) {
            new.partitioning =
                Some(self.bind_partitions(&partitions.tree()?, new, &self.stored_context())?);
        }
        Ok(())
    }

    /// What the text in a [`Partitioning`] is read with.
    fn stored_context(&self) -> Context {
        Context { quoting: Default::default(), ..self.context.clone() }
    }

    pub(super) fn bind_partitions(
        &mut self,
        clause: &PartitionBy,
        table: &Table,
        context: &Context,
    ) -> Result<Partitioning> {
        let runner = self.runner;
        runner.in_environment(|| self.look(|catalog| partitioning(clause, table, context, catalog)))
    }

    fn set_partitions(&mut self, table: &Table, new: Option<Partitioning>) -> Result<()> {
        let alter = format!("ALTER TABLE {}", quote_name(&table.name));
        if table.partitioning.is_some() {
            self.run(&format!("{alter} DROP CONSTRAINT {}", quote_name(PARTITIONS_CONSTRAINT)))?;
        }
        let Some(new) = new else { return Ok(()) };
        self.run(&format!("{alter} ADD {}", new.constraint())).map_err(|error| match error.code {
            Code::CheckViolated => SqlError::no_partition(),
            _ => error,
        })
    }

    /// Deletes the rows of some partitions. As in MySQL, that fires no trigger.
    fn empty(&mut self, table: &str, of: &Partitioning, places: &BTreeSet<usize>) -> Result<()> {
        let triggers = self.triggers(table)?;
        self.drop_triggers(&triggers)?;
        let numbers: Vec<_> = places.iter().map(|place| (place + 1).to_string()).collect();
        let table = quote_name(table);
        let numbers = numbers.join(", ");
        self.write(&format!("DELETE FROM {table} WHERE {} IN ({numbers})", of.number_sql), [])
            .map_err(SqlError::of_parent_row)?;
        self.make_triggers(&triggers)
    }
}

fn places(partitioning: &Partitioning, names: &[String]) -> Result<BTreeSet<usize>> {
    let place = |name: &String| {
        let found =
            partitioning.partitions.iter().position(|it| it.name.eq_ignore_ascii_case(name));
        found.ok_or_else(|| Code::UnknownPartition.error(format!("Unknown partition '{name}'")))
    };
    names.iter().map(place).collect()
}
