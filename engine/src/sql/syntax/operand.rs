//! What operators work on: constants, columns, variables, subqueries and `CASE`.

use super::cursor::Cursor;
use super::expression::Level;
use super::lexer::Kind;
use super::literal;
use super::tree::{Case, ColumnName, Expr, ObjectName, UnaryOperator, Variable, VariableScope};
use crate::sql::error::{Code, Result};
use crate::sql::types::{Collation, DataType, Value};

impl Cursor<'_> {
    /// An operand with its sign. Whatever follows it is left unread, even `COLLATE`.
    pub fn operand(&mut self) -> Result<Expr> {
        self.tighter_than(Level::Suffix)
    }

    pub fn object_name(&mut self) -> Result<ObjectName> {
        let (database, name) = self.qualified_name()?;
        Ok(ObjectName { database, name })
    }

    pub(super) fn column_name(&mut self) -> Result<ColumnName> {
        let ObjectName { database: qualifier, name } = self.object_name()?;
        if self.eat(".") {
            let table = ObjectName { database: qualifier, name };
            return Ok(ColumnName { table: Some(table), name: self.name()? });
        }
        Ok(ColumnName { table: qualifier.map(|name| ObjectName { database: None, name }), name })
    }

    pub(super) fn primary(&mut self) -> Result<Expr> {
        if let Some(constant) = self.constant()? {
            return Ok(constant);
        }
        match self.kind(0) {
            Some(Kind::Parameter) => {
                self.at += 1;
                Ok(Expr::Parameter(self.tokens[self.at - 1].link as usize))
            }
            Some(Kind::UserVariable | Kind::SystemVariable) => self.variable_or_assignment(),
            Some(Kind::Symbol) if self.is("(") => self.group(),
            Some(Kind::Symbol) => self.prefixed(),
            Some(Kind::Word) if !self.is_ahead(1, ".") => self.word(),
            Some(Kind::QuotedName) if self.is_ahead(1, "(") => self.call(),
            _ => self.column(),
        }
    }

    /// A number or a string in any of its spellings, if one comes next.
    fn constant(&mut self) -> Result<Option<Expr>> {
        let Some(&first) = self.tokens.get(self.at) else { return Ok(None) };
        if first.kind == Kind::Bits {
            let bytes = literal::bits(first.text(self.text));
            let bytes = bytes.ok_or_else(|| self.expected("a valid constant"))?;
            self.at += 1;
            return Ok(Some(Expr::Bits(bytes)));
        }
        let Some(value) = self.literal()? else { return Ok(None) };
        Ok(Some(match (first.kind, value.into_owned()) {
            (Kind::Bytes | Kind::Hexadecimal, Value::Blob(bytes)) => Expr::Bits(bytes.into_owned()),
            (Kind::Word, value) => {
                let introducer = String::from_utf8_lossy(first.text(self.text));
                let charset = introducer.strip_prefix('_').unwrap_or("utf8mb3");
                Expr::Introduced(Collation::of_charset(charset)?, value.into())
            }
            (_, value) => Expr::Literal(value),
        }))
    }

    fn variable_or_assignment(&mut self) -> Result<Expr> {
        Ok(match self.at_variable()?.ok_or_else(|| self.expected("a variable"))? {
            Variable::User(name) if self.eat(":=") => Expr::Assign(name, self.expression()?.into()),
            variable => Expr::Variable(variable.into()),
        })
    }

    fn word(&mut self) -> Result<Expr> {
        let word = self.keyword().unwrap_or_default();
        let constant = match word.as_str() {
            "NULL" => Expr::Literal(Value::Null),
            "TRUE" | "FALSE" => Expr::Truth(word == "TRUE"),
            "NOT" | "BINARY" => return self.prefixed(),
            "CASE" => return self.case(),
            "EXISTS" => {
                self.at += 1;
                return self.subquery().map(Expr::Exists);
            }
            "INTERVAL" if self.is_interval() => return self.leading_interval(),
            "MATCH" => return self.full_text_match(),
            "DATE" | "TIME" | "TIMESTAMP" if self.kind(1) == Some(Kind::String) => {
                return self.temporal_literal();
            }
            _ if self.is_ahead(1, "(") => return self.call(),
            "CURRENT_TIMESTAMP" | "CURRENT_DATE" | "CURRENT_TIME" | "CURRENT_USER"
            | "LOCALTIME" | "LOCALTIMESTAMP" | "UTC_TIMESTAMP" | "UTC_DATE" | "UTC_TIME" => {
                Expr::call(&word.to_ascii_lowercase(), Vec::new())
            }
            _ if word.starts_with('_') && self.kind(1) == Some(Kind::String) => {
                // Either it introduces a character set that we lack, or it is a column with an alias.
                return match Collation::of_charset(&word[1..]) {
                    Err(error) if error.code == Code::Unsupported => Err(error),
                    _ => self.column(),
                };
            }
            _ => return self.column(),
        };
        self.at += 1;
        Ok(constant)
    }

    fn prefixed(&mut self) -> Result<Expr> {
        let Some(prefix) = self.eat_any(&["NOT", "-", "+", "~", "!", "BINARY"]) else {
            return Err(self.expected("an expression"));
        };
        let operand =
            self.tighter_than(if prefix == "NOT" { Level::Not } else { Level::Prefix })?;
        Ok(match prefix {
            "+" => operand,
            "-" => Expr::Unary(UnaryOperator::Minus, operand.into()),
            "~" => Expr::Unary(UnaryOperator::BitNot, operand.into()),
            "BINARY" => operand.cast(DataType::Blob("long"), None),
            _ => Expr::Not(operand.into()),
        })
    }

    fn group(&mut self) -> Result<Expr> {
        if self.is_subquery() {
            return self.subquery().map(Expr::Subquery);
        }
        let mut items = self.parenthesized(|this| this.list(Self::expression))?;
        Ok(if items.len() == 1 { items.remove(0) } else { Expr::Row(items) })
    }

    fn column(&mut self) -> Result<Expr> {
        // As in MySQL, a reserved word is a name where it touches a dot.
        let is_qualifier = self.kind(0) == Some(Kind::Word) && self.is_ahead(1, ".");
        if !self.is_name() && !is_qualifier {
            return Err(self.expected("an expression"));
        }
        match self.column_name()? {
            ColumnName { table: Some(database), name } if self.is("(") => Err(Code::DoesNotExist
                .error(format!("FUNCTION {}.{name} does not exist", database.name))),
            column => Ok(Expr::Column(column.into())),
        }
    }

    fn case(&mut self) -> Result<Expr> {
        self.expect("CASE")?;
        let subject = if self.is("WHEN") { None } else { Some(self.expression()?) };
        let mut branches = Vec::new();
        while branches.is_empty() || self.is("WHEN") {
            self.expect("WHEN")?;
            let condition = self.expression()?;
            self.expect("THEN")?;
            branches.push((condition, self.expression()?));
        }
        let otherwise = self.condition("ELSE")?;
        self.expect("END")?;
        Ok(Expr::Case(Case { subject, branches, otherwise }.into()))
    }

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

    /// The name that follows `COLLATE`.
    pub fn collation(&mut self) -> Result<Collation> {
        Collation::named(&self.name()?)
    }
}
