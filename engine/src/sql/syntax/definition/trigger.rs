//! Triggers, and the statements that only their bodies may have.

use super::tree::{TriggerHead, TriggerOrder};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::sql::syntax::lexer::Kind;
use crate::sql::syntax::tree::{Comparison, Expr, Trigger, TriggerStep};
use crate::sql::syntax::write::row_statement;

/// The statements of MySQL's stored programs that a trigger here cannot have.
const REFUSED: &[&str] = &[
    "DECLARE", "CALL", "DO", "WHILE", "LOOP", "REPEAT", "LEAVE", "ITERATE", "OPEN", "FETCH",
    "CLOSE", "RESIGNAL", "GET", "RETURN",
];

/// Each `WHEN` of a `CASE` statement gets a copy of its subject.
const MAX_SUBJECT_TOKENS: usize = 32;

/// From after a trigger's name to its body.
pub(in crate::sql) fn trigger_head(cursor: &mut Cursor) -> Result<TriggerHead> {
    let timing = cursor.eat_any(&["BEFORE", "AFTER", "INSTEAD OF"]).unwrap_or("BEFORE");
    let event = cursor.expect_any(&["INSERT", "UPDATE", "DELETE"])?;
    let columns = if cursor.eat("OF") { cursor.list(Cursor::name)? } else { Vec::new() };
    cursor.expect("ON")?;
    let table = cursor.object_name()?;
    cursor.eat("FOR EACH ROW");
    Ok(TriggerHead { timing, event, columns, table })
}

pub(super) fn trigger_order(cursor: &mut Cursor) -> Result<Option<TriggerOrder>> {
    let Some(word) = cursor.eat_any(&["FOLLOWS", "PRECEDES"]) else { return Ok(None) };
    Ok(Some(TriggerOrder { follows: word == "FOLLOWS", other: cursor.name()? }))
}

/// From after a trigger's name to its end.
pub(in crate::sql) fn trigger(cursor: &mut Cursor) -> Result<Trigger> {
    let TriggerHead { timing, event, columns, table } = trigger_head(cursor)?;
    trigger_order(cursor)?;
    let condition = cursor.condition("WHEN")?;
    let start = cursor.at;
    let mut body = Vec::new();
    step(cursor, &mut body)?;
    // The body may start or end inside a versioned comment, whose other end would then be missing.
    let typed = cursor.typed(start..cursor.at);
    let body_text = match memchr::memmem::find(typed, b"/*!") {
        Some(_) => String::from_utf8_lossy(&cursor.excerpt(start..cursor.at)).into_owned(),
        None => String::from_utf8_lossy(typed).into_owned(),
    };
    Ok(Trigger { timing, event, columns, table, condition, body, body_text })
}

/// Statements that each end in a semicolon, up to the word that ends their block.
fn block(cursor: &mut Cursor) -> Result<Vec<TriggerStep>> {
    cursor.nested(|cursor| {
        let mut steps = Vec::new();
        while !cursor.is_any(&["END", "ELSE", "ELSEIF", "WHEN"]) {
            step(cursor, &mut steps)?;
            cursor.expect(";")?;
        }
        cursor.grow(1).map(|()| steps)
    })
}

fn step(cursor: &mut Cursor, steps: &mut Vec<TriggerStep>) -> Result<()> {
    if let Some(word) = cursor.eat_any(REFUSED) {
        return Err(SqlError::unsupported(format!("{word} in a trigger")));
    }
    // A label has no effect without `LEAVE`.
    let has_label = cursor.is_ahead(1, ":");
    if has_label {
        cursor.at += 2;
        cursor.refuse_any(REFUSED)?;
    }
    match cursor.eat_any(&["BEGIN", "SET", "IF", "CASE", "SIGNAL"]) {
        Some("BEGIN") => {
            steps.append(&mut block(cursor)?);
            cursor.expect("END")?;
            if has_label && cursor.is_name() {
                cursor.name()?;
            }
        }
        Some("SET") => steps.append(&mut cursor.list(trigger_assignment)?),
        Some("IF") => steps.push(if_statement(cursor)?),
        Some("CASE") => steps.push(case_statement(cursor)?),
        Some(_) => steps.push(signal(cursor)?),
        None => steps.push(TriggerStep::Rows(row_statement(cursor)?)),
    }
    Ok(())
}

