//! Schema changes, read as far as they can be without the schema.

use super::Context;
use super::catalog::{Catalog, ObjectKind};
use super::cursor::{Cursor, Source};
use super::names::TableName;
use super::plan::Survey;
use super::query::Query;
use super::repartition::Repartition;
use super::translator::Translator;
use crate::accounts::Privileges;
use crate::sql::error::{Result, SqlError};

/// A statement that changes the schema of one database.
pub(in crate::sql) struct Change {
    source: Source,
    pub context: Context,
    pub database: String,
    /// Carried out in order, each on the object that it names.
    pub actions: Vec<(String, Action)>,
}

/// An `at` is the token from which [`Change::translator`] reads the rest.
pub(in crate::sql) enum Action {
    CreateTable {
        if_not_exists: bool,
        contents: Contents,
    },
    CreateVirtualTable {
        if_not_exists: bool,
        module: String,
    },
    CreateView {
        if_not_exists: bool,
        or_replace: bool,
        at: usize,
    },
    CreateTrigger {
        if_not_exists: bool,
        at: usize,
    },
    CreateIndex {
        if_not_exists: bool,
        name: String,
        is_unique: bool,
        at: usize,
    },
    Drop {
        kind: ObjectKind,
        if_exists: bool,
    },
    /// With no table, as in SQLite, the object's name is empty.
    DropIndex {
        name: String,
        if_exists: bool,
    },
    Rename(String),
    Alter(Alteration),
    Repartition(Repartition),
    Truncate,
    /// `ANALYZE` or `REINDEX`; of everything if the object's name is empty.
    Maintain(&'static str),
}

pub(in crate::sql) enum Contents {
    Defined { at: usize },
    Like(TableName),
    Selected { query: Box<Query>, text: Vec<u8> },
}

pub(in crate::sql) enum Alteration {
    /// A column, a key or a constraint.
    Add {
        at: usize,
    },
    Modify {
        at: usize,
    },
    SetDefault {
        column: String,
        at: Option<usize>,
    },
    DropColumn(String),
    DropConstraint(String),
    DropPrimaryKey,
    RenameColumn {
        from: String,
        to: String,
    },
    RenameIndex {
        from: String,
        to: String,
    },
    Options {
        at: usize,
    },
}

pub(super) fn is_view_or_table(phrase: &str) -> Option<ObjectKind> {
    let kinds =
        [("TABLE", ObjectKind::Table), ("TABLES", ObjectKind::Table), ("VIEW", ObjectKind::View)];
    kinds.into_iter().find(|(word, _)| phrase.ends_with(word)).map(|(_, kind)| kind)
}

impl Change {
    pub(super) fn parse(cursor: &mut Cursor, context: &Context) -> Result<Change> {
        let source = cursor.to_source();
        let mut reader = Reader { cursor, context, database: None, actions: Vec::new() };
        reader.statement()?;
        let Reader { database, actions, .. } = reader;
        let database = context.database_or_current(database)?;
        let mut context = context.clone();
        if context.database.is_none() || matches!(actions[..], [(_, Action::CreateTrigger { .. })])
        {
            context.database = Some(database.clone());
        }
        Ok(Change { source, context, database, actions })
    }

    pub fn starts_with(&self, phrase: &str) -> bool {
        self.source.cursor().is(phrase)
    }

    pub fn has_keyword(&self, word: &str) -> bool {
        let cursor = self.source.cursor();
        cursor.tokens.iter().any(|token| token.is(cursor.text, word))
    }

    /// What the view whose body starts `at` does when it is read.
    pub fn survey_view(&self, at: usize) -> Result<Survey> {
        let mut translator = self.surveyor(at);
        translator.view_body()?;
        Ok(translator.survey)
    }

    /// What the trigger whose body starts `at` does when it fires.
    pub fn survey_trigger(&self, at: usize) -> Result<Survey> {
        let mut translator = self.surveyor(at);
        translator.trigger_body()?;
        let mut survey = translator.survey;
        // `OLD` and `NEW` are in scope everywhere.
        if survey.columns_named > 0 || survey.reads_unplaced {
            survey.need(Privileges::SELECT, &self.database);
        }
        Ok(survey)
    }

    fn surveyor(&self, at: usize) -> Translator<'_> {
        let mut cursor = self.source.cursor();
        cursor.at = at;
        Translator::for_schema(cursor, &self.context, None)
    }

    pub fn translator<'a>(&'a self, at: usize, catalog: &'a Catalog<'a>) -> Translator<'a> {
        let mut translator = self.surveyor(at);
        translator.catalog = Some(catalog);
        translator
    }
}

struct Reader<'a, 'text> {
    cursor: &'a mut Cursor<'text>,
    context: &'a Context,
    database: Option<String>,
    actions: Vec<(String, Action)>,
}

impl Reader<'_, '_> {
    /// The name of an object in the database that the statement changes.
    fn object(&mut self) -> Result<String> {
        let TableName { database, name } = self.cursor.table_name(self.context)?;
        let first = self.database.get_or_insert(database.clone());
        if !first.eq_ignore_ascii_case(&database) {
            return Err(SqlError::unsupported(format!(
                "a statement that changes two databases, {first} and {database}"
            )));
        }
        Ok(name)
    }

