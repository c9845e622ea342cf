//! Expressions whose text a definition keeps.

use super::tree::Written;
use crate::sql::error::Result;
use crate::sql::syntax::Cursor;
use crate::sql::syntax::tree::Expr;

pub(super) fn written_expression(cursor: &mut Cursor) -> Result<Written<Expr>> {
    let start = cursor.at;
    let tree = cursor.expression()?;
    Ok(Written { tree, text: cursor.excerpt(cursor.without_parentheses(start..cursor.at)) })
}

/// An expression in parentheses.
pub(super) fn enclosed_expression(cursor: &mut Cursor) -> Result<Written<Expr>> {
    cursor.expect("(")?;
    let written = written_expression(cursor)?;
    cursor.expect(")").map(|()| written)
}
