//! `CREATE`, `DROP` and the other statements on whole objects.

use super::alter::alter_table;
use super::element::{check_element_count, table_element};
use super::key::{key_body, key_options};
use super::options::{skip_algorithm_and_lock, table_options};
use super::partition::partition_by;
use super::tree::{
    Action, Body, Change, Contents, KeyDefinition, KeyKind, ObjectKind, Replacement,
    TableDefinition, TriggerDefinition, ViewDefinition, Written,
};
use super::trigger::{trigger, trigger_head, trigger_order};
use crate::sql::error::{Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::sql::syntax::lexer::Token;
use crate::sql::syntax::tree::{ObjectName, Resolution};

const OTHER_OBJECTS: &[&str] = &[
    "PROCEDURE",
    "FUNCTION",
    "EVENT",
    "SEQUENCE",
    "TABLESPACE",
    "SERVER",
    "SPATIAL INDEX",
    "SPATIAL REFERENCE SYSTEM",
    "RESOURCE GROUP",
    "INSTANCE",
];

type Actions = Vec<(ObjectName, Action)>;

impl Change {
    /// Reads a whole statement.
    pub fn parse(cursor: &mut Cursor) -> Result<Change> {
        let verbs = ["CREATE", "DROP", "ALTER", "RENAME", "TRUNCATE", "ANALYZE", "REINDEX"];
        let actions = match cursor.eat_any(&verbs).ok_or_else(|| cursor.expected("a statement"))? {
            "CREATE" if cursor.eat("OR REPLACE") => vec![creation(cursor, Replacement::IfExists)?],
            "CREATE" => vec![creation(cursor, Replacement::Never)?],
            "DROP" => removal(cursor)?,
            "ALTER" if cursor.eat("TABLE") => alter_table(cursor)?,
            "ALTER" => vec![creation(cursor, Replacement::Always)?],
            "RENAME" => {
                cursor.expect_any(&["TABLE", "TABLES"])?;
                cursor.list(|cursor| {
                    let from = cursor.object_name()?;
                    cursor.expect("TO")?;
                    Ok((from, Action::Rename(cursor.object_name()?)))
                })?
            }
            "TRUNCATE" => {
                cursor.eat("TABLE");
                vec![(cursor.object_name()?, Action::Truncate)]
            }
            verb if cursor.is_done() => vec![(no_object(), Action::Maintain(verb))],
            verb => {
                cursor.eat("TABLE");
                cursor.list(|cursor| Ok((cursor.object_name()?, Action::Maintain(verb))))?
            }
        };
        cursor.expect_end()?;
        let opens_escape =
            |pair: &[Token]| pair[0].is(cursor.text, "SQLITE") && pair[1].is(cursor.text, "(");
        Ok(Change { actions, has_escape: cursor.tokens.windows(2).any(opens_escape) })
    }
}

fn no_object() -> ObjectName {
    ObjectName { database: None, name: String::new() }
}

fn creation(cursor: &mut Cursor, replaces: Replacement) -> Result<(ObjectName, Action)> {
    if cursor.is_any(&["ALGORITHM", "DEFINER"]) {
        cursor.skip_until(&["SQL SECURITY", "VIEW", "TRIGGER", "PROCEDURE", "FUNCTION", "EVENT"]);
    }
    let runs_as_invoker =
        cursor.eat("SQL SECURITY") && cursor.expect_any(&["DEFINER", "INVOKER"])? == "INVOKER";
    cursor.refuse_any(OTHER_OBJECTS)?;
    let kinds = [
        "VIEW",
        "TABLE",
        "TEMPORARY TABLE",
        "VIRTUAL TABLE",
        "TRIGGER",
        "UNIQUE INDEX",
        "FULLTEXT INDEX",
        "INDEX",
    ];
    let allowed = if replaces == Replacement::Never { &kinds[..] } else { &kinds[..1] };
    cursor.refuse_any(&["TEMP", "TEMPORARY VIEW", "TEMPORARY TRIGGER"])?;
    let kind = cursor.expect_any(allowed)?;
    let if_not_exists = cursor.eat("IF NOT EXISTS");
    if kind.ends_with("INDEX") {
        return index_creation(cursor, kind, if_not_exists);
    }
    let name = cursor.object_name()?;
    let action = match kind {
        "VIEW" => Action::CreateView {
            if_not_exists,
            replaces,
            view: view_definition(cursor, runs_as_invoker)?.into(),
        },
        "TRIGGER" => {
            Action::CreateTrigger { if_not_exists, trigger: trigger_definition(cursor)?.into() }
        }
        "VIRTUAL TABLE" => {
            cursor.expect("USING")?;
            let rest = cursor.rest();
            Action::CreateVirtualTable { if_not_exists, module: cursor.verbatim(rest) }
        }
        _ => {
            let contents = table_contents(cursor)?;
            Action::CreateTable { if_not_exists, is_temporary: kind != "TABLE", contents }
        }
    };
    Ok((name, action))
}

fn index_creation(
    cursor: &mut Cursor,
    kind: &str,
    if_not_exists: bool,
) -> Result<(ObjectName, Action)> {
    let kind = match kind {
        "UNIQUE INDEX" => KeyKind::Unique,
        "FULLTEXT INDEX" => KeyKind::Fulltext,
        _ => KeyKind::Plain,
    };
    let name = Some(cursor.name()?);
    let mut key = KeyDefinition { kind, name, if_not_exists, ..KeyDefinition::default() };
    key_options(cursor, &mut key)?;
    cursor.expect("ON")?;
    let table = cursor.object_name()?;
    let key = key_body(cursor, key)?;
    skip_algorithm_and_lock(cursor)?;
    Ok((table, Action::CreateIndex(key.into())))
}

/// From after a table's elements. Format 1 closed them on a line of its own, and then named a character
/// set, but neither an engine nor a collation.
fn ends_table_as_format_1(cursor: &Cursor) -> bool {
    let mut options = cursor.clone();
    while options.eat_any(&["WITHOUT ROWID", "STRICT", ","]).is_some() {}
    if options.eat("AUTO_INCREMENT =") {
        options.skip();
    }
    cursor.typed(cursor.at - 2..cursor.at).ends_with(b"\n)")
        && options.eat("DEFAULT CHARSET = utf8mb4")
        && (options.is_done() || options.is_any(&["COMMENT =", "PARTITION BY"]))
}

fn table_contents(cursor: &mut Cursor) -> Result<Contents> {
    if let Some(like) = cursor.eat_any(&["LIKE", "( LIKE"]) {
        let model = cursor.object_name()?;
        if like != "LIKE" {
            cursor.expect(")")?;
        }
        return Ok(Contents::Like(model));
    }
    let mut table = TableDefinition::default();
    if !cursor.is_any(&["( SELECT", "( WITH", "( ("]) && cursor.eat("(") {
        loop {
            table_element(cursor, &mut table.elements, false)?;
            check_element_count(table.elements.len())?;
            if !cursor.eat(",") {
                break;
            }
        }
        cursor.expect(")")?;
        table.looks_like_format_1 = ends_table_as_format_1(cursor);
    }
    table.options = table_options(cursor, true)?;
    if cursor.is("PARTITION BY") {
        table.partitioning = Some(partition_by(cursor)?);
    }
    if !cursor.is_done() {
        let resolution = match cursor.eat_any(&["IGNORE", "REPLACE"]) {
            Some("IGNORE") => Resolution::Ignore,
            Some(_) => Resolution::Replace,
            None => Resolution::Unstated,
        };
        cursor.eat("AS");
        table.query = Some((cursor.query()?, resolution));
    }
    Ok(Contents::Defined(table.into()))
}

fn view_definition(cursor: &mut Cursor, runs_as_invoker: bool) -> Result<ViewDefinition> {
    let columns = if cursor.is("(") { cursor.name_list()? } else { Vec::new() };
    cursor.expect("AS")?;
    if let Some(text) = sqlite_body(cursor)? {
        return Ok(ViewDefinition { runs_as_invoker, columns, query: Body::Sqlite(text) });
    }
    let start = cursor.at;
    let tree = cursor.query()?;
    if cursor.is("WITH") {
        return Err(SqlError::unsupported("WITH CHECK OPTION"));
    }
    let text = cursor.excerpt(start..cursor.at);
    Ok(ViewDefinition { runs_as_invoker, columns, query: Body::Mysql(Written { tree, text }) })
}

fn trigger_definition(cursor: &mut Cursor) -> Result<TriggerDefinition> {
    let mut body = cursor.clone();
    let head = trigger_head(&mut body)?;
    let order = trigger_order(&mut body)?;
    if let Some(text) = sqlite_body(&mut body)? {
        cursor.at = body.at;
        return Ok(TriggerDefinition { head, order, body: Body::Sqlite(text) });
    }
    let tree = trigger(cursor)?;
    let text = cursor.typed(body.at..cursor.at).to_vec();
    Ok(TriggerDefinition { head, order, body: Body::Mysql(Written { tree, text }) })
}

fn sqlite_body(cursor: &mut Cursor) -> Result<Option<String>> {
    if !cursor.eat("SQLITE (") {
        return Ok(None);
    }
    let text = cursor.string()?;
    cursor.expect(")").map(|()| Some(text))
}

fn removal(cursor: &mut Cursor) -> Result<Actions> {
    cursor.refuse_any(OTHER_OBJECTS)?;
    let words = ["TABLE", "TABLES", "TEMPORARY TABLE", "VIEW", "TRIGGER", "INDEX"];
    let word = cursor.expect_any(&words)?;
    let if_exists = cursor.eat("IF EXISTS");
    let kind = match word {
        "INDEX" => {
            let name = cursor.name()?;
            let table = if cursor.eat("ON") { cursor.object_name()? } else { no_object() };
            skip_algorithm_and_lock(cursor)?;
            return Ok(vec![(table, Action::DropIndex { name, if_exists })]);
        }
        "VIEW" => ObjectKind::View,
        "TRIGGER" => ObjectKind::Trigger,
        _ => ObjectKind::Table,
    };
    let drop = Action::Drop { kind, if_exists, is_temporary: word == "TEMPORARY TABLE" };
    let actions = cursor.list(|cursor| Ok((cursor.object_name()?, drop.clone())))?;
    cursor.eat_any(&["RESTRICT", "CASCADE"]);
    Ok(actions)
}
