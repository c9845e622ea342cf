//! The forms of `SET`.

use super::cursor::Cursor;
use super::lexer::Kind;
use super::tree::{Expr, Variable, VariableScope};
use crate::sql::error::{Code, Result};
use crate::sql::types::Collation;

/// What `SET NAMES` sets.
pub(in crate::sql) const CHARSET_VARIABLES: [&str; 3] =
    ["character_set_client", "character_set_connection", "character_set_results"];

#[derive(Clone, Debug)]
pub(in crate::sql) enum Setting {
    Default,
    /// A bare word, such as `ON`.
    Word(String),
    Computed(Expr),
}

#[derive(Clone, Debug)]
pub(in crate::sql) struct VariableAssignment {
    pub variable: Variable,
    pub setting: Setting,
}

fn system(scope: VariableScope, name: &str, setting: Setting) -> VariableAssignment {
    VariableAssignment { variable: Variable::System(scope, name.to_owned()), setting }
}

pub(super) fn variable_scope(cursor: &mut Cursor) -> Option<VariableScope> {
    Some(match cursor.eat_any(&["GLOBAL", "PERSIST", "SESSION", "LOCAL"])? {
        "GLOBAL" | "PERSIST" => VariableScope::Global,
        _ => VariableScope::Session,
    })
}

/// What follows `SET`.
pub(super) fn set(cursor: &mut Cursor) -> Result<Vec<VariableAssignment>> {
    let mut scope = VariableScope::Unstated;
    let lists = cursor.columns(|cursor| {
        cursor.refuse_any(&["PERSIST_ONLY", "ROLE", "DEFAULT ROLE", "STATEMENT", "RESOURCE"])?;
        scope = variable_scope(cursor).unwrap_or(scope);
        match cursor.eat_any(&["TRANSACTION", "NAMES", "CHARACTER SET", "CHAR SET", "CHARSET"]) {
            Some("TRANSACTION") => set_transaction(cursor, scope),
            Some(words) => set_charset(cursor, words == "NAMES"),
            None => Ok(vec![variable_assignment(cursor, scope)?]),
        }
    })?;
    Ok(lists.into_iter().flatten().collect())
}

fn variable_assignment(cursor: &mut Cursor, scope: VariableScope) -> Result<VariableAssignment> {
    let variable = match cursor.at_variable()? {
        Some(Variable::System(VariableScope::Unstated, name))
            if matches!(&*name, "transaction_isolation" | "transaction_read_only") =>
        {
            Variable::System(VariableScope::NextTransaction, name)
        }
        Some(variable) => variable,
        None => Variable::System(scope, cursor.name()?.to_lowercase()),
    };
    cursor.expect_any(&["=", ":="])?;
    let is_alone = cursor.kind(1).is_none() || cursor.is_ahead(1, ",");
    let is_word = matches!(cursor.kind(0), Some(Kind::Word | Kind::QuotedName))
        && !cursor.is_any(&["NULL", "TRUE", "FALSE"]);
    let setting = match variable {
        Variable::System(..) if cursor.eat("DEFAULT") => Setting::Default,
        Variable::System(..) if is_alone && is_word => Setting::Word(cursor.name()?),
        _ => Setting::Computed(cursor.expression()?),
    };
    Ok(VariableAssignment { variable, setting })
}

/// `SET CHARACTER SET` differs from `SET NAMES` in giving the connection the database's collation.
fn set_charset(cursor: &mut Cursor, says_names: bool) -> Result<Vec<VariableAssignment>> {
    let session = |name, setting| system(VariableScope::Session, name, setting);
    let name = if cursor.eat("DEFAULT") { None } else { Some(cursor.name()?) };
    let setting = name.clone().map_or(Setting::Default, Setting::Word);
    let mut assignments = Vec::from(CHARSET_VARIABLES.map(|it| session(it, setting.clone())));
    if !says_names {
        let source = Variable::System(VariableScope::Session, "collation_database".to_owned());
        let setting = Setting::Computed(Expr::Variable(source.into()));
        assignments.push(session("collation_connection", setting));
    } else if let Some(name) = name.filter(|_| cursor.eat("COLLATE") && !cursor.eat("DEFAULT")) {
        let charset = Collation::of_charset(&name)?.charset_name();
        let collation = cursor.collation()?;
        if collation.charset_name() != charset {
            return Err(Code::CollationMismatch.error(format!(
                "COLLATION '{}' is not valid for CHARACTER SET '{charset}'",
                collation.name()
            )));
        }
        let setting = Setting::Word(collation.name().to_owned());
        assignments.push(session("collation_connection", setting));
    }
    Ok(assignments)
}

fn set_transaction(
    cursor: &mut Cursor,
    mut scope: VariableScope,
) -> Result<Vec<VariableAssignment>> {
    if scope == VariableScope::Unstated {
        scope = VariableScope::NextTransaction;
    }
    cursor.list(|cursor| {
        let (name, word) = transaction_characteristic(cursor)?;
        Ok(system(scope, name, Setting::Word(word)))
    })
}

fn transaction_characteristic(cursor: &mut Cursor) -> Result<(&'static str, String)> {
    if cursor.eat("ISOLATION LEVEL") {
        let levels = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];
        return Ok(("transaction_isolation", cursor.expect_any(&levels)?.replace(' ', "-")));
    }
    let read_only = cursor.expect_any(&["READ ONLY", "READ WRITE"])? == "READ ONLY";
    Ok(("transaction_read_only", if read_only { "ON" } else { "OFF" }.to_owned()))
}
