//! `LIKE`, and the bounds that let an index serve it.

use std::str::Chars;

use super::result;
use super::string::{comparable, own_collation, shared_collation};
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Collation, DataType, Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["like"], 2..=3, like_type, like).taking_null(),
    Function::scalar(&["like_lower"], 1..=2, bound_type, like_lower).taking_null(),
    Function::scalar(&["like_upper"], 1..=2, bound_type, like_upper).taking_null(),
];

/// How much of a pattern's fixed start goes into a bound. MySQL's longest key has this many characters.
const MAX_PREFIX: usize = 768;

#[derive(Clone)]
struct Pattern<'a> {
    rest: Chars<'a>,
    escape: Option<char>,
}

enum Token {
    Literal(char),
    AnyCharacter,
    AnyText,
}

impl Iterator for Pattern<'_> {
    type Item = Token;

    fn next(&mut self) -> Option<Token> {
        let next = self.rest.next()?;
        Some(match next {
            _ if Some(next) == self.escape => Token::Literal(self.rest.next().unwrap_or(next)),
            '%' => Token::AnyText,
            '_' => Token::AnyCharacter,
            _ => Token::Literal(next),
        })
    }
}

impl Pattern<'_> {
    /// After a mismatch only the latest `%` takes more text: whatever an earlier one could take, it can too.
    /// So the work is at most the product of the two lengths.
    fn matches(mut self, mut text: Chars, collation: Collation) -> bool {
        let mut retry = None;
        loop {
            let agrees = match self.next() {
                Some(Token::AnyText) if self.rest.as_str().is_empty() => return true,
                Some(Token::AnyText) => {
                    retry = Some((self.clone(), text.clone()));
                    true
                }
                Some(token) => match (token, text.next()) {
                    (_, None) => return false,
                    (Token::Literal(wanted), Some(it)) => collation.is_same_character(wanted, it),
                    _ => true,
                },
                None if text.as_str().is_empty() => return true,
                None => false,
            };
            if !agrees {
                let Some((pattern, start)) = &mut retry else { return false };
                start.next();
                self = pattern.clone();
                text = start.clone();
            }
        }
    }
}

/// Reads the argument of `ESCAPE`. NULL stands for the default, and an empty one for none.
fn escape(call: &Call, index: usize, collation: Collation) -> Result<Option<char>> {
    if call.arguments.get(index).is_none_or(|it| it.is_null()) {
        return Ok(Some('\\'));
    }
    let text = comparable(call, index, collation)?;
    match text.chars().nth(1) {
        Some(_) => Err(Code::BadArguments.error("Incorrect arguments to ESCAPE")),
        None => Ok(text.chars().next()),
    }
}

fn like_type(binding: &Binding) -> Result<Type> {
    result::comparable(&binding.arguments[..2], "like")?;
    result::truth(binding)
}

fn like<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments[0].is_null() || call.arguments[1].is_null() {
        return Ok(Datum::Null);
    }
    let collation = shared_collation(call, "like")?;
    let text = comparable(call, 0, collation)?;
    let pattern = comparable(call, 1, collation)?;
    let pattern = Pattern { rest: pattern.chars(), escape: escape(call, 2, collation)? };
    Ok(Datum::Integer(pattern.matches(text.chars(), collation).into()))
}

fn bound_type(binding: &Binding) -> Result<Type> {
    // No value of SQLite's is above all blobs, so `LIKE '%'` would have no upper bound.
    if binding.arguments[0].of.collation == Collation::BINARY {
        return Err(SqlError::unsupported("bounds for a binary pattern of LIKE"));
    }
    result::total(binding, DataType::Any)
}

/// Gives what `bound` makes of the pattern's fixed start, or else `unbounded`.
fn bound(
    call: &Call,
    bound: fn(Collation, &str) -> Option<String>,
    unbounded: Datum<'static>,
) -> Result<Datum<'static>> {
    if call.arguments[0].is_null() {
        return Ok(Datum::Null);
    }
    let collation = own_collation(call, 0);
    let pattern = comparable(call, 0, collation)?;
    let pattern = Pattern { rest: pattern.chars(), escape: escape(call, 1, collation)? };
    let literals =
        pattern.map_while(|it| if let Token::Literal(it) = it { Some(it) } else { None });
    let prefix: String = literals.take(MAX_PREFIX).collect();
    let is_bounded = !prefix.is_empty() && collation != Collation::BINARY;
    let bound = is_bounded.then(|| bound(collation, &prefix)).flatten();
    Ok(bound.map_or(unbounded, |it| Datum::Text(it.into())))
}

/// Every text that matches is at least this. It is empty if the pattern gives no bound, which under a
/// collation that pads is not the least text.
fn like_lower<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    bound(call, Collation::lower_bound, Datum::Text("".into()))
}

/// Every text that matches is below this. SQLite puts blobs above all text.
fn like_upper<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    bound(call, Collation::upper_bound, Datum::Bytes(Vec::new().into()))
}
