//! `PARTITION BY`, and the forms of `ALTER TABLE` that are about partitions.

use super::tree::{Method, PartitionBy, PartitionDefinition, PartitionKey, Repartition};
use super::written::enclosed_expression;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::sql::syntax::tree::Expr;

/// From `PARTITION BY` to the end of the list of partitions.
pub(in crate::sql) fn partition_by(cursor: &mut Cursor) -> Result<PartitionBy> {
    cursor.refuse_any(&[
        "PARTITION BY HASH",
        "PARTITION BY KEY",
        "PARTITION BY LINEAR",
        "PARTITION BY SYSTEM_TIME",
    ])?;
    cursor.expect("PARTITION BY")?;
    let is_range = cursor.expect_any(&["RANGE", "LIST"])? == "RANGE";
    let method = if is_range { Method::Range } else { Method::List };
    let key = if cursor.eat("COLUMNS") {
        PartitionKey::Columns(cursor.name_list()?)
    } else {
        PartitionKey::Expression(enclosed_expression(cursor)?)
    };
    cursor.refuse_any(&["SUBPARTITION"])?;
    Ok(PartitionBy { method, key, partitions: partition_definitions(cursor)? })
}

/// Reads a change to the partitions, if one comes next.
pub(super) fn repartition(cursor: &mut Cursor) -> Result<Option<Repartition>> {
    let others = ["COALESCE", "EXCHANGE", "ANALYZE", "CHECK", "OPTIMIZE", "REBUILD", "REPAIR"];
    if let Some(verb) =
        others.iter().find(|verb| cursor.is(verb) && cursor.is_ahead(1, "PARTITION"))
    {
        return Err(SqlError::unsupported(format!("{verb} PARTITION")));
    }
    if cursor.is("PARTITION BY") {
        return Ok(Some(Repartition::By(partition_by(cursor)?)));
    }
    let Some(verb) = cursor.eat_any(&[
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
        "ADD PARTITION" => Repartition::Add(partition_definitions(cursor)?),
        "DROP PARTITION" => Repartition::Drop(cursor.list(Cursor::name)?),
        "TRUNCATE PARTITION" if cursor.eat("ALL") => Repartition::Truncate(Vec::new()),
        "TRUNCATE PARTITION" => Repartition::Truncate(cursor.list(Cursor::name)?),
        _ => {
            let names = cursor.list(Cursor::name)?;
            cursor.expect("INTO")?;
            Repartition::Reorganize { names, into: partition_definitions(cursor)? }
        }
    }))
}

fn partition_definitions(cursor: &mut Cursor) -> Result<Vec<PartitionDefinition>> {
    cursor.expect("(")?;
    let partitions = cursor.list(partition_definition)?;
    cursor.expect(")").map(|()| partitions)
}

fn partition_definition(cursor: &mut Cursor) -> Result<PartitionDefinition> {
    cursor.expect("PARTITION")?;
    let name = cursor.name()?;
    let (method, tuples) = if cursor.eat("VALUES LESS THAN MAXVALUE") {
        (Method::Range, vec![vec![None]])
    } else if cursor.eat("VALUES LESS THAN (") {
        let bound = cursor.list(|cursor| match cursor.eat("MAXVALUE") {
            true => Ok(None),
            false => cursor.expression().map(Some),
        })?;
        cursor.expect(")").map(|()| (Method::Range, vec![bound]))?
    } else if cursor.eat("VALUES IN (") {
        let members = cursor.list(|cursor| match cursor.expression()? {
            Expr::Row(values) => Ok(values.into_iter().map(Some).collect()),
            value => Ok(vec![Some(value)]),
        })?;
        cursor.expect(")").map(|()| (Method::List, members))?
    } else {
        let message = format!("partition {name} needs VALUES LESS THAN or VALUES IN");
        return Err(Code::WrongPartitionValues.error(message));
    };
    let mut comment = String::new();
    while let Some(option) =
        cursor.eat_any(&["COMMENT", "ENGINE", "STORAGE ENGINE", "MAX_ROWS", "MIN_ROWS"])
    {
        cursor.eat("=");
        match option {
            "COMMENT" => comment = cursor.string()?,
            "MAX_ROWS" | "MIN_ROWS" => drop(cursor.number::<u64>()?),
            _ => drop(cursor.name()?),
        }
    }
    Ok(PartitionDefinition { name, method, tuples, comment })
}
