//! Reads a value as text or as bytes.

mod convert;
mod members;
mod transcode;

use std::borrow::Cow;

pub(super) use convert::convert;
use transcode::{decode, printable, raw_bytes};

use crate::sql::MAX_PACKET_BYTES;
use crate::sql::error::{Code, Result};
use crate::sql::types::Repertoire;
use crate::sql::types::{Collation, DataType, Datum, Environment, Operand};

impl Operand<'_> {
    /// The value as a client would see it. Bytes that are not UTF-8 become U+FFFD.
    pub fn text(&self, _: &Environment) -> Result<Cow<'_, str>> {
        let digits = self.of.data_type.fraction_digits();
        Ok(match &self.datum {
            Datum::Null => "".into(),
            Datum::Text(it) => Cow::Borrowed(it),
            Datum::Bytes(it) => String::from_utf8_lossy(it),
            Datum::Integer(_) if let Some(bytes) = raw_bytes(self) => {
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
        if let Some(bytes) = raw_bytes(self) {
            return Ok(bytes);
        }
        let repertoire = self.of.collation.repertoire();
        Ok(match self.text(environment)? {
            Cow::Borrowed(text) => repertoire.encode(text),
            Cow::Owned(text) if text.is_ascii() && repertoire != Repertoire::Utf16 => {
                text.into_bytes().into()
            }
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
        match raw_bytes(self) {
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
            DataType::ScaledFloat { precision, .. } => u32::from(*precision) + 2,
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

impl Environment {
    /// Whether `function` may make a result of this many bytes. If not it warns, and the result is to be NULL.
    pub fn has_room(&self, bytes: u128, function: &str) -> Result<bool> {
        let most = MAX_PACKET_BYTES;
        if bytes > most as u128 {
            self.adjusted(Code::ResultTooLarge.error(format!(
                "Result of {function}() was larger than max_allowed_packet ({most}) - truncated"
            )))?;
        }
        Ok(bytes <= most as u128)
    }
}
