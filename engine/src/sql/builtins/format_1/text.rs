//! MySQL's string functions.

use regex::bytes::RegexBuilder;
use rusqlite::functions::Context;
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::{Scalar, argument, integer, string};
use crate::sql::MAX_PACKET_BYTES;
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;

type Output = Result<Option<Value<'static>>>;

pub(super) const ALL: &[(&str, i32, Scalar)] = &[
    ("left", 2, |it| text(string(&it[0])?.chars().take(count(&it[1])?).collect())),
    ("right", 2, |it| {
        let whole = string(&it[0])?;
        text(whole.chars().skip(whole.chars().count().saturating_sub(count(&it[1])?)).collect())
    }),
    ("reverse", 1, |it| text(string(&it[0])?.chars().rev().collect())),
    ("repeat", 2, repeat),
    ("lpad", 3, |it| pad(it, |kept, padding| padding + &kept)),
    ("rpad", 3, |it| pad(it, |kept, padding| kept + &padding)),
    ("substring_index", 3, substring_index),
    ("strcmp", 2, |it| Ok(Some((string(&it[0])?.cmp(&string(&it[1])?) as i64).into()))),
    ("find_in_set", 2, |it| {
        let wanted = string(&it[0])?;
        place(string(&it[1])?.split(',').position(|member| member == wanted))
    }),
    ("field", -1, |it| place(it.iter().skip(1).position(|other| other.text() == it[0].text()))),
    ("json_unquote", 1, |it| {
        let json = string(&it[0])?;
        text(serde_json::from_str(&json).unwrap_or_else(|_| json.into_owned()))
    }),
    ("sha2", 2, sha2),
];

fn text(text: String) -> Output {
    Ok(Some(text.into()))
}

fn place(index: Option<usize>) -> Output {
    Ok(Some(index.map_or(0, |index| index as i64 + 1).into()))
}

fn count(value: &Value) -> Result<usize> {
    Ok(usize::try_from(integer(value)?).unwrap_or(0))
}

fn check_length(bytes: usize) -> Result<()> {
    if bytes > MAX_PACKET_BYTES {
        return Err(Code::TooLong.error("the result would be larger than max_allowed_packet"));
    }
    Ok(())
}

fn repeat(arguments: &[Value]) -> Output {
    let piece = bytes(&arguments[0]);
    let times = count(&arguments[1])?;
    check_length(piece.len().saturating_mul(times))?;
    let repeated = piece.repeat(times).into();
    let is_blob = matches!(arguments[0], Value::Blob(_));
    Ok(Some(if is_blob { Value::Blob(repeated) } else { Value::from_string(repeated) }))
}

fn pad(arguments: &[Value], join: fn(String, String) -> String) -> Output {
    let length = count(&arguments[1])?;
    check_length(length)?;
    let kept: String = string(&arguments[0])?.chars().take(length).collect();
    let padding =
        string(&arguments[2])?.chars().cycle().take(length - kept.chars().count()).collect();
    text(join(kept, padding))
}

fn substring_index(arguments: &[Value]) -> Output {
    let whole = string(&arguments[0])?;
    let delimiter = string(&arguments[1])?;
    let times = integer(&arguments[2])?;
    let nth = (times.unsigned_abs() as usize).saturating_sub(1);
    let part = if times == 0 || delimiter.is_empty() {
        ""
    } else if times > 0 {
        whole.match_indices(&*delimiter).nth(nth).map_or(&*whole, |(at, _)| &whole[..at])
    } else {
        let found = whole.rmatch_indices(&*delimiter).nth(nth);
        found.map_or(&*whole, |(at, _)| &whole[at + delimiter.len()..])
    };
    text(part.to_owned())
}

fn bytes(value: &Value) -> Vec<u8> {
    match value {
        Value::Blob(bytes) => bytes.to_vec(),
        _ => value.text().unwrap_or_default().into_owned().into_bytes(),
    }
}

fn sha2(arguments: &[Value]) -> Output {
    let message = bytes(&arguments[0]);
    text(match integer(&arguments[1])? {
        224 => format!("{:x}", Sha224::digest(message)),
        0 | 256 => format!("{:x}", Sha256::digest(message)),
        384 => format!("{:x}", Sha384::digest(message)),
        512 => format!("{:x}", Sha512::digest(message)),
        _ => return Ok(None),
    })
}

/// SQLite turns `text REGEXP pattern` into `regexp(pattern, text)`.
pub(super) fn regexp(call: &mut Context) -> rusqlite::Result<Option<bool>> {
    let pattern = argument(call, 0);
    let subject = argument(call, 1);
    if pattern == Value::Null || subject == Value::Null {
        return Ok(None);
    }
    let pattern = string(&pattern)?;
    let compiled = call.get_or_create_aux(0, |_| {
        let compiled = RegexBuilder::new(&pattern).case_insensitive(true).build();
        compiled.map_err(|error| Code::BadArguments.error(error))
    })?;
    Ok(Some(compiled.is_match(&bytes(&subject))))
}

/// Formats `random` as a version 4 UUID.
pub(super) fn uuid(random: [u8; 16]) -> String {
    mysql_common::uuid::Builder::from_random_bytes(random).into_uuid().to_string()
}
