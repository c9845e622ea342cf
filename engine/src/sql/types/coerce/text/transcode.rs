//! Changes the character set of a string, and says what was lost.

use std::borrow::Cow;

use crate::sql::error::Result;
use crate::sql::types::{Coercibility, DataType, Datum, Environment, Operand, Repertoire};

/// The bytes of a value that has no character set.
pub(super) fn raw_bytes<'a>(operand: &'a Operand) -> Option<Cow<'a, [u8]>> {
    match (&operand.datum, &operand.of.data_type) {
        (Datum::Bytes(bytes), _) => Some(Cow::Borrowed(bytes)),
        (Datum::Integer(number), DataType::Bit(bits)) => {
            let length = usize::from(bits.div_ceil(8)).min(8);
            Some(number.to_be_bytes()[16 - length..].to_vec().into())
        }
        _ => None,
    }
}

/// What a change of character set could not keep. Each holds the first bytes from that point on.
pub(super) enum Loss {
    /// The text ends where the bytes stopped being valid.
    Invalid(Vec<u8>),
    /// Characters became `?`, the first at this offset.
    Missing { at: usize, bytes: Vec<u8> },
}

pub(super) fn transcode<'a>(
    operand: Operand<'a>,
    to: Repertoire,
    environment: &Environment,
) -> Result<(Cow<'a, str>, Option<Loss>)> {
    let text = match operand.datum {
        Datum::Text(text) => text,
        Datum::Bytes(bytes) => return Ok(decode(bytes, to)),
        _ => match raw_bytes(&operand) {
            Some(bytes) => return Ok(decode(bytes.into_owned().into(), to)),
            None => operand.text(environment)?.into_owned().into(),
        },
    };
    // A client may send characters that the set which it speaks lacks.
    let to = match operand.of.collation.repertoire() {
        own @ (Repertoire::Ascii | Repertoire::Utf8mb3)
            if operand.of.coercibility == Coercibility::Literal =>
        {
            own.min(to)
        }
        _ => to,
    };
    let Some(at) = to.first_missing(&text) else { return Ok((text, None)) };
    let bytes = first_bytes(&operand.of.collation.repertoire().encode(&text[at..]));
    Ok((to.replace_missing(&text).into(), Some(Loss::Missing { at, bytes })))
}

pub(super) fn decode(bytes: Cow<'_, [u8]>, to: Repertoire) -> (Cow<'_, str>, Option<Loss>) {
    let loss = |rest: &[u8]| (!rest.is_empty()).then(|| Loss::Invalid(first_bytes(rest)));
    match bytes {
        Cow::Borrowed(bytes) => {
            let (text, rest) = to.decode(bytes);
            (text, loss(rest))
        }
        Cow::Owned(bytes) => {
            let (text, rest) = to.decode(&bytes);
            (text.into_owned().into(), loss(rest))
        }
    }
}

/// How many bytes of a bad string a message shows.
const SHOWN_BYTES: usize = 6;

fn first_bytes(bytes: &[u8]) -> Vec<u8> {
    bytes[..bytes.len().min(SHOWN_BYTES + 1)].to_vec()
}

pub(super) fn printable(bytes: &[u8]) -> String {
    let (shown, rest) = bytes.split_at(bytes.len().min(SHOWN_BYTES));
    escaped(shown) + if rest.is_empty() { "" } else { "..." }
}

pub(super) fn escaped(bytes: &[u8]) -> String {
    let escape = |byte: &u8| match byte {
        b' '..=b'~' => char::from(*byte).to_string(),
        _ => format!("\\x{byte:02X}"),
    };
    bytes.iter().map(escape).collect()
}