fn trigger_assignment(cursor: &mut Cursor) -> Result<TriggerStep> {
    let is_variable = cursor.kind(0) == Some(Kind::UserVariable);
    let name = if is_variable {
        cursor.user_variable()?
    } else {
        let column = cursor.is_name().then(|| cursor.column_name()).transpose()?;
        let row = column.as_ref().and_then(|column| column.table.as_ref());
        match (row.map(|row| row.name.to_ascii_uppercase()).as_deref(), column) {
            (Some("NEW"), Some(column)) => column.name,
            (Some("OLD"), _) => {
                let message = "Updating of OLD row is not allowed in trigger";
                return Err(Code::TriggerCannotChangeRow.error(message));
            }
            _ => return Err(SqlError::unsupported("SET of a system variable in a trigger")),
        }
    };
    cursor.expect_any(&["=", ":="])?;
    let step = if is_variable { TriggerStep::SetVariable } else { TriggerStep::SetNew };
    Ok(step(name, cursor.expression()?))
}

fn branch(cursor: &mut Cursor) -> Result<(Expr, Vec<TriggerStep>)> {
    let condition = cursor.expression()?;
    cursor.expect("THEN")?;
    Ok((condition, block(cursor)?))
}

fn if_statement(cursor: &mut Cursor) -> Result<TriggerStep> {
    let mut branches = vec![branch(cursor)?];
    while cursor.eat("ELSEIF") {
        branches.push(branch(cursor)?);
    }
    let otherwise = if cursor.eat("ELSE") { block(cursor)? } else { Vec::new() };
    cursor.expect("END IF")?;
    Ok(TriggerStep::If { branches, otherwise })
}

fn case_statement(cursor: &mut Cursor) -> Result<TriggerStep> {
    let start = cursor.at;
    let subject = if cursor.is("WHEN") { None } else { Some(cursor.expression()?) };
    if cursor.at - start > MAX_SUBJECT_TOKENS {
        return Err(SqlError::unsupported("so long a subject in a CASE statement; use IF"));
    }
    let mut branches = Vec::new();
    while branches.is_empty() || cursor.is("WHEN") {
        cursor.expect("WHEN")?;
        let (mut condition, steps) = branch(cursor)?;
        if let Some(subject) = subject.clone() {
            condition = Expr::Compare(Comparison::Equal, subject.into(), condition.into());
        }
        branches.push((condition, steps));
    }
    let otherwise = match cursor.eat("ELSE") {
        true => block(cursor)?,
        false => vec![TriggerStep::Signal {
            state: Code::CaseNotFound.state().to_owned(),
            message: Some(Expr::text("Case not found for CASE statement")),
            number: Some(Expr::Literal((Code::CaseNotFound as i64).into())),
        }],
    };
    cursor.expect("END CASE")?;
    cursor.grow(1).map(|()| TriggerStep::If { branches, otherwise })
}

fn signal(cursor: &mut Cursor) -> Result<TriggerStep> {
    cursor.expect("SQLSTATE")?;
    cursor.eat("VALUE");
    let state = cursor.quoted_string()?;
    let is_valid = |byte: u8| byte.is_ascii_digit() || byte.is_ascii_uppercase();
    if state.len() != 5 || state.starts_with("00") || !state.bytes().all(is_valid) {
        return Err(Code::BadSqlState.error(format!("Bad SQLSTATE: '{state:.64}'")));
    }
    let mut message = None;
    let mut number = None;
    let mut separator = "SET";
    while cursor.eat(separator) {
        let item = match cursor.keyword().as_deref() {
            Some("MESSAGE_TEXT") => &mut message,
            Some("MYSQL_ERRNO") => &mut number,
            Some(other) => return Err(SqlError::unsupported(format!("{other:.64} in SIGNAL"))),
            None => return Err(cursor.expected("MESSAGE_TEXT or MYSQL_ERRNO")),
        };
        cursor.at += 1;
        cursor.expect("=")?;
        *item = Some(cursor.expression()?);
        separator = ",";
    }
    Ok(TriggerStep::Signal { state, message, number })
}
