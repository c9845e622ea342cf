//! The forms of `SET`.

use super::Context;
use super::cursor::Cursor;
use super::lexer::Kind;
use super::names::{Variable, VariableScope};
use super::query::Query;
use crate::sql::error::Result;

/// What `SET NAMES` sets.
pub(in crate::sql) const CHARSET_VARIABLES: [&str; 3] =
    ["character_set_client", "character_set_connection", "character_set_results"];

pub(in crate::sql) enum Setting {
    Default,
    /// A bare word, such as `ON`.
    Word(String),
    /// The next value in the row of the statement's query.
    Computed,
}

pub(in crate::sql) struct Assignment {
    pub variable: Variable,
    pub setting: Setting,
}

impl Cursor<'_> {
    /// A variable written with `@` or `@@`, if one comes next.
    pub(super) fn at_variable(&mut self) -> Option<Variable> {
        match self.kind(0)? {
            Kind::UserVariable => Some(Variable::User(self.variable())),
            Kind::SystemVariable => {
                let text = self.variable();
                let (scope, name) = match text.split_once('.') {
                    Some(("global" | "persist", name)) => (VariableScope::Global, name),
                    Some(("session" | "local", name)) => (VariableScope::Session, name),
                    _ => (VariableScope::Unstated, text.as_str()),
                };
                Some(Variable::System(scope, name.to_owned()))
            }
            _ => None,
        }
    }

    pub(super) fn scope(&mut self) -> Option<VariableScope> {
        Some(match self.eat_any(&["GLOBAL", "PERSIST", "SESSION", "LOCAL"])? {
            "GLOBAL" | "PERSIST" => VariableScope::Global,
            _ => VariableScope::Session,
        })
    }

    /// The assignments, and a query for the values that must be computed.
    pub(super) fn set(&mut self, context: &Context) -> Result<(Vec<Assignment>, Option<Query>)> {
        let (mut assignments, mut expressions) = (Vec::new(), Vec::new());
        let mut scope = VariableScope::Unstated;
        let system = |scope, name: &str, setting| Assignment {
            variable: Variable::System(scope, name.to_owned()),
            setting,
        };
        loop {
            self.refuse_any(&["PERSIST_ONLY", "ROLE", "STATEMENT"])?;
            scope = self.scope().unwrap_or(scope);
            if self.eat("TRANSACTION") {
                if scope == VariableScope::Unstated {
                    scope = VariableScope::NextTransaction;
                }
                for (name, word) in self.list(Cursor::transaction_characteristic)? {
                    assignments.push(system(scope, name, Setting::Word(word)));
                }
            } else if self.eat_any(&["NAMES", "CHARACTER SET", "CHARSET"]).is_some() {
                let name = if self.eat("DEFAULT") { None } else { Some(self.name()?) };
                assignments.extend(CHARSET_VARIABLES.map(|variable| {
                    system(scope, variable, name.clone().map_or(Setting::Default, Setting::Word))
                }));
                if self.eat("COLLATE") {
                    assignments.push(system(
                        scope,
                        "collation_connection",
                        Setting::Word(self.name()?),
                    ));
                }
            } else {
                let variable = match self.at_variable() {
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
                    _ => {
                        let range = self.skip_until(&[","]);
                        expressions.push([b"(", &self.excerpt(range)[..], b")"].concat());
                        Setting::Computed
                    }
                };
                assignments.push(Assignment { variable, setting });
            }
            if !self.eat(",") {
                break;
            }
        }
        let values =
            (!expressions.is_empty()).then(|| self.row_query(&expressions.join(&b','), context));
        Ok((assignments, values.transpose()?))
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
