//! The ways in which people write a value, for `#[serde(deserialize_with)]`.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// Reads a number, which may be in quotes, as templates often write it.
pub(super) fn number<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
) -> Result<T, D::Error> {
    converting(input, |text| {
        let whole = text.trim().parse::<u64>().map(Value::from);
        let number = whole.or_else(|_| text.trim().parse::<f64>().map(Value::from));
        number.ok().filter(Value::is_number).ok_or_else(|| format!("`{text}` is not a number"))
    })
}

/// A number of bytes, with or without a unit.
pub(super) fn size<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
) -> Result<T, D::Error> {
    converting(input, |text| parse_size(text).map(Value::from))
}

/// Reads a size such as `1 GiB` or `8MB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    parse_size::parse_size(text)
        .map_err(|_| format!("`{text}` is not a size; write it as 8388608, 8 MiB or 8MB"))
}

/// Reads one of a fixed set of words, in upper or lower case.
pub(super) fn word<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
) -> Result<T, D::Error> {
    converting(input, |text| Ok(text.to_ascii_lowercase().into()))
}

/// Reads a list, or a string of items separated by commas.
pub(super) fn list<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
) -> Result<T, D::Error> {
    converting(input, |text| {
        Ok(text.split(',').map(str::trim).filter(|it| !it.is_empty()).collect())
    })
}

/// Reads a section, and gives its default if it is empty. YAML reads a heading with nothing under it as null.
pub(super) fn section<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    input: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(input)?.unwrap_or_default())
}

/// Like [`section`], for a section whose mere presence switches something on.
pub(super) fn present<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    input: D,
) -> Result<Option<T>, D::Error> {
    section(input).map(Some)
}

fn converting<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
    convert: impl Fn(&str) -> Result<Value, String>,
) -> Result<T, D::Error> {
    let value = match Value::deserialize(input)? {
        Value::String(text) => convert(&text).map_err(Error::custom)?,
        other => other,
    };
    T::deserialize(value).map_err(Error::custom)
}