    fn statement(&mut self) -> Result<()> {
        let verbs = ["CREATE", "DROP", "ALTER", "RENAME TABLE", "TRUNCATE", "ANALYZE", "REINDEX"];
        match self.cursor.eat_any(&verbs).ok_or_else(|| self.cursor.expected("a statement"))? {
            "CREATE" => return self.create(false),
            "DROP" => self.drop()?,
            "ALTER" if self.cursor.eat("TABLE") => self.alter()?,
            "ALTER" => return self.create(true),
            "RENAME TABLE" => loop {
                let from = self.object()?;
                self.cursor.expect("TO")?;
                let to = self.object()?;
                self.actions.push((from, Action::Rename(to)));
                if !self.cursor.eat(",") {
                    break;
                }
            },
            "TRUNCATE" => {
                self.cursor.eat("TABLE");
                let table = self.object()?;
                self.actions.push((table, Action::Truncate));
            }
            verb if self.cursor.is_done() => {
                self.actions.push((String::new(), Action::Maintain(verb)))
            }
            verb => {
                self.cursor.eat("TABLE");
                self.each_object(|| Action::Maintain(verb))?;
            }
        }
        self.cursor.expect_end()
    }

    fn each_object(&mut self, action: impl Fn() -> Action) -> Result<()> {
        loop {
            let name = self.object()?;
            self.actions.push((name, action()));
            if !self.cursor.eat(",") {
                return Ok(());
            }
        }
    }

    fn refuse_other_objects(&self) -> Result<()> {
        self.cursor.refuse_any(&[
            "TEMPORARY",
            "TEMP",
            "PROCEDURE",
            "FUNCTION",
            "EVENT",
            "SEQUENCE",
            "TABLESPACE",
            "SERVER",
            "FULLTEXT INDEX",
            "SPATIAL INDEX",
        ])
    }

    fn create(&mut self, alters: bool) -> Result<()> {
        let or_replace = alters || self.cursor.eat("OR REPLACE");
        // Whose rights a view or a trigger runs with makes no difference here.
        if self.cursor.is_any(&["ALGORITHM", "DEFINER", "SQL SECURITY"]) {
            self.cursor.skip_until(&["VIEW", "TRIGGER", "PROCEDURE", "FUNCTION", "EVENT"]);
        }
        self.refuse_other_objects()?;
        let kinds = ["VIEW", "TABLE", "VIRTUAL TABLE", "TRIGGER", "UNIQUE INDEX", "INDEX"];
        let kind = self.cursor.expect_any(&kinds[..if or_replace { 1 } else { kinds.len() }])?;
        let if_not_exists = self.cursor.eat("IF NOT EXISTS");
        if kind.ends_with("INDEX") {
            let name = self.cursor.name()?;
            self.cursor.eat_any(&["USING BTREE", "USING HASH"]);
            self.cursor.expect("ON")?;
            let (table, is_unique) = (self.object()?, kind != "INDEX");
            let at = self.cursor.at;
            self.actions.push((table, Action::CreateIndex { if_not_exists, name, is_unique, at }));
            return Ok(());
        }
        let name = if kind == "TRIGGER" && !self.cursor.is_ahead(1, ".") {
            // A trigger lives in the database of its table.
            let name = self.cursor.name()?;
            let at = self.cursor.at;
            self.cursor.skip_until(&["ON"]);
            self.cursor.expect("ON")?;
            self.object()?;
            self.cursor.at = at;
            name
        } else {
            self.object()?
        };
        let at = self.cursor.at;
        let action = match kind {
            "VIEW" => Action::CreateView { if_not_exists, or_replace, at },
            "TRIGGER" => Action::CreateTrigger { if_not_exists, at },
            "TABLE" => Action::CreateTable { if_not_exists, contents: self.contents()? },
            _ => {
                self.cursor.expect("USING")?;
                let rest = self.cursor.rest();
                Action::CreateVirtualTable { if_not_exists, module: self.cursor.verbatim(rest) }
            }
        };
        self.actions.push((name, action));
        Ok(())
    }

    fn contents(&mut self) -> Result<Contents> {
        if let Some(like) = self.cursor.eat_any(&["LIKE", "( LIKE"]) {
            let model = self.cursor.table_name(self.context)?;
            if like != "LIKE" {
                self.cursor.expect(")")?;
            }
            return self.cursor.expect_end().map(|()| Contents::Like(model));
        }
        if self.cursor.is("(") && !self.cursor.is("( SELECT") {
            return Ok(Contents::Defined { at: self.cursor.at });
        }
        while self.cursor.eat_any(&["ENGINE =", "DEFAULT CHARSET =", "CHARSET ="]).is_some() {
            self.cursor.name()?;
        }
        self.cursor.eat("AS");
        let rest = self.cursor.rest();
        let text = self.cursor.excerpt(rest);
        let query = Query::new(Source::new(text.clone(), self.cursor.quoting)?, self.context)?;
        if query.survey.target.is_some() {
            return Err(self.cursor.expected("SELECT"));
        }
        Ok(Contents::Selected { query: Box::new(query), text })
    }

