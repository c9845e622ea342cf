//! The values of constants.

use std::borrow::Cow;

use super::lexer::{Kind, Quoting, Token};
use crate::sql::types::{Charset, Value};

const INTRODUCERS: &[&str] = &["_binary", "_utf8mb4", "_utf8mb3", "_utf8", "_ascii", "_latin1"];

/// If the tokens start with a constant: its value, unless it is malformed, and how many they are.
pub(super) fn read<'a>(
    source: &'a [u8],
    tokens: &[Token],
    quoting: Quoting,
) -> Option<(Option<Value<'a>>, usize)> {
    let first = *tokens.first()?;
    let has_prefix = match tokens.get(1).map(|token| token.kind) {
        Some(Kind::Exact | Kind::Float) => first.is(source, "-"),
        // With a space after it, `n` is a column that has an alias.
        Some(Kind::String) if first.is(source, "N") => source[first.end as usize] == b'\'',
        Some(Kind::String | Kind::Bytes | Kind::Hexadecimal | Kind::Bits) => {
            INTRODUCERS.iter().any(|word| first.is(source, word))
        }
        _ => false,
    };
    let mut length = 1 + usize::from(has_prefix);
    let token = tokens[length - 1];
    let text = token.text(source);
    let string = |bytes: Cow<'a, [u8]>| {
        if first.is(source, "_latin1") {
            return Value::from_string(Charset::Latin1.decode(&bytes).into_owned().into());
        }
        let is_binary =
            if has_prefix { first.is(source, "_binary") } else { token.kind != Kind::String };
        if is_binary { Value::Blob(bytes) } else { Value::from_string(bytes) }
    };
    let value = match token.kind {
        Kind::String => {
            let mut bytes = unquote(text, !quoting.plain_backslashes);
            while let Some(next) = tokens.get(length).filter(|next| next.kind == Kind::String) {
                bytes.to_mut().extend(&*unquote(next.text(source), !quoting.plain_backslashes));
                length += 1;
            }
            // An introducer says what the bytes are, whatever the connection speaks.
            if has_prefix && !first.is(source, "N") && quoting.charset != Charset::Utf8 {
                bytes =
                    quoting.charset.encode(&String::from_utf8_lossy(&bytes)).into_owned().into();
            }
            Some(string(bytes))
        }
        Kind::Exact | Kind::Float => number(text, has_prefix, token.kind),
        Kind::Bytes if text.len().is_multiple_of(2) => None,
        Kind::Bytes | Kind::Hexadecimal => hexadecimal(digits(text)).map(|it| string(it.into())),
        Kind::Bits if has_prefix => bits(text).map(|it| string(it.into())),
        Kind::Bits => str::from_utf8(digits(text))
            .ok()
            .and_then(|digits| u64::from_str_radix(digits, 2).ok())
            .map(Value::from),
        _ => return None,
    };
    Some((value, length))
}

pub(super) fn unquote(quoted: &[u8], escapes: bool) -> Cow<'_, [u8]> {
    let (quote, inner) = (quoted[quoted.len() - 1], &quoted[1..quoted.len() - 1]);
    if memchr::memchr2(quote, b'\\', inner).is_none() {
        return inner.into();
    }
    let mut plain = Vec::with_capacity(inner.len());
    let mut bytes = inner.iter().copied();
    while let Some(byte) = bytes.next() {
        if byte != quote && !(escapes && byte == b'\\') {
            plain.push(byte);
            continue;
        }
        match bytes.next() {
            Some(b'0') => plain.push(0),
            Some(b'b') => plain.push(8),
            Some(b'n') => plain.push(b'\n'),
            Some(b'r') => plain.push(b'\r'),
            Some(b't') => plain.push(b'\t'),
            Some(b'Z') => plain.push(26),
            // These keep their backslash, for LIKE.
            Some(wildcard @ (b'%' | b'_')) => plain.extend([b'\\', wildcard]),
            other => plain.extend(other),
        }
    }
    plain.into()
}

/// What follows the prefix of `x'41'`, `0x41` and their like.
fn digits(text: &[u8]) -> &[u8] {
    text[2..].strip_suffix(b"'").unwrap_or(&text[2..])
}

fn hexadecimal(digits: &[u8]) -> Option<Vec<u8>> {
    let byte = |pair: &[u8]| {
        pair.iter()
            .try_fold(0, |sum, digit| Some(sum << 4 | char::from(*digit).to_digit(16)? as u8))
    };
    digits.rchunks(2).rev().map(byte).collect()
}

/// The bytes of `b'1000001'` or `0b1000001`.
pub(super) fn bits(text: &[u8]) -> Option<Vec<u8>> {
    let byte = |bits: &[u8]| {
        bits.iter().try_fold(0, |sum, bit| Some(sum << 1 | char::from(*bit).to_digit(2)? as u8))
    };
    digits(text).rchunks(8).rev().map(byte).collect()
}

fn number(text: &[u8], negative: bool, kind: Kind) -> Option<Value<'_>> {
    let unsigned = str::from_utf8(text).ok()?;
    let text: Cow<str> = if negative { format!("-{unsigned}").into() } else { unsigned.into() };
    if let Ok(integer) = text.parse() {
        return Some(Value::Integer(integer));
    }
    let real = text.parse::<f64>().ok().filter(|real| real.is_finite())?;
    Some(if kind == Kind::Float { Value::Real(real) } else { Value::Decimal(text) })
}
