//! `GROUP_CONCAT`, of one value and a separator.

use std::borrow::Cow;
use std::collections::VecDeque;

use crate::sql::MAX_PACKET_BYTES;
use crate::sql::builtins::functions::{Accumulator, Binding, Call, Function};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::types::{Coercibility, DataType, Datum, Environment, Operand, Type};

pub(super) const ALL: &[Function] =
    &[Function::aggregate(&["group_concat"], 2..=2, result_type, || Box::new(List::default()))];

/// How many bytes are kept beyond those of the result, for a frame to slide into.
const SPARE_BYTES: usize = 1 << 20;

fn result_type(binding: &Binding) -> Result<Type> {
    let value = binding.arguments[0].of;
    let text = Type::of(DataType::Text(""));
    Ok(match &value.data_type {
        DataType::Any => Type::of(DataType::Any),
        bytes if bytes.is_binary() || matches!(bytes, DataType::Bit(_)) => {
            Type::of(DataType::Blob(""))
        }
        _ if value.coercibility >= Coercibility::Numeric => {
            Type { collation: binding.connection, ..text }
        }
        _ => Type { collation: value.collation, coercibility: value.coercibility, ..text },
    })
}

fn limit(environment: &Environment) -> usize {
    environment.group_concat_max_len.min(MAX_PACKET_BYTES as u64) as usize
}

/// What an argument adds to the list: bytes if the result may be binary, and otherwise UTF-8.
fn piece<'a>(operand: &'a Operand, call: &Call) -> Result<Cow<'a, [u8]>> {
    if !call.result.data_type.is_text() {
        return operand.bytes(call.environment);
    }
    Ok(match operand.text(call.environment)? {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    })
}

#[derive(Default)]
struct List {
    /// Each row's value, followed by a separator.
    bytes: VecDeque<u8>,
    separator_length: usize,
    rows: u64,
    /// The row that last took the list past its limit.
    cut_row: u64,
    /// Rows were left out, far past the limit.
    is_incomplete: bool,
    has_blob: bool,
    /// The limit counts bytes in the text's own character set, and that has one for each character.
    is_single_byte: bool,
}

impl Accumulator for List {
    fn add(&mut self, call: &Call) -> Result<()> {
        let limit = limit(call.environment);
        let room = if self.is_single_byte { limit * char::MAX.len_utf8() } else { limit };
        if self.bytes.len() - self.separator_length > room + SPARE_BYTES {
            self.is_incomplete = true;
            return Ok(());
        }
        let operand = &call.arguments[0];
        let value = piece(operand, call)?;
        let separator = piece(&call.arguments[1], call)?;
        self.has_blob |= matches!(operand.datum, Datum::Bytes(_));
        self.is_single_byte |=
            !value.is_ascii() && operand.bytes(call.environment)?.len() < value.len();
        self.rows += 1;
        if self.bytes.len() - self.separator_length <= limit {
            self.cut_row = self.rows;
        }
        self.bytes.extend(&*value);
        self.bytes.extend(&*separator);
        self.separator_length = separator.len();
        Ok(())
    }

    fn remove(&mut self, call: &Call) -> Result<()> {
        if self.is_incomplete {
            return Err(SqlError::unsupported(
                "GROUP_CONCAT over a moving frame that is far longer than group_concat_max_len",
            ));
        }
        let length =
            piece(&call.arguments[0], call)?.len() + piece(&call.arguments[1], call)?.len();
        self.bytes.drain(..length.min(self.bytes.len()));
        self.separator_length = self.separator_length.min(self.bytes.len());
        self.rows = self.rows.saturating_sub(1);
        Ok(())
    }

    fn result(&self, of: &Type, environment: &Environment) -> Result<Datum<'static>> {
        if self.rows == 0 {
            return Ok(Datum::Null);
        }
        let length = self.bytes.len() - self.separator_length;
        let is_binary = of.data_type.is_binary() || self.has_blob;
        let starts_character =
            |at: &usize| *at == length || is_binary || self.bytes[*at] & 0xc0 != 0x80;
        let end = match self.is_single_byte {
            true => (0..length).filter(starts_character).nth(limit(environment)).unwrap_or(length),
            false => (0..=length.min(limit(environment))).rfind(starts_character).unwrap_or(0),
        };
        if end < length {
            let message = format!("Row {} was cut by GROUP_CONCAT()", self.cut_row);
            environment.adjusted(Code::GroupConcatCut.error(message))?;
        }
        let bytes: Vec<u8> = self.bytes.range(..end).copied().collect();
        Ok(match is_binary {
            true => Datum::Bytes(bytes.into()),
            false => Datum::Text(String::from_utf8_lossy(&bytes).into_owned().into()),
        })
    }
}
