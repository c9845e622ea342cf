//! `CREATE`, `DROP` and the other statements on whole objects.

use super::tree::{
    Action, Body, Change, Contents, KeyDefinition, KeyKind, ObjectKind, Replacement,
    TableDefinition, TriggerDefinition, TriggerHead, TriggerOrder, ViewDefinition, Written,
};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::syntax::Cursor;
use crate::sql::syntax::lexer::Token;
use crate::sql::syntax::tree::{Expr, ObjectName, Resolution};

/// Twice the most columns that a table may have.
const MAX_ELEMENTS: usize = 4000;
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
            "CREATE" if cursor.eat("OR REPLACE") => vec![cursor.creation(Replacement::IfExists)?],
            "CREATE" => vec![cursor.creation(Replacement::Never)?],
            "DROP" => cursor.removal()?,
            "ALTER" if cursor.eat("TABLE") => cursor.alter_table()?,
            "ALTER" => vec![cursor.creation(Replacement::Always)?],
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

pub(super) fn check_element_count(count: usize) -> Result<()> {
    if count > MAX_ELEMENTS {
        return Err(Code::Other.error("the table has too many columns and constraints"));
    }
    Ok(())
}

impl Cursor<'_> {
    pub(super) fn written_expression(&mut self) -> Result<Written<Expr>> {
        let start = self.at;
        let tree = self.expression()?;
        Ok(Written { tree, text: self.excerpt(self.without_parentheses(start..self.at)) })
    }

    /// An expression in parentheses.
    pub(super) fn enclosed_expression(&mut self) -> Result<Written<Expr>> {
        self.expect("(")?;
        let written = self.written_expression()?;
        self.expect(")").map(|()| written)
    }

    pub(super) fn without_parentheses(
        &self,
        mut range: std::ops::Range<usize>,
    ) -> std::ops::Range<usize> {
        while let [first, .., _] = self.tokens[range.clone()]
            && first.is(self.text, "(")
            && first.link as usize == range.end - 1
        {
            range = range.start + 1..range.end - 1;
        }
        range
    }

    fn creation(&mut self, replaces: Replacement) -> Result<(ObjectName, Action)> {
        // Whose rights a view or a trigger runs with makes no difference here.
        if self.is_any(&["ALGORITHM", "DEFINER", "SQL SECURITY"]) {
            self.skip_until(&["VIEW", "TRIGGER", "PROCEDURE", "FUNCTION", "EVENT"]);
        }
        self.refuse_any(OTHER_OBJECTS)?;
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
        self.refuse_any(&["TEMP", "TEMPORARY VIEW", "TEMPORARY TRIGGER"])?;
        let kind = self.expect_any(allowed)?;
        let if_not_exists = self.eat("IF NOT EXISTS");
        if kind.ends_with("INDEX") {
            return self.index_creation(kind, if_not_exists);
        }
        let name = self.object_name()?;
        let action = match kind {
            "VIEW" => {
                Action::CreateView { if_not_exists, replaces, view: self.view_definition()?.into() }
            }
            "TRIGGER" => {
                Action::CreateTrigger { if_not_exists, trigger: self.trigger_definition()?.into() }
            }
            "VIRTUAL TABLE" => {
                self.expect("USING")?;
                let rest = self.rest();
                Action::CreateVirtualTable { if_not_exists, module: self.verbatim(rest) }
            }
            _ => {
                let contents = self.table_contents()?;
                Action::CreateTable { if_not_exists, is_temporary: kind != "TABLE", contents }
            }
        };
        Ok((name, action))
    }

    fn index_creation(&mut self, kind: &str, if_not_exists: bool) -> Result<(ObjectName, Action)> {
        let kind = match kind {
            "UNIQUE INDEX" => KeyKind::Unique,
            "FULLTEXT INDEX" => KeyKind::Fulltext,
            _ => KeyKind::Plain,
        };
        let name = Some(self.name()?);
        let mut key = KeyDefinition { kind, name, if_not_exists, ..KeyDefinition::default() };
        self.key_options(&mut key)?;
        self.expect("ON")?;
        let table = self.object_name()?;
        let key = self.key_body(key)?;
        self.skip_algorithm_and_lock()?;
        Ok((table, Action::CreateIndex(key.into())))
    }

    /// From after a table's elements. Format 1 closed them on a line of its own, and then named a character
    /// set, but neither an engine nor a collation.
    fn ends_table_as_format_1(&self) -> bool {
        let mut options = self.clone();
        while options.eat_any(&["WITHOUT ROWID", "STRICT", ","]).is_some() {}
        if options.eat("AUTO_INCREMENT =") {
            options.skip();
        }
        self.typed(self.at - 2..self.at).ends_with(b"\n)")
            && options.eat("DEFAULT CHARSET = utf8mb4")
            && (options.is_done() || options.is_any(&["COMMENT =", "PARTITION BY"]))
    }

    fn table_contents(&mut self) -> Result<Contents> {
        if let Some(like) = self.eat_any(&["LIKE", "( LIKE"]) {
            let model = self.object_name()?;
            if like != "LIKE" {
                self.expect(")")?;
            }
            return Ok(Contents::Like(model));
        }
        let mut table = TableDefinition::default();
        if !self.is_any(&["( SELECT", "( WITH", "( ("]) && self.eat("(") {
            loop {
                self.table_element(&mut table.elements, false)?;
                check_element_count(table.elements.len())?;
                if !self.eat(",") {
                    break;
                }
            }
            self.expect(")")?;
            table.looks_like_format_1 = self.ends_table_as_format_1();
        }
        table.options = self.table_options(true)?;
        if self.is("PARTITION BY") {
            table.partitioning = Some(self.partition_by()?);
        }
        if !self.is_done() {
            let resolution = match self.eat_any(&["IGNORE", "REPLACE"]) {
                Some("IGNORE") => Resolution::Ignore,
                Some(_) => Resolution::Replace,
                None => Resolution::Unstated,
            };
            self.eat("AS");
            table.query = Some((self.query()?, resolution));
        }
        Ok(Contents::Defined(table.into()))
    }

    fn view_definition(&mut self) -> Result<ViewDefinition> {
        let columns = if self.is("(") { self.name_list()? } else { Vec::new() };
        self.expect("AS")?;
        if let Some(text) = self.sqlite_body()? {
            return Ok(ViewDefinition { columns, query: Body::Sqlite(text) });
        }
        let start = self.at;
        let tree = self.query()?;
        if self.is("WITH") {
            return Err(SqlError::unsupported("WITH CHECK OPTION"));
        }
        let text = self.excerpt(start..self.at);
        Ok(ViewDefinition { columns, query: Body::Mysql(Written { tree, text }) })
    }

    /// From after a trigger's name to its body.
    pub fn trigger_head(&mut self) -> Result<TriggerHead> {
        let timing = self.eat_any(&["BEFORE", "AFTER", "INSTEAD OF"]).unwrap_or("BEFORE");
        let event = self.expect_any(&["INSERT", "UPDATE", "DELETE"])?;
        let columns = if self.eat("OF") { self.list(Cursor::name)? } else { Vec::new() };
        self.expect("ON")?;
        let table = self.object_name()?;
        self.eat("FOR EACH ROW");
        Ok(TriggerHead { timing, event, columns, table })
    }

    pub fn trigger_order(&mut self) -> Result<Option<TriggerOrder>> {
        let Some(word) = self.eat_any(&["FOLLOWS", "PRECEDES"]) else { return Ok(None) };
        Ok(Some(TriggerOrder { follows: word == "FOLLOWS", other: self.name()? }))
    }

    fn trigger_definition(&mut self) -> Result<TriggerDefinition> {
        let mut body = self.clone();
        let head = body.trigger_head()?;
        let order = body.trigger_order()?;
        if let Some(text) = body.sqlite_body()? {
            self.at = body.at;
            return Ok(TriggerDefinition { head, order, body: Body::Sqlite(text) });
        }
        let tree = self.trigger()?;
        let text = self.typed(body.at..self.at).to_vec();
        Ok(TriggerDefinition { head, order, body: Body::Mysql(Written { tree, text }) })
    }

    fn sqlite_body(&mut self) -> Result<Option<String>> {
        if !self.eat("SQLITE (") {
            return Ok(None);
        }
        let text = self.string()?;
        self.expect(")").map(|()| Some(text))
    }

    fn removal(&mut self) -> Result<Actions> {
        self.refuse_any(OTHER_OBJECTS)?;
        let words = ["TABLE", "TABLES", "TEMPORARY TABLE", "VIEW", "TRIGGER", "INDEX"];
        let word = self.expect_any(&words)?;
        let if_exists = self.eat("IF EXISTS");
        let kind = match word {
            "INDEX" => {
                let name = self.name()?;
                let table = if self.eat("ON") { self.object_name()? } else { no_object() };
                self.skip_algorithm_and_lock()?;
                return Ok(vec![(table, Action::DropIndex { name, if_exists })]);
            }
            "VIEW" => ObjectKind::View,
            "TRIGGER" => ObjectKind::Trigger,
            _ => ObjectKind::Table,
        };
        let drop = Action::Drop { kind, if_exists, is_temporary: word == "TEMPORARY TABLE" };
        let actions = self.list(|cursor| Ok((cursor.object_name()?, drop.clone())))?;
        self.eat_any(&["RESTRICT", "CASCADE"]);
        Ok(actions)
    }
}
