//! Reads a value as text or as bytes.

use std::borrow::Cow;

use super::{Purpose, members};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{
    Collation, DataType, Datum, Environment, Operand, Repertoire, SqlMode, Type,
};

/// The most characters of a value that a message quotes.
const EXCERPT_LENGTH: usize = 128;

impl Operand<'_> {
    /// The value as a client would see it. Bytes that are not UTF-8 become U+FFFD.
    pub fn text(&self, _: &Environment) -> Result<Cow<'_, str>> {
        let digits = self.of.data_type.fraction_digits();
        Ok(match &self.datum {
            Datum::Null => "".into(),
            Datum::Text(it) => Cow::Borrowed(it),
            Datum::Bytes(it) => String::from_utf8_lossy(it),
            Datum::Integer(_) if let Some(bytes) = self.raw_bytes() => {
                String::from_utf8_lossy(&bytes).into_owned().into()
            }
            Datum::Integer(_) | Datum::Decimal(_) | Datum::Double(_) => self.number_text().into(),
            Datum::Date(it) => it.to_string().into(),
            Datum::DateTime(it) => it.text(digits).into(),
            Datum::Time(it) => it.text(digits).into(),
            Datum::Json(it) => it.to_string().into(),
        })
    }

    /// The bytes of the value in its own character set.
    pub fn bytes(&self, environment: &Environment) -> Result<Cow<'_, [u8]>> {
        if let Some(bytes) = self.raw_bytes() {
            return Ok(bytes);
        }
        let repertoire = self.of.collation.repertoire();
        Ok(match self.text(environment)? {
            Cow::Borrowed(text) => repertoire.encode(text),
            Cow::Owned(text) if text.is_ascii() => text.into_bytes().into(),
            Cow::Owned(text) => repertoire.encode(&text).into_owned().into(),
        })
    }

    /// The value as text of a collation's character set. It is an error if that would lose anything.
    pub fn text_in(&self, collation: Collation, environment: &Environment) -> Result<Cow<'_, str>> {
        let repertoire = collation.repertoire();
        let refuse = |bytes: &[u8], from: &str| {
            let bytes = printable(bytes);
            let to = collation.charset_name();
            Code::CannotConvertString
                .error(format!("Cannot convert string '{bytes}' from {from} to {to}"))
        };
        match self.raw_bytes() {
            Some(bytes) => match decode(bytes.clone(), repertoire) {
                (text, None) => Ok(text),
                (_, Some(_)) => Err(refuse(&bytes, "binary")),
            },
            None => {
                let text = self.text(environment)?;
                let from = self.of.collation;
                if from.repertoire() > repertoire && repertoire.first_missing(&text).is_some() {
                    return Err(refuse(&self.bytes(environment)?, from.charset_name()));
                }
                Ok(text)
            }
        }
    }

    /// Whether the value is bytes of no character set, as a `BIT` is too.
    pub fn is_bytes(&self) -> bool {
        matches!(self.datum, Datum::Bytes(_)) || matches!(self.of.data_type, DataType::Bit(_))
    }

    fn raw_bytes(&self) -> Option<Cow<'_, [u8]>> {
        match (&self.datum, &self.of.data_type) {
            (Datum::Bytes(bytes), _) => Some(Cow::Borrowed(bytes)),
            (Datum::Integer(number), DataType::Bit(bits)) => {
                let length = usize::from(bits.div_ceil(8)).min(8);
                Some(number.to_be_bytes()[16 - length..].to_vec().into())
            }
            _ => None,
        }
    }
}

impl DataType {
    /// The most characters that a value takes to show, or the most bytes of a binary one.
    pub fn display_length(&self) -> u32 {
        let fraction = u32::from(self.fraction_digits());
        let fraction = fraction + u32::from(fraction > 0);
        let length = |member: &String| member.chars().count() as u32;
        match self {
            DataType::Null => 0,
            DataType::Truth => 1,
            DataType::Boolean | DataType::Year => 4,
            DataType::Int { bytes: 3, unsigned } => 9 - u32::from(*unsigned),
            DataType::Int { bytes: bytes @ ..8, unsigned } => {
                (u64::MAX >> (64 - 8 * bytes)).ilog10() + 2 - u32::from(*unsigned)
            }
            DataType::Int { .. } | DataType::Integer => 20,
            DataType::Bit(bits) => (*bits).into(),
            DataType::Float => 12,
            DataType::Double | DataType::Number => 22,
            DataType::Decimal { precision, scale } => {
                let whole = precision.saturating_sub(*scale).max(1);
                1 + u32::from(whole) + u32::from(*scale > 0) + u32::from(*scale)
            }
            DataType::Char(length)
            | DataType::Varchar(length)
            | DataType::Binary(length)
            | DataType::Varbinary(length) => *length,
            DataType::Text("tiny") | DataType::Blob("tiny") => 0xFF,
            DataType::Text("") | DataType::Blob("") => 0xFFFF,
            DataType::Text("medium") | DataType::Blob("medium") => 0xFF_FFFF,
            DataType::Text(_) | DataType::Blob(_) | DataType::Json | DataType::Any => u32::MAX,
            DataType::Enum(members) => members.iter().map(length).max().unwrap_or(0),
            DataType::Set(members) => {
                members.iter().map(|it| length(it) + 1).sum::<u32>().saturating_sub(1)
            }
            DataType::Date => 10,
            DataType::DateTime(_) | DataType::Timestamp(_) => 19 + fraction,
            DataType::Time(_) => 10 + fraction,
        }
    }

