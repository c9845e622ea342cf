//! Reads JSON text.
//!
//! `serde_json` does the parsing. It does not show how a number was spelled, and may round one wrongly in
//! its last bit, so a number that is no integer is read again from the text.

use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::print::double_text;
use super::{Json, Key, MAX_NESTING, Object, too_deep};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::Decimal;

/// Why text is no JSON document.
#[derive(Debug)]
pub(in crate::sql) enum Malformed {
    TooDeep,
    /// The position counts bytes from 0.
    Syntax {
        reason: &'static str,
        position: usize,
    },
}

impl Malformed {
    /// The error for the argument of `function` at `position`, which counts from 1.
    pub fn in_argument(self, function: &str, position: usize) -> SqlError {
        let Malformed::Syntax { reason, position: at } = self else { return too_deep() };
        Code::BadJsonArgument.error(format!(
            "Invalid JSON text in argument {position} to function {function}: \"{reason}\" at position {at}."
        ))
    }

    pub fn in_column(self, column: &str) -> SqlError {
        let Malformed::Syntax { reason, position } = self else { return too_deep() };
        Code::BadJson.error(format!(
            "Invalid JSON text: \"{reason}\" at position {position} in value for column '{column}'."
        ))
    }

    /// Rewords a syntax error as MySQL would.
    fn of(error: &serde_json::Error, text: &str) -> Malformed {
        const REASONS: &[(&str, &str)] = &[
            ("trailing characters", "The document root must not be followed by other values."),
            ("expected `,` or `]`", "Missing a comma or ']' after an array element."),
            ("parsing a list", "Missing a comma or ']' after an array element."),
            ("expected `,` or `}`", "Missing a comma or '}' after an object member."),
            ("parsing an object", "Missing a comma or '}' after an object member."),
            ("expected `:`", "Missing a colon after a name of object member."),
            ("key must be", "Missing a name for object member."),
            ("parsing a string", "Missing a closing quotation mark in string."),
            ("hex escape", "The surrogate pair in string is invalid."),
            ("invalid escape", "Invalid escape character in string."),
            ("control character", "Invalid encoding in string."),
            ("out of range", "Number too big to be stored in double."),
        ];
        if error.is_data() {
            return Malformed::TooDeep;
        }
        let lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
        let read = lines.map(str::len).sum::<usize>() + error.column();
        let position = if error.is_eof() { text.len() } else { read.saturating_sub(1) };
        let message = error.to_string();
        let reason = match REASONS.iter().find(|(phrase, _)| message.contains(phrase)) {
            _ if text.trim_ascii().is_empty() => "The document is empty.",
            _ if error.is_eof() && text.trim_ascii_end().ends_with('{') => {
                "Missing a name for object member."
            }
            _ if error.is_eof() && text.trim_ascii_end().ends_with('[') => "Invalid value.",
            Some((_, reason)) => reason,
            None if message.contains("comma") && text.as_bytes().get(position) == Some(&b'}') => {
                "Missing a name for object member."
            }
            None => "Invalid value.",
        };
        Malformed::Syntax { reason, position }
    }
}

impl Json {
    /// Reads a value that SQLite holds. A number that a double would not have been printed as, such as
    /// `1.50`, is a decimal. So the value prints as the same text again.
    pub fn parse(text: &str) -> Result<Json> {
        read(text, true).map_err(|malformed| malformed.in_argument("cast_as_json", 1))
    }

    /// Reads text that a statement gives as a document. A number that is no 64-bit integer is a double.
    pub fn parse_input(text: &str) -> Result<Json, Malformed> {
        // MySQL takes a NUL after the document for the end of the text.
        read(text, false).or_else(|malformed| match text.split_once('\0') {
            Some((document, _)) => read(document, false),
            None => Err(malformed),
        })
    }
}

fn read(text: &str, keeps_decimals: bool) -> Result<Json, Malformed> {
    let mut reader = Reader { rest: text, integers: 0, nesting: 0, keeps_decimals };
    let mut parser = serde_json::Deserializer::from_str(text);
    let value = reader.deserialize(&mut parser).and_then(|value| parser.end().map(|()| value));
    value.map_err(|error| Malformed::of(&error, text))
}

struct Reader<'a> {
    /// The text after the last number whose spelling was looked up.
    rest: &'a str,
    /// How many integers the parser has met in `rest`.
    integers: usize,
    nesting: usize,
    keeps_decimals: bool,
}

impl<'a> Reader<'a> {
    /// Finds the next number. The parser has already accepted the text up to it.
    fn next_number(&mut self) -> &'a str {
        let mut bytes = self.rest.bytes().enumerate();
        let mut in_string = false;
        while let Some((start, byte)) = bytes.next() {
            match byte {
                b'"' => in_string = !in_string,
                b'\\' => _ = bytes.next(),
                b'-' | b'0'..=b'9' if !in_string => {
                    let text = &self.rest[start..];
                    self.rest = text.trim_start_matches(|it| {
                        matches!(it, '0'..='9' | '-' | '+' | '.' | 'e' | 'E')
                    });
                    return &text[..text.len() - self.rest.len()];
                }
                _ => {}
            }
        }
        ""
    }

    fn integer(&mut self, number: i128) -> Json {
        self.integers += 1;
        Json::Integer(number)
    }

    fn descend<E: de::Error>(&mut self) -> Result<(), E> {
        self.nesting += 1;
        if self.nesting > MAX_NESTING { Err(E::custom("too deep")) } else { Ok(()) }
    }
}

impl<'de> DeserializeSeed<'de> for &mut Reader<'_> {
    type Value = Json;

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<Json, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Reader<'_> {
    type Value = Json;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Json, E> {
        Ok(Json::Boolean(truth))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Json, E> {
        Ok(self.integer(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Json, E> {
        Ok(self.integer(number.into()))
    }

    fn visit_f64<E>(self, rough: f64) -> Result<Json, E> {
        for _ in 0..std::mem::take(&mut self.integers) {
            self.next_number();
        }
        let spelling = self.next_number();
        if spelling == "-0" {
            return Ok(Json::Integer(0));
        }
        let number = spelling.parse().ok().filter(|it: &f64| it.is_finite()).unwrap_or(rough);
        let is_decimal = self.keeps_decimals
            && !spelling.contains(['e', 'E'])
            && spelling != double_text(number);
        let decimal = is_decimal.then(|| Decimal::parse(spelling)).flatten();
        Ok(decimal.map_or(Json::Double(number), Json::Decimal))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(Json::String(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Json, A::Error> {
        self.descend()?;
        let mut elements = Vec::new();
        while let Some(element) = array.next_element_seed(&mut *self)? {
            elements.push(element);
        }
        self.nesting -= 1;
        Ok(Json::Array(elements))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<Json, A::Error> {
        self.descend()?;
        let mut members = Object::new();
        while let Some(name) = object.next_key()? {
            members.insert(Key(name), object.next_value_seed(&mut *self)?);
        }
        self.nesting -= 1;
        Ok(Json::Object(members))
    }
}
