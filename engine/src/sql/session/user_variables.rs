//! A session's `@variables`.

use std::collections::BTreeMap;

use crate::sql::MAX_PACKET_BYTES;
use crate::sql::error::{Code, Result};
use crate::sql::types::{Coercibility, DataType, Type, Value};

const MAX_USER_VARIABLES: usize = 10_000;

#[derive(Default)]
pub(super) struct UserVariables {
    /// Each value is as a client sees it.
    all: BTreeMap<String, (Value<'static>, Type)>,
    /// The size of all names and values together.
    size_bytes: usize,
}

impl UserVariables {
    pub fn get(&self, name: &str) -> (Value<'_>, Type) {
        match self.all.get(name) {
            Some((value, of)) => (value.borrowed(), of.clone()),
            None => (Value::Null, Type::of(DataType::Null)),
        }
    }

    /// Copies the values of these variables, for the parameters of an `EXECUTE`.
    pub fn parameters(&self, names: &[String]) -> Result<Vec<Value<'static>>> {
        if names.iter().map(|name| bytes_of(&self.get(name).0)).sum::<usize>() > MAX_PACKET_BYTES {
            let message = "the parameters of EXECUTE are bigger than 'max_allowed_packet' bytes";
            return Err(Code::PacketTooLarge.error(message));
        }
        let parameter = |name: &String| match self.get(name) {
            (Value::Text(digits), Type { data_type: DataType::Decimal { .. }, .. }) => {
                Value::Decimal(digits).into_owned()
            }
            (value, _) => value.into_owned(),
        };
        Ok(names.iter().map(parameter).collect())
    }

    pub fn set(&mut self, name: &str, value: Value<'static>, of: Type) -> Result<()> {
        let (value, of) = widened(value, of);
        let replaced = self.all.get(name).map(|(old, _)| name.len() + bytes_of(old));
        let size_bytes = self.size_bytes - replaced.unwrap_or(0) + name.len() + bytes_of(&value);
        let is_full = replaced.is_none() && self.all.len() == MAX_USER_VARIABLES;
        if is_full || size_bytes > MAX_PACKET_BYTES {
            return Err(Code::Other.error(format!(
                "a session has at most {MAX_USER_VARIABLES} variables, which hold at most \
                 max_allowed_packet bytes together"
            )));
        }
        self.size_bytes = size_bytes;
        self.all.insert(name.to_owned(), (value, of));
        Ok(())
    }
}

fn bytes_of(value: &Value) -> usize {
    match value {
        Value::Text(text) | Value::Decimal(text) => text.len(),
        Value::Blob(blob) => blob.len(),
        _ => 0,
    }
}

/// Brings a value to one of the few types that a variable can have. Times and JSON become text.
fn widened(value: Value<'static>, of: Type) -> (Value<'static>, Type) {
    let string = |data_type| Type {
        data_type,
        coercibility: Coercibility::Column,
        nullable: true,
        ..of.clone()
    };
    let widest = match (&of.data_type, &value) {
        (DataType::Bit(_), Value::Blob(bytes)) => {
            let number = bytes.iter().fold(0, |number: u64, byte| number << 8 | u64::from(*byte));
            return (number.into(), Type::of(DataType::UNSIGNED));
        }
        (DataType::Year, _) => {
            return (value.whole().map(|year| year as u64).into(), Type::of(DataType::UNSIGNED));
        }
        (DataType::Any | DataType::Number, _) => Type { nullable: true, ..Type::of_value(&value) },
        (DataType::Null | DataType::Decimal { .. }, _) => Type::of(of.data_type.clone()),
        (DataType::Int { unsigned: true, .. } | DataType::Bit(_), _) => {
            Type::of(DataType::UNSIGNED)
        }
        (DataType::Int { .. } | DataType::Integer | DataType::Boolean | DataType::Truth, _) => {
            Type::of(DataType::BIGINT)
        }
        (float, _) if float.is_float() => Type::of(DataType::Double),
        (bytes, _) if bytes.is_binary() => string(DataType::Blob("long")),
        _ => string(DataType::Text("long")),
    };
    (value, widest)
}