    /// The type of a computed string of at most `length` characters. As in MySQL, a long one is a `TEXT` or a
    /// `BLOB` with room for its widest characters.
    pub fn string(length: u64, collation: Collation) -> DataType {
        let size = match length.saturating_mul(collation.max_char_bytes().into()) {
            ..=0xFFFF if collation == Collation::BINARY => {
                return DataType::Varbinary(length as u32);
            }
            ..=0xFFFF => return DataType::Varchar(length as u32),
            0x1_0000..=0xFF_FFFF => "medium",
            _ => "long",
        };
        if collation == Collation::BINARY { DataType::Blob(size) } else { DataType::Text(size) }
    }
}

pub(super) fn convert<'a>(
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

impl Environment {
    /// Whether `function` may make a result of this many bytes. If not it warns, and the result is to be NULL.
    pub fn has_room(&self, bytes: u128, function: &str) -> Result<bool> {
        let most = crate::sql::MAX_PACKET_BYTES;
        if bytes > most as u128 {
            self.adjusted(Code::ResultTooLarge.error(format!(
                "Result of {function}() was larger than max_allowed_packet ({most}) - truncated"
            )))?;
        }
        Ok(bytes <= most as u128)
    }
}

fn cast_to_text<'a>(
    operand: Operand<'a>,
    to: &Type,
    environment: &Environment,
) -> Result<Datum<'a>> {
    let (mut text, loss) = transcode(operand, to.collation.repertoire(), environment)?;
    if let Some(Loss::Invalid(bytes)) = loss {
        let charset = to.collation.charset_name();
        let bytes = hex::encode_upper(&bytes[..bytes.len().min(3)]);
        let message = format!("Invalid {charset} character string: '{bytes}'");
        environment.warn(Code::InvalidCharacterString.error(message));
        if environment.mode.contains(SqlMode::STRICT) {
            return Ok(Datum::Null);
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

/// What a change of character set could not keep. Each holds the first bytes from that point on.
enum Loss {
    /// The text ends where the bytes stopped being valid.
    Invalid(Vec<u8>),
    /// Characters became `?`, the first at this offset.
    Missing { at: usize, bytes: Vec<u8> },
}

fn transcode<'a>(
    operand: Operand<'a>,
    to: Repertoire,
    environment: &Environment,
) -> Result<(Cow<'a, str>, Option<Loss>)> {
    let text = match operand.datum {
        Datum::Text(text) => text,
        Datum::Bytes(bytes) => return Ok(decode(bytes, to)),
        _ => match operand.raw_bytes() {
            Some(bytes) => return Ok(decode(bytes.into_owned().into(), to)),
            None => operand.text(environment)?.into_owned().into(),
        },
    };
    let Some(at) = to.first_missing(&text) else { return Ok((text, None)) };
    let bytes = first_bytes(&operand.of.collation.repertoire().encode(&text[at..]));
    Ok((to.replace_missing(&text).into(), Some(Loss::Missing { at, bytes })))
}

fn decode(bytes: Cow<'_, [u8]>, to: Repertoire) -> (Cow<'_, str>, Option<Loss>) {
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

/// How many bytes of a bad string a message shows.
const SHOWN_BYTES: usize = 6;

fn first_bytes(bytes: &[u8]) -> Vec<u8> {
    bytes[..bytes.len().min(SHOWN_BYTES + 1)].to_vec()
}

fn printable(bytes: &[u8]) -> String {
    let (shown, rest) = bytes.split_at(bytes.len().min(SHOWN_BYTES));
    escaped(shown) + if rest.is_empty() { "" } else { "..." }
}

fn escaped(bytes: &[u8]) -> String {
    let escape = |byte: &u8| match byte {
        b' '..=b'~' => char::from(*byte).to_string(),
        _ => format!("\\x{byte:02X}"),
    };
    bytes.iter().map(escape).collect()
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
