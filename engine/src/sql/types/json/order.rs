//! How MySQL compares JSON values: first by their kinds, in a fixed order, and then by their contents.

use super::Json;
use crate::sql::types::time::Date;

/// Ends an array. It sorts before the first byte of any element.
const END: u8 = 0;

impl Json {
    /// Bytes that compare as the values do. No key is a prefix of another.
    pub fn sort_key(&self) -> Vec<u8> {
        let mut key = Vec::new();
        self.push_key(&mut key);
        key
    }

    fn rank(&self) -> u8 {
        match self {
            Json::Null => 1,
            Json::Integer(_) | Json::Decimal(_) | Json::Double(_) => 2,
            Json::String(_) => 3,
            Json::Object(_) => 4,
            Json::Array(_) => 5,
            Json::Boolean(_) => 6,
            Json::Date(_) => 7,
            Json::Time(_) => 8,
            Json::DateTime(_) => 9,
            Json::Opaque(..) => 10,
        }
    }

    fn push_key(&self, key: &mut Vec<u8>) {
        key.push(self.rank());
        match self {
            Json::Null => {}
            Json::Integer(it) => push_number(&it.to_string(), key),
            Json::Decimal(it) => push_number(&it.to_string(), key),
            // A double counts as the shortest decimal that reads back as it.
            Json::Double(it) => push_number(&it.to_string(), key),
            Json::String(it) => push_bytes(it.as_bytes(), key),
            Json::Object(members) => {
                key.extend((members.len() as u32).to_be_bytes());
                for (name, value) in members {
                    push_bytes(name.0.as_bytes(), key);
                    value.push_key(key);
                }
            }
            Json::Array(elements) => {
                elements.iter().for_each(|element| element.push_key(key));
                key.push(END);
            }
            Json::Boolean(it) => key.push(u8::from(*it)),
            Json::Date(it) => push_date(*it, key),
            Json::Time(it) => key.extend((it.micros ^ i64::MIN).to_be_bytes()),
            Json::DateTime(it) => {
                push_date(it.date, key);
                key.extend([it.hour, it.minute, it.second]);
                key.extend(it.micros.to_be_bytes());
            }
            Json::Opaque(kind, bytes) => {
                key.push(*kind);
                push_bytes(bytes, key);
            }
        }
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Json) -> bool {
        self.rank() == other.rank() && self.sort_key() == other.sort_key()
    }
}

fn push_date(date: Date, key: &mut Vec<u8>) {
    key.extend(date.year.to_be_bytes());
    key.extend([date.month, date.day]);
}

/// Two zeros end the bytes, so a zero among them is followed by a one.
fn push_bytes(bytes: &[u8], key: &mut Vec<u8>) {
    for &byte in bytes {
        key.push(byte);
        if byte == 0 {
            key.push(1);
        }
    }
    key.extend([0, 0]);
}

/// Takes a number that is written without an exponent. Its key is its sign, the place of its first
/// significant digit, and those digits. Below zero the last two are inverted, which reverses their order.
fn push_number(text: &str, key: &mut Vec<u8>) {
    let magnitude = text.trim_start_matches('-');
    let is_negative = magnitude.len() < text.len();
    let digits = magnitude.trim_matches(['0', '.']);
    if digits.is_empty() {
        return key.push(1);
    }
    let point = magnitude.find('.').unwrap_or(magnitude.len());
    let first = magnitude.len() - magnitude.trim_start_matches(['0', '.']).len();
    let place = (point as i16 - first as i16) ^ i16::MIN;
    let body = place.to_be_bytes().into_iter().chain(digits.bytes().filter(u8::is_ascii_digit));
    key.push(if is_negative { 0 } else { 2 });
    key.extend(body.chain([0]).map(|byte| if is_negative { !byte } else { byte }));
}
