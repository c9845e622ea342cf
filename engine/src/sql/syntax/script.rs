//! The text of one `COM_QUERY`, read a statement at a time.

use super::cursor::Cursor;
use super::lexer::{Kind, Lexer, Quoting, Token};
use super::parameterize::parameterize;
use super::statement::Statement;
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;

/// InfluxQL's regular expressions are compiled as they are read, which nothing can interrupt.
const MAX_PATTERNS: usize = 256;

pub(crate) struct Script<'a> {
    text: &'a [u8],
    lexer: Lexer<'a>,
    allows_many: bool,
}

/// One statement of a script, cut into tokens.
pub(in crate::sql) struct Piece<'a> {
    text: &'a [u8],
    tokens: Vec<Token>,
    quoting: Quoting,
}

/// A statement's text with `?` in place of its values. Equal shapes parse to equal statements.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(in crate::sql) struct Shape {
    pub text: Vec<u8>,
    quoting: Quoting,
}

impl<'a> Script<'a> {
    pub fn new(text: &'a [u8], allows_many: bool) -> Script<'a> {
        Script { text, lexer: Lexer::new(text, Quoting::default()), allows_many }
    }

    pub fn has_more(&mut self) -> bool {
        self.lexer.has_more()
    }

    /// The statements that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.lexer.rest()
    }

    /// Reads all the statements, and returns the first error in their syntax.
    pub(in crate::sql) fn check(mut self, quoting: Quoting) -> Result<()> {
        self.lexer.set_quoting(quoting);
        let mut patterns = 0;
        while self.has_more() {
            let piece = self.next_shape(quoting)?;
            patterns += piece.tokens.iter().filter(|token| token.kind == Kind::Pattern).count();
            if patterns > MAX_PATTERNS {
                let message = format!("a request has at most {MAX_PATTERNS} regular expressions");
                return Err(Code::TooDeep.error(message));
            }
            piece.parse()?;
        }
        Ok(())
    }

    /// Cuts off the next statement.
    pub(in crate::sql) fn next_shape(&mut self, quoting: Quoting) -> Result<Piece<'a>> {
        self.lexer.set_quoting(quoting);
        let tokens = self.lexer.statement()?;
        if self.text.trim_ascii().is_empty() {
            return Err(Code::EmptyQuery.error("Query was empty"));
        }
        if !self.allows_many && self.has_more() {
            return Err(Code::Syntax.error(
                "You have an error in your SQL syntax: a second statement follows, but only one \
                 is allowed here",
            ));
        }
        Ok(Piece { text: self.text, tokens, quoting })
    }

    /// The next statement, whose `?`s the client will fill.
    pub(in crate::sql) fn prepare(&mut self, quoting: Quoting) -> Result<Statement> {
        Statement::parse(self.next_shape(quoting)?.cursor())
    }
}

impl<'a> Piece<'a> {
    fn cursor(&self) -> Cursor<'_> {
        Cursor::new(self.text, &self.tokens, self.quoting)
    }

    /// The shape, and the values for its `?`s. `None` if the statement is not worth keeping.
    pub fn shape(&self) -> Option<(Shape, Vec<Value<'a>>)> {
        if self.quoting.is_influxql {
            return None;
        }
        let (text, values) = parameterize(self.text, &self.tokens, self.quoting)?;
        Some((Shape { text, quoting: self.quoting }, values))
    }

    /// The statement with its values in place.
    pub fn parse(&self) -> Result<Statement> {
        let statement = Statement::parse(self.cursor())?;
        if statement.parameters > 0 {
            return Err(Code::Syntax.error(
                "You have an error in your SQL syntax: ? stands only in a prepared statement",
            ));
        }
        Ok(statement)
    }
}

impl Shape {
    /// `None` if the shape is no statement. [`Piece::parse`] then has an error that quotes the client's text.
    pub fn parse(&self) -> Option<Statement> {
        Script::new(&self.text, false).prepare(self.quoting).ok()
    }
}
