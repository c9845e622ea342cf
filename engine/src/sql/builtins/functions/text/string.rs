//! Lets one function serve both text and bytes.

use std::borrow::Cow;
use std::ops::{Deref, Range};

use crate::sql::builtins::Call;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Collation, Datum, Type};

/// Text in UTF-8, or bytes that each count as a character.
pub(super) struct Characters<'a> {
    bytes: Cow<'a, [u8]>,
    is_text: bool,
}

impl<'a> Characters<'a> {
    /// Reads an argument in the character set of the result.
    pub fn of(call: &Call<'a>, index: usize) -> Result<Characters<'a>> {
        Characters::under(call, index, call.result.collation)
    }

    pub fn under(call: &Call<'a>, index: usize, collation: Collation) -> Result<Characters<'a>> {
        let is_text = collation != Collation::BINARY;
        let argument = &call.arguments[index];
        let bytes = match is_text.then(|| argument.text_in(collation, call.environment)) {
            None => argument.bytes(call.environment)?,
            Some(text) => match text? {
                Cow::Borrowed(text) => text.as_bytes().into(),
                Cow::Owned(text) => text.into_bytes().into(),
            },
        };
        Ok(Characters { bytes, is_text })
    }

    /// The offset of each character.
    pub fn starts(&self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.len()).filter(|at| !self.is_text || self[*at] & 0xC0 != 0x80)
    }

    pub fn count(&self) -> usize {
        if self.is_text { self.starts().count() } else { self.len() }
    }

    /// The offset after `count` characters, or after as many as there are.
    pub fn offset(&self, count: i128) -> usize {
        let count = count.clamp(0, self.len() as i128) as usize;
        if self.is_text { self.starts().nth(count).unwrap_or(self.len()) } else { count }
    }

    pub fn into_part(self, range: Range<usize>) -> Datum<'a> {
        let part = match self.bytes {
            Cow::Borrowed(bytes) => Cow::Borrowed(&bytes[range]),
            Cow::Owned(bytes) => bytes[range].to_vec().into(),
        };
        datum(part, self.is_text)
    }

    pub fn into_datum(self) -> Datum<'a> {
        datum(self.bytes, self.is_text)
    }
}

impl Deref for Characters<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

fn datum(bytes: Cow<'_, [u8]>, is_text: bool) -> Datum<'_> {
    match bytes {
        _ if !is_text => Datum::Bytes(bytes),
        Cow::Borrowed(bytes) => Datum::Text(String::from_utf8_lossy(bytes)),
        Cow::Owned(bytes) => {
            String::from_utf8(bytes).map_or(Datum::Null, |it| Datum::Text(it.into()))
        }
    }
}

/// The result of a call, from bytes that were put together of [`Characters`].
pub(super) fn assembled(call: &Call, bytes: Vec<u8>) -> Datum<'static> {
    datum(bytes.into(), call.result.collation != Collation::BINARY)
}

/// The result of a call that makes up ASCII text.
pub(super) fn ascii(call: &Call, text: String) -> Datum<'static> {
    assembled(call, text.into_bytes())
}

/// Reads an argument as text that `collation` can compare. Under `binary`, each byte becomes the character
/// of the same number.
pub(super) fn comparable<'a>(
    call: &Call<'a>,
    index: usize,
    collation: Collation,
) -> Result<Cow<'a, str>> {
    let argument = &call.arguments[index];
    if collation != Collation::BINARY {
        return argument.text_in(collation, call.environment);
    }
    Ok(match argument.bytes(call.environment)? {
        Cow::Borrowed(bytes) if bytes.is_ascii() => String::from_utf8_lossy(bytes),
        bytes => bytes.iter().copied().map(char::from).collect(),
    })
}

/// The collation under which the first two arguments are compared.
pub(super) fn shared_collation(call: &Call, operation: &str) -> Result<Collation> {
    Ok(Type::merge_collations(&[call.arguments[0].of, call.arguments[1].of], operation)?.0)
}

/// The collation of one argument by itself.
pub(super) fn own_collation(call: &Call, index: usize) -> Collation {
    let argument = &call.arguments[index];
    if argument.is_bytes() { Collation::BINARY } else { argument.of.collation }
}

pub(super) fn integer(call: &Call, index: usize) -> Result<i128> {
    call.arguments[index].integer(call.environment)
}

/// Reads an argument that may be left out.
pub(super) fn integer_or(call: &Call, index: usize, default: i128) -> Result<i128> {
    call.arguments.get(index).map_or(Ok(default), |it| it.integer(call.environment))
}

/// The complaint of a function that cannot read its first argument.
pub(super) fn incorrect(call: &Call, kind: &str, function: &str) -> Result<SqlError> {
    let value: String = call.arguments[0].text(call.environment)?.chars().take(128).collect();
    let message = format!("Incorrect {kind} value: '{value}' for function {function}");
    Ok(Code::BadValueForFunction.error(message))
}

/// Warns that a function cannot read its first argument, and gives NULL.
pub(super) fn unreadable(call: &Call, kind: &str, function: &str) -> Result<Datum<'static>> {
    call.environment.adjusted(incorrect(call, kind, function)?).map(|()| Datum::Null)
}

pub(super) fn bad_parameters(function: &str) -> SqlError {
    let message = format!("Incorrect parameters in the call to native function '{function}'");
    Code::BadFunctionParameters.error(message)
}