    fn drop(&mut self) -> Result<()> {
        self.refuse_other_objects()?;
        let word = self.cursor.expect_any(&["TABLE", "TABLES", "VIEW", "TRIGGER", "INDEX"])?;
        let if_exists = self.cursor.eat("IF EXISTS");
        if word == "INDEX" {
            let name = self.cursor.name()?;
            let table = if self.cursor.eat("ON") { self.object()? } else { String::new() };
            self.actions.push((table, Action::DropIndex { name, if_exists }));
            return Ok(());
        }
        let kind = is_view_or_table(word).unwrap_or(ObjectKind::Trigger);
        self.each_object(|| Action::Drop { kind, if_exists })?;
        self.cursor.eat_any(&["RESTRICT", "CASCADE"]);
        Ok(())
    }

    fn alter(&mut self) -> Result<()> {
        let mut table = self.object()?;
        loop {
            self.cursor.refuse_any(&[
                "CONVERT TO",
                "ORDER BY",
                "ALTER INDEX",
                "ADD FULLTEXT",
                "ADD SPATIAL",
            ])?;
            let actions = self.alteration()?;
            for action in actions {
                let renamed =
                    if let Action::Rename(name) = &action { name } else { &table }.clone();
                self.actions.push((std::mem::replace(&mut table, renamed), action));
            }
            if !self.cursor.eat(",") {
                return Ok(());
            }
        }
    }

    /// Passes a part that is read once the schema is known, and says where it starts.
    fn later(&mut self) -> usize {
        self.cursor.skip_until(&[","]).start
    }

    fn alteration(&mut self) -> Result<Vec<Action>> {
        if let Some(change) = self.cursor.repartition()? {
            return Ok(vec![Action::Repartition(change)]);
        }
        let verb = self.cursor.eat_any(&[
            "DISABLE KEYS",
            "ENABLE KEYS",
            "ADD",
            "MODIFY",
            "CHANGE",
            "ALTER",
            "DROP PRIMARY KEY",
            "DROP INDEX",
            "DROP KEY",
            "DROP FOREIGN KEY",
            "DROP CHECK",
            "DROP CONSTRAINT",
            "DROP",
            "RENAME INDEX",
            "RENAME KEY",
            "RENAME TO",
            "RENAME AS",
            "RENAME",
        ]);
        let says_column = self.cursor.eat("COLUMN");
        let alteration = match verb.unwrap_or_default() {
            "" => Alteration::Options { at: self.later() },
            "DISABLE KEYS" | "ENABLE KEYS" => return Ok(Vec::new()),
            "ADD" if self.cursor.eat("(") => {
                let starts = self.cursor.list(|cursor| Ok(cursor.skip_until(&[","]).start))?;
                self.cursor.expect(")")?;
                return Ok(starts
                    .into_iter()
                    .map(|at| Action::Alter(Alteration::Add { at }))
                    .collect());
            }
            "ADD" => Alteration::Add { at: self.later() },
            "MODIFY" => Alteration::Modify { at: self.later() },
            "CHANGE" => {
                let (from, to) = (self.cursor.name()?, self.cursor.clone().name()?);
                let steps = [
                    Alteration::RenameColumn { from, to },
                    Alteration::Modify { at: self.later() },
                ];
                return Ok(steps.map(Action::Alter).into());
            }
            "ALTER" => {
                let column = self.cursor.name()?;
                let sets =
                    self.cursor.expect_any(&["SET DEFAULT", "DROP DEFAULT"])? == "SET DEFAULT";
                Alteration::SetDefault { column, at: sets.then(|| self.later()) }
            }
            "DROP PRIMARY KEY" => Alteration::DropPrimaryKey,
            "DROP INDEX" | "DROP KEY" => {
                let if_exists = self.cursor.eat("IF EXISTS");
                return Ok(vec![Action::DropIndex { name: self.cursor.name()?, if_exists }]);
            }
            "DROP" => Alteration::DropColumn(self.cursor.name()?),
            verb if verb.starts_with("DROP") => Alteration::DropConstraint(self.cursor.name()?),
            verb @ ("RENAME" | "RENAME INDEX" | "RENAME KEY")
                if says_column || self.cursor.is_ahead(1, "TO") =>
            {
                let from = self.cursor.name()?;
                self.cursor.expect("TO")?;
                let to = self.cursor.name()?;
                if verb == "RENAME" {
                    Alteration::RenameColumn { from, to }
                } else {
                    Alteration::RenameIndex { from, to }
                }
            }
            _ if self.cursor.is_ahead(1, ".") => return Ok(vec![Action::Rename(self.object()?)]),
            _ => return Ok(vec![Action::Rename(self.cursor.name()?)]),
        };
        Ok(vec![Action::Alter(alteration)])
    }
}
