//! The text of one `COM_QUERY`, read a statement at a time.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Context;
use super::cursor::{Cursor, Source};
use super::lexer::{Lexer, Quoting};
use super::statement::Statement;
use crate::bounds::Bound;
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;

/// The recent statements of all of a node's sessions, so that a short session finds them ready.
#[derive(Default)]
pub(in crate::sql) struct StatementCache(Mutex<Shapes>);

#[derive(Default)]
struct Shapes {
    /// By their text without its constants, and then by the context that it was read in.
    statements: HashMap<Vec<u8>, HashMap<Context, Arc<Statement>>>,
    count: usize,
    text_bytes: usize,
}

impl StatementCache {
    fn get(&self, shape: Vec<u8>, context: &Context) -> Result<Arc<Statement>> {
        if let Some(known) = self.0.lock().statements.get(&shape).and_then(|it| it.get(context)) {
            return Ok(known.clone());
        }
        let source = Source::new(shape.clone(), context.quoting)?;
        let statement = Arc::new(Statement::parse(source.cursor(), context)?);
        let mut shapes = self.0.lock();
        if shapes.count == Bound::ParsedStatements.get()
            || shapes.text_bytes > Bound::ParsedTextBytes.get()
        {
            *shapes = Shapes::default();
        }
        shapes.count += 1;
        shapes.text_bytes += shape.len();
        shapes.statements.entry(shape).or_default().insert(context.clone(), statement.clone());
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

    /// The statements that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.lexer.rest()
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
        cache: &StatementCache,
    ) -> Result<(Arc<Statement>, Vec<Value<'a>>)> {
        self.read(context.quoting, |text, tokens| {
            // After a failure the client's own text is parsed, so that the error quotes it.
            if let Some((shape, values)) = super::lift::lift(text, tokens, context.quoting)
                && let Ok(statement) = cache.get(shape, context)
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
