//! Casts a value to a string, or stores it in a column of strings.

use std::borrow::Cow;

use super::members;
use super::transcode::{Loss, escaped, printable, raw_bytes, transcode};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{
    DataType, Datum, Environment, Operand, Purpose, Repertoire, SqlMode, Type,
};

/// The most characters of a value that a message quotes.
const EXCERPT_LENGTH: usize = 128;

pub(in crate::sql::types::coerce) fn convert<'a>(
    operand: Operand<'a>,
    to: &Type,
    purpose: Purpose,
    environment: &Environment,
) -> Result<Datum<'a>> {
    match (&to.data_type, purpose) {
        (DataType::Enum(_) | DataType::Set(_), _) => {
            let (text, is_exact) = members::choose(&operand, to, environment)?;
            if let Purpose::Store { column, row } = purpose
                && !is_exact
            {
                environment.adjusted(truncated(column, row))?;
            }
            Ok(Datum::Text(text.into()))
        }
        (binary, _) if binary.is_binary() => to_bytes(operand, binary, purpose, environment),
        (_, Purpose::Cast) => cast_to_text(operand, to, environment),
        (_, Purpose::Store { column, row }) => store_text(operand, to, column, row, environment),
    }
}

fn to_bytes<'a>(
    operand: Operand<'a>,
    to: &DataType,
    purpose: Purpose,
    environment: &Environment,
) -> Result<Datum<'a>> {
    let mut bytes = match operand.datum {
        Datum::Bytes(bytes) => bytes,
        _ => operand.bytes(environment)?.into_owned().into(),
    };
    let limit = to.display_length() as usize;
    if bytes.len() > limit {
        environment.adjusted(match purpose {
            Purpose::Store { column, row } => too_long(column, row, environment),
            Purpose::Cast => {
                let excerpt = escaped(&bytes[..bytes.len().min(EXCERPT_LENGTH)]);
                Code::BadTime
                    .error(format!("Truncated incorrect BINARY({limit}) value: '{excerpt}'"))
            }
        })?;
        bytes = bytes[..limit].to_vec().into();
    } else if matches!(to, DataType::Binary(_)) && bytes.len() < limit {
        if !environment.has_room(limit as u128, "cast_as_binary")? {
            return Ok(Datum::Null);
        }
        bytes.to_mut().resize(limit, 0);
    }
    Ok(Datum::Bytes(bytes))
}

fn cast_to_text<'a>(
    operand: Operand<'a>,
    to: &Type,
    environment: &Environment,
) -> Result<Datum<'a>> {
    let repertoire = to.collation.repertoire();
    // For `ascii` alone, MySQL puts `?` for a bad byte and reads on.
    let marked = raw_bytes(&operand).filter(|_| repertoire == Repertoire::Ascii).map(|bytes| {
        bytes.iter().map(|it| if it.is_ascii() { char::from(*it) } else { '?' }).collect()
    });
    let (mut text, loss) = transcode(operand, repertoire, environment)?;
    if let Some(Loss::Invalid(bytes)) = loss {
        let charset = to.collation.charset_name();
        let bytes = hex::encode_upper(&bytes[..bytes.len().min(3)]);
        let message = format!("Invalid {charset} character string: '{bytes}'");
        environment.warn(Code::InvalidCharacterString.error(message));
        match marked {
            Some(marked) => text = marked,
            None if environment.mode.contains(SqlMode::STRICT) => return Ok(Datum::Null),
            None => {}
        }
    }
    if let DataType::Char(length) | DataType::Varchar(length) = to.data_type
        && let Some(end) = end_of_characters(&text, length as usize)
    {
        let excerpt: String = text.chars().take(EXCERPT_LENGTH).collect();
        let message = format!("Truncated incorrect CHAR({length}) value: '{excerpt}'");
        environment.adjusted(Code::BadTime.error(message))?;
        cut(&mut text, end);
    }
    Ok(Datum::Text(text))
}

fn store_text<'a>(
    operand: Operand<'a>,
    to: &Type,
    column: &str,
    row: u64,
    environment: &Environment,
) -> Result<Datum<'a>> {
    let repertoire = to.collation.repertoire();
    let limit = to.data_type.display_length() as usize;
    let is_char = matches!(to.data_type, DataType::Char(_));
    let double = if let Datum::Double(it) = operand.datum { Some(it) } else { None };
    let (mut text, loss) = transcode(operand, repertoire, environment)?;
    if let Some(number) = double.filter(|_| text.len() > limit) {
        return Ok(Datum::Text(shortened(number, limit, column)?.into()));
    }
    let end = match to.data_type {
        DataType::Text(_) if repertoire != Repertoire::Latin1 => {
            (text.len() > limit).then(|| text.floor_char_boundary(limit))
        }
        _ => end_of_characters(&text, limit),
    };
    // A bad character counts only if the column had room for it.
    let bad = match loss {
        Some(Loss::Invalid(bytes)) if end.is_none() => Some(bytes),
        Some(Loss::Missing { at, bytes }) if end.is_none_or(|end| at < end) => Some(bytes),
        _ => None,
    };
    match (bad, end) {
        (Some(bytes), _) => environment.adjusted(Code::BadValue.error(format!(
            "Incorrect string value: '{}' for column '{column}' at row {row}",
            printable(&bytes)
        )))?,
        (None, Some(end)) if !text[end..].bytes().all(|it| matches!(it, b' ' | b'\t'..=b'\r')) => {
            environment.adjusted(too_long(column, row, environment))?;
        }
        (None, Some(_)) if !is_char => environment.note(truncated(column, row)),
        (None, _) => {}
    }
    let kept = &text[..end.unwrap_or(text.len())];
    let end = if is_char { kept.trim_end_matches(' ').len() } else { kept.len() };
    cut(&mut text, end);
    Ok(Datum::Text(text))
}

/// Rounds a float to the digits that a narrow column has room for.
fn shortened(number: f64, width: usize, column: &str) -> Result<String> {
    let whole = format!("{:.0}", number.trunc()).len();
    let fraction = width.saturating_sub(whole + 1);
    let text = format!("{number:.fraction$}");
    let text = if fraction > 0 { text.trim_end_matches('0').trim_end_matches('.') } else { &text };
    let is_plain = (1.0..1e15).contains(&number.abs()) || number.abs() >= 0.01 && fraction > 1;
    if is_plain && text.len() <= width {
        return Ok(text.to_owned());
    }
    Err(SqlError::unsupported(format!(
        "shortening a float by an exponent to fit column '{column}'"
    )))
}

/// Where the first `count` characters end, if there are more.
fn end_of_characters(text: &str, count: usize) -> Option<usize> {
    if text.len() <= count { None } else { text.char_indices().nth(count).map(|(at, _)| at) }
}

fn cut(text: &mut Cow<str>, end: usize) {
    match text {
        Cow::Borrowed(text) => *text = &text[..end],
        Cow::Owned(text) => text.truncate(end),
    }
}

fn truncated(column: &str, row: u64) -> SqlError {
    Code::Truncated.error(format!("Data truncated for column '{column}' at row {row}"))
}

fn too_long(column: &str, row: u64, environment: &Environment) -> SqlError {
    if environment.is_strict {
        Code::TooLong.error(format!("Data too long for column '{column}' at row {row}"))
    } else {
        truncated(column, row)
    }
}
