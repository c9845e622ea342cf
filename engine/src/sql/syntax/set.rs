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

impl Cursor<'_> {
    /// A variable written with `@` or `@@`, if one comes next.
    pub(super) fn at_variable(&mut self) -> Result<Option<Variable>> {
        Ok(match self.kind(0) {
            Some(Kind::UserVariable) => Some(Variable::User(self.variable())),
            Some(Kind::SystemVariable) => {
                let text = self.variable();
                let (scope, name) = match text.split_once('.') {
                    Some(("global" | "persist", name)) => (VariableScope::Global, name),
                    Some(("session" | "local", name)) => (VariableScope::Session, name),
                    _ => (VariableScope::Unstated, text.as_str()),
                };
                // A name in quotes is a token of its own.
                let name = if name.is_empty() { self.name()?.to_lowercase() } else { name.into() };
                Some(Variable::System(scope, name))
            }
            _ => None,
        })
    }

    pub(super) fn user_variable(&mut self) -> Result<String> {
        match self.kind(0) {
            Some(Kind::UserVariable) => Ok(self.variable()),
            _ => Err(self.expected("a user variable")),
        }
    }

    pub(super) fn scope(&mut self) -> Option<VariableScope> {
        Some(match self.eat_any(&["GLOBAL", "PERSIST", "SESSION", "LOCAL"])? {
            "GLOBAL" | "PERSIST" => VariableScope::Global,
            _ => VariableScope::Session,
        })
    }

    /// What follows `SET`.
    pub(super) fn set(&mut self) -> Result<Vec<VariableAssignment>> {
        let mut scope = VariableScope::Unstated;
        let lists = self.columns(|this| {
            this.refuse_any(&["PERSIST_ONLY", "ROLE", "DEFAULT ROLE", "STATEMENT", "RESOURCE"])?;
            scope = this.scope().unwrap_or(scope);
            match this.eat_any(&["TRANSACTION", "NAMES", "CHARACTER SET", "CHAR SET", "CHARSET"]) {
                Some("TRANSACTION") => this.set_transaction(scope),
                Some(words) => this.set_charset(words == "NAMES"),
                None => Ok(vec![this.variable_assignment(scope)?]),
            }
        })?;
        Ok(lists.into_iter().flatten().collect())
    }

    fn variable_assignment(&mut self, scope: VariableScope) -> Result<VariableAssignment> {
        let variable = match self.at_variable()? {
            Some(Variable::System(VariableScope::Unstated, name))
                if matches!(&*name, "transaction_isolation" | "transaction_read_only") =>
            {
                Variable::System(VariableScope::NextTransaction, name)
            }
            Some(variable) => variable,
            None => Variable::System(scope, self.name()?.to_lowercase()),
        };
        self.expect_any(&["=", ":="])?;
        let is_alone = self.kind(1).is_none() || self.is_ahead(1, ",");
        let is_word = matches!(self.kind(0), Some(Kind::Word | Kind::QuotedName))
            && !self.is_any(&["NULL", "TRUE", "FALSE"]);
        let setting = match variable {
            Variable::System(..) if self.eat("DEFAULT") => Setting::Default,
            Variable::System(..) if is_alone && is_word => Setting::Word(self.name()?),
            _ => Setting::Computed(self.expression()?),
        };
        Ok(VariableAssignment { variable, setting })
    }

    /// `SET CHARACTER SET` differs from `SET NAMES` in giving the connection the database's collation.
    fn set_charset(&mut self, says_names: bool) -> Result<Vec<VariableAssignment>> {
        let session = |name, setting| system(VariableScope::Session, name, setting);
        let name = if self.eat("DEFAULT") { None } else { Some(self.name()?) };
        let setting = name.clone().map_or(Setting::Default, Setting::Word);
        let mut assignments = Vec::from(CHARSET_VARIABLES.map(|it| session(it, setting.clone())));
        if !says_names {
            let source = Variable::System(VariableScope::Session, "collation_database".to_owned());
            let setting = Setting::Computed(Expr::Variable(source.into()));
            assignments.push(session("collation_connection", setting));
        } else if let Some(name) = name.filter(|_| self.eat("COLLATE") && !self.eat("DEFAULT")) {
            let charset = Collation::of_charset(&name)?.charset_name();
            let collation = self.collation()?;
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

    fn set_transaction(&mut self, mut scope: VariableScope) -> Result<Vec<VariableAssignment>> {
        if scope == VariableScope::Unstated {
            scope = VariableScope::NextTransaction;
        }
        self.list(|this| {
            let (name, word) = this.transaction_characteristic()?;
            Ok(system(scope, name, Setting::Word(word)))
        })
    }

    fn transaction_characteristic(&mut self) -> Result<(&'static str, String)> {
        if self.eat("ISOLATION LEVEL") {
            let levels = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"];
            return Ok(("transaction_isolation", self.expect_any(&levels)?.replace(' ', "-")));
        }
        let read_only = self.expect_any(&["READ ONLY", "READ WRITE"])? == "READ ONLY";
        Ok(("transaction_read_only", if read_only { "ON" } else { "OFF" }.to_owned()))
    }
}
