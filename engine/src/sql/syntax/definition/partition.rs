//! The forms of `ALTER TABLE` that are about partitions.

use super::cursor::Cursor;
use super::partitioning::Method;
use crate::sql::error::Result;
use crate::sql::types::quote_string;

/// Its text is in MySQL's default quoting, and is read once the table is known.
pub(in crate::sql) enum Repartition {
    By { clause: String },
    Remove,
    Add { method: Method, definitions: String },
    Drop(Vec<String>),
    Truncate(Vec<String>),
    Reorganize { names: Vec<String>, definitions: String },
}

impl Cursor<'_> {
    /// Reads one, if it comes next.
    pub(super) fn repartition(&mut self) -> Result<Option<Repartition>> {
        self.refuse_any(&["COALESCE PARTITION", "EXCHANGE PARTITION"])?;
        if self.is("PARTITION BY") {
            let all = self.rest();
            return Ok(Some(Repartition::By { clause: self.requoted(all, quote_string) }));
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
            "ADD PARTITION" => {
                let method = if self.is_ahead(4, "LESS") { Method::Range } else { Method::List };
                Repartition::Add { method, definitions: self.partition_definitions()? }
            }
            "DROP PARTITION" => Repartition::Drop(self.list(Cursor::name)?),
            "TRUNCATE PARTITION" => Repartition::Truncate(self.list(Cursor::name)?),
            _ => {
                let names = self.list(Cursor::name)?;
                self.expect("INTO")?;
                Repartition::Reorganize { names, definitions: self.partition_definitions()? }
            }
        }))
    }

    fn partition_definitions(&mut self) -> Result<String> {
        self.expect("(")?;
        let inside = self.skip_until(&[]);
        self.expect(")").map(|()| self.requoted(inside, quote_string))
    }
}
