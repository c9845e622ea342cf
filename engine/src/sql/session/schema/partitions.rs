//! Changes to a table's partitions. Each reads the table, but writes only the rows that it deletes.

use std::collections::BTreeSet;

use super::Changer;
use crate::sql::dialect::{Partitioning, Repartition, Table, quote_name};
use crate::sql::error::{Code, Result, SqlError};
use crate::store::PARTITIONS_CONSTRAINT;

impl Changer<'_> {
    pub(super) fn repartition(&mut self, name: &str, change: &Repartition) -> Result<()> {
        let table = self.table(name)?;
        let old = match (change, &table.partitioning) {
            (Repartition::By { clause }, _) => return self.set_partitions(&table, Some(clause)),
            (_, Some(old)) => old,
            (_, None) => {
                return Err(
                    Code::NotPartitioned.error(format!("Table '{name}' is not partitioned"))
                );
            }
        };
        let mut all = old.definitions();
        match change {
            Repartition::By { .. } | Repartition::Remove => {
                return self.set_partitions(&table, None);
            }
            Repartition::Add { method, .. } if *method != old.method => {
                return Err(old.method.mismatch());
            }
            Repartition::Add { definitions, .. } => all.push(definitions.clone()),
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
            Repartition::Reorganize { names, definitions } => {
                let replaced = places(old, names)?;
                replaced.iter().rev().for_each(|place| drop(all.remove(*place)));
                all.insert(*replaced.first().expect("a list has a name"), definitions.clone());
            }
        }
        self.set_partitions(&table, Some(&old.clause(&all)))
    }

    fn set_partitions(&mut self, table: &Table, clause: Option<&str>) -> Result<()> {
        let alter = format!("ALTER TABLE {}", quote_name(&table.name));
        if table.partitioning.is_some() {
            self.run(&format!("{alter} DROP CONSTRAINT {}", quote_name(PARTITIONS_CONSTRAINT)))?;
        }
        let Some(clause) = clause else { return Ok(()) };
        let new = self.look(|catalog, _| Partitioning::parse(clause, table, catalog))?;
        self.run(&format!("{alter} ADD {}", new.constraint())).map_err(|error| match error.code {
            Code::CheckViolated => SqlError::no_partition(),
            _ => error,
        })
    }

    /// Deletes the rows of some partitions. As in MySQL, that fires no trigger.
    fn empty(&mut self, table: &str, of: &Partitioning, places: &BTreeSet<usize>) -> Result<()> {
        let triggers = self.triggers(table)?;
        for trigger in &triggers {
            self.run(&format!("DROP TRIGGER {}", quote_name(&trigger.name)))?;
        }
        let numbers: Vec<_> = places.iter().map(|place| (place + 1).to_string()).collect();
        let table = quote_name(table);
        let numbers = numbers.join(", ");
        self.write(&format!("DELETE FROM {table} WHERE {} IN ({numbers})", of.number_sql), [])
            .map_err(SqlError::of_parent_row)?;
        triggers.iter().try_for_each(|trigger| self.run(&trigger.sql))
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
