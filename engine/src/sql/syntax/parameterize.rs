//! Takes the constants out of a statement, so that statements which differ only in their values
//! share one plan and one compiled SQLite program.

use super::lexer::{Kind, Quoting, Token};
use super::literal;
use crate::sql::types::Value;

/// A longer statement is unlikely to come again in the same shape.
const MAX_TOKENS: usize = 1000;
const MAX_SHAPE_BYTES: usize = 8 << 10;
/// Every constant stays from the first of these words on. What follows them names a result column, or must
/// match an expression that is written elsewhere, as a term of `GROUP BY` matches a result column.
const STOPS: &[&str] =
    &["SELECT", "RETURNING", "CONFLICT", "GROUP", "HAVING", "WINDOW", "OVER", "ORDER"];

/// The statement's shape, which has `?` for each constant that can be a parameter, and those
/// constants. `None` if the statement is not worth keeping.
///
/// A constant stays wherever its spelling matters: in a result column, which it names, or as a
/// position in `ORDER BY`. So only whole operands of comparisons, assignments and lists go, and
/// the integers that an assignment computes with. A parameter is typed by its value, so a constant
/// also stays if its spelling says more than its value does, as `0x41` and `_latin1'a'` do.
pub(super) fn parameterize<'a>(
    text: &'a [u8],
    tokens: &[Token],
    quoting: Quoting,
) -> Option<(Vec<u8>, Vec<Value<'a>>)> {
    let (first, last) = (tokens.first()?, tokens.last()?);
    let starts = ["SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "BEGIN", "COMMIT"];
    if tokens.len() > MAX_TOKENS || !starts.iter().any(|word| first.is(text, word)) {
        return None;
    }
    let mut shape = Vec::with_capacity(128);
    let mut values = Vec::new();
    let mut copied = first.start as usize;
    let mut depth = 0;
    let mut list_depth = None;
    let mut started = false;
    let mut stopped = false;
    let mut assigns = false;
    let mut index = 1;
    while let Some(token) = tokens.get(index) {
        let before = tokens[index - 1];
        let is_operand = match (before.kind, before.text(text)) {
            (Kind::Symbol, b"=" | b"<" | b">" | b"<=" | b">=" | b"<>" | b"!=") => true,
            (Kind::Symbol, b"(" | b",") => list_depth == Some(depth),
            _ => before.is(text, "BETWEEN") || before.is(text, "AND"),
        };
        let ends_operand =
            |next: &Token| next.kind != Kind::Symbol || matches!(next.text(text), b"," | b")");
        let is_term =
            assigns && token.kind == Kind::Exact && ends_in_operator(text, &tokens[..index]);
        if started
            && !stopped
            && (is_operand || is_term)
            && matches!(token.kind, Kind::String | Kind::Exact | Kind::Float | Kind::Symbol)
            && let Some((value, length)) = literal::read(text, &tokens[index..], quoting)
            && match is_term {
                // The digits of a decimal decide the type of the result.
                true => matches!(value, Some(Value::Integer(_))),
                false => tokens.get(index + length).is_none_or(ends_operand),
            }
        {
            values.push(value?);
            append(&mut shape, &text[copied..token.start as usize])?;
            shape.push(b'?');
            index += length;
            copied = tokens[index - 1].end as usize;
            continue;
        }
        let is = |word| token.is(text, word);
        match token.kind {
            Kind::Parameter => return None,
            // After a dot, a keyword is only a name.
            Kind::Word if before.is(text, ".") => {}
            // SQLite must see the constants to know that a partial index will do.
            Kind::Word if is("INDEXED") => return None,
            Kind::Symbol if is("(") => depth += 1,
            Kind::Symbol if is(")") => depth -= 1,
            Kind::Word if STOPS.iter().any(|word| is(word)) => stopped = true,
            Kind::Word if is("IN") || (is("VALUES") && depth == 0 && !first.is(text, "SELECT")) => {
                started |= is("VALUES");
                list_depth = Some(depth + 1);
            }
            Kind::Word => {
                started |= depth == 0 && (is("WHERE") || is("SET"));
                // A condition must keep its constants to match an index on an expression.
                assigns = is("SET") && depth == 0
                    || assigns && !["WHERE", "FROM", "LIMIT"].into_iter().any(is);
                list_depth = list_depth.filter(|list_depth| *list_depth <= depth);
            }
            _ => {}
        }
        index += 1;
    }
    append(&mut shape, &text[copied..last.end as usize])?;
    Some((shape, values))
}

/// Whether the last token is an arithmetic operator between two operands, and not a sign.
fn ends_in_operator(text: &[u8], tokens: &[Token]) -> bool {
    let [.., left, operator] = tokens else { return false };
    let is_keyword = || {
        [
            "CASE", "WHEN", "THEN", "ELSE", "BETWEEN", "AND", "OR", "NOT", "IS", "LIKE",
            "INTERVAL", "BINARY",
        ]
        .iter()
        .any(|word| left.is(text, word))
    };
    operator.kind == Kind::Symbol
        && matches!(operator.text(text), b"+" | b"-" | b"*" | b"/" | b"%")
        && match left.kind {
            Kind::Word => !is_keyword(),
            Kind::Symbol => left.is(text, ")"),
            _ => true,
        }
}

fn append(shape: &mut Vec<u8>, text: &[u8]) -> Option<()> {
    (shape.len() + text.len() <= MAX_SHAPE_BYTES).then(|| shape.extend_from_slice(text))
}
