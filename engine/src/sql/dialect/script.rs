//! The text of one `COM_QUERY`, read a statement at a time.

use std::collections::HashMap;
use std::sync::Arc;

use super::Context;
use super::cursor::{Cursor, Source};
use super::lexer::{Lexer, Quoting};
use super::statement::Statement;
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;

const CACHED_STATEMENTS: usize = 128;

/// A session's recent statements, by their text without its constants.
#[derive(Default)]
pub(in crate::sql) struct StatementCache {
    context: Context,
    statements: HashMap<Vec<u8>, Arc<Statement>>,
    shape: Vec<u8>,
}

impl StatementCache {
    fn get_shape(&mut self, context: &Context) -> Result<Arc<Statement>> {
        if self.context != *context {
            self.context = context.clone();
            self.statements.clear();
        }
        if let Some(statement) = self.statements.get(&self.shape) {
            return Ok(statement.clone());
        }
        let source = Source::new(self.shape.clone(), context.quoting)?;
        let statement = Arc::new(Statement::parse(source.cursor(), context)?);
        if self.statements.len() == CACHED_STATEMENTS {
            self.statements.clear();
        }
        self.statements.insert(self.shape.clone(), statement.clone());
        Ok(statement)
    }
}

pub(crate) struct Script<'a> {
    text: &'a [u8],
    lexer: Lexer<'a>,
    allows_many: bool,
}

impl<'a> Script<'a> {
    pub fn new(text: &'a [u8], allows_many: bool) -> Script<'a> {
        Script { text, lexer: Lexer::new(text, Quoting::default()), allows_many }
    }

    pub fn has_more(&mut self) -> bool {
        self.lexer.has_more()
    }

    fn read<T>(
        &mut self,
        quoting: Quoting,
        parse: impl FnOnce(&'a [u8], &[super::lexer::Token]) -> Result<T>,
    ) -> Result<T> {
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
        parse(self.text, &tokens)
    }

    /// The next statement, whose `?`s the client will fill.
    pub(in crate::sql) fn prepare(&mut self, context: &Context) -> Result<Statement> {
        self.read(context.quoting, |text, tokens| {
            Statement::parse(Cursor::new(text, tokens, context.quoting), context)
        })
    }

    /// The next statement, with the values that were taken out of it.
    pub(in crate::sql) fn next(
        &mut self,
        context: &Context,
        cache: &mut StatementCache,
    ) -> Result<(Arc<Statement>, Vec<Value<'a>>)> {
        self.read(context.quoting, |text, tokens| {
            // After a failure the client's own text is parsed, so that the error quotes it.
            if let Some(values) = super::lift::lift(text, tokens, context.quoting, &mut cache.shape)
                && let Ok(statement) = cache.get_shape(context)
            {
                return Ok((statement, values));
            }
            let statement = Statement::parse(Cursor::new(text, tokens, context.quoting), context)?;
            if statement.parameters > 0 {
                return Err(Code::Syntax.error(
                    "You have an error in your SQL syntax: ? stands only in a prepared statement",
                ));
            }
            Ok((Arc::new(statement), Vec::new()))
        })
    }
}
