//! `PARTITION BY`, and the forms of `ALTER TABLE` that are about partitions.

use super::tree::{Method, PartitionBy, PartitionDefinition, PartitionKey, Repartition};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::sql::syntax::tree::Expr;

impl Cursor<'_> {
    /// From `PARTITION BY` to the end of the list of partitions.
    pub fn partition_by(&mut self) -> Result<PartitionBy> {
        self.refuse_any(&[
            "PARTITION BY HASH",
            "PARTITION BY KEY",
            "PARTITION BY LINEAR",
            "PARTITION BY SYSTEM_TIME",
        ])?;
        self.expect("PARTITION BY")?;
        let is_range = self.expect_any(&["RANGE", "LIST"])? == "RANGE";
        let method = if is_range { Method::Range } else { Method::List };
        let key = if self.eat("COLUMNS") {
            PartitionKey::Columns(self.name_list()?)
        } else {
            PartitionKey::Expression(self.enclosed_expression()?)
        };
        self.refuse_any(&["SUBPARTITION"])?;
        Ok(PartitionBy { method, key, partitions: self.partition_definitions()? })
    }

    /// Reads a change to the partitions, if one comes next.
    pub(super) fn repartition(&mut self) -> Result<Option<Repartition>> {
        let others = ["COALESCE", "EXCHANGE", "ANALYZE", "CHECK", "OPTIMIZE", "REBUILD", "REPAIR"];
        if let Some(verb) =
            others.iter().find(|verb| self.is(verb) && self.is_ahead(1, "PARTITION"))
        {
            return Err(SqlError::unsupported(format!("{verb} PARTITION")));
        }
        if self.is("PARTITION BY") {
            return Ok(Some(Repartition::By(self.partition_by()?)));
        }
        let Some(verb) = self.eat_any(&[
            "REMOVE PARTITIONING",
            "ADD PARTITION",
            "DROP PARTITION",
            "TRUNCATE PARTITION",
            "REORGANIZE PARTITION",
        ]) else {
            return Ok(None);
        };
        Ok(Some(match verb {
            "REMOVE PARTITIONING" => Repartition::Remove,
            "ADD PARTITION" => Repartition::Add(self.partition_definitions()?),
            "DROP PARTITION" => Repartition::Drop(self.list(Cursor::name)?),
            "TRUNCATE PARTITION" if self.eat("ALL") => Repartition::Truncate(Vec::new()),
            "TRUNCATE PARTITION" => Repartition::Truncate(self.list(Cursor::name)?),
            _ => {
                let names = self.list(Cursor::name)?;
                self.expect("INTO")?;
                Repartition::Reorganize { names, into: self.partition_definitions()? }
            }
        }))
    }

    fn partition_definitions(&mut self) -> Result<Vec<PartitionDefinition>> {
        self.expect("(")?;
        let partitions = self.list(Cursor::partition_definition)?;
        self.expect(")").map(|()| partitions)
    }

    fn partition_definition(&mut self) -> Result<PartitionDefinition> {
        self.expect("PARTITION")?;
        let name = self.name()?;
        let (method, tuples) = if self.eat("VALUES LESS THAN MAXVALUE") {
            (Method::Range, vec![vec![None]])
        } else if self.eat("VALUES LESS THAN (") {
            let bound = self.list(|cursor| match cursor.eat("MAXVALUE") {
                true => Ok(None),
                false => cursor.expression().map(Some),
            })?;
            self.expect(")").map(|()| (Method::Range, vec![bound]))?
        } else if self.eat("VALUES IN (") {
            let members = self.list(|cursor| match cursor.expression()? {
                Expr::Row(values) => Ok(values.into_iter().map(Some).collect()),
                value => Ok(vec![Some(value)]),
            })?;
            self.expect(")").map(|()| (Method::List, members))?
        } else {
            let message = format!("partition {name} needs VALUES LESS THAN or VALUES IN");
            return Err(Code::WrongPartitionValues.error(message));
        };
        let mut comment = String::new();
        while let Some(option) =
            self.eat_any(&["COMMENT", "ENGINE", "STORAGE ENGINE", "MAX_ROWS", "MIN_ROWS"])
        {
            self.eat("=");
            match option {
                "COMMENT" => comment = self.string()?,
                "MAX_ROWS" | "MIN_ROWS" => drop(self.number::<u64>()?),
                _ => drop(self.name()?),
            }
        }
        Ok(PartitionDefinition { name, method, tuples, comment })
    }
}
