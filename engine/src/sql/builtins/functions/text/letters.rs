//! Functions that count or change the characters of one string.

use super::result;
use super::string::{Characters, assembled, own_collation};
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{Collation, Datum, Repertoire, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["length", "octet_length"], 1..=1, result::integer, |it| length(it, 1)),
    Function::scalar(&["bit_length"], 1..=1, result::integer, |it| length(it, 8)),
    Function::scalar(&["char_length", "character_length"], 1..=1, result::integer, char_length),
    Function::scalar(&["upper", "ucase"], 1..=1, result::part, |it| {
        recase(it, Collation::to_upper)
    }),
    Function::scalar(&["lower", "lcase"], 1..=1, result::part, |it| {
        recase(it, Collation::to_lower)
    }),
    Function::scalar(&["reverse"], 1..=1, result::part, reverse),
    Function::scalar(&["soundex"], 1..=1, soundex_type, soundex),
];

fn length<'a>(call: &'a Call<'a>, units_per_byte: i128) -> Result<Datum<'a>> {
    Ok(Datum::Integer(call.arguments[0].bytes(call.environment)?.len() as i128 * units_per_byte))
}

fn char_length<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(Datum::Integer(Characters::under(call, 0, own_collation(call, 0))?.count() as i128))
}

fn recase<'a>(call: &'a Call<'a>, change: fn(Collation, &str) -> String) -> Result<Datum<'a>> {
    let string = &call.arguments[0];
    Ok(match call.result.collation {
        Collation::BINARY => Datum::Bytes(string.bytes(call.environment)?),
        collation => {
            Datum::Text(change(collation, &string.text_in(collation, call.environment)?).into())
        }
    })
}

fn reverse<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let mut reversed = Vec::with_capacity(string.len());
    for start in string.starts().rev() {
        reversed.extend_from_slice(&string[start..string.len() - reversed.len()]);
    }
    Ok(assembled(call, reversed))
}

/// A Soundex code is padded to this many characters, but MySQL does not cut a longer one.
const SOUNDEX_LENGTH: usize = 4;

fn soundex_type(binding: &Binding) -> Result<Type> {
    result::like_first(binding, result::length(&binding.arguments[0]).max(SOUNDEX_LENGTH as u64))
}

fn soundex<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let digit = |letter: char| match letter.to_ascii_uppercase() {
        'B' | 'F' | 'P' | 'V' => Some('1'),
        'C' | 'G' | 'J' | 'K' | 'Q' | 'S' | 'X' | 'Z' => Some('2'),
        'D' | 'T' => Some('3'),
        'L' => Some('4'),
        'M' | 'N' => Some('5'),
        'R' => Some('6'),
        _ => None,
    };
    let is_letter = |it: &char| match call.result.collation.repertoire() {
        _ if it.is_ascii() => it.is_ascii_alphabetic(),
        Repertoire::Binary | Repertoire::Ascii => false,
        Repertoire::Latin1 => it.is_alphabetic() && *it >= 'À' && *it != 'ˆ',
        Repertoire::Utf8mb3 | Repertoire::Utf16 | Repertoire::Utf8mb4 => *it >= 'À',
    };
    let text = call.arguments[0].text(call.environment)?;
    let mut letters = text.chars().filter(is_letter);
    let Some(first) = letters.next() else { return Ok(assembled(call, Vec::new())) };
    let mut code = String::from(first.to_ascii_uppercase());
    let mut last = digit(first);
    for next in letters.filter_map(digit) {
        if last.replace(next) != Some(next) {
            code.push(next);
        }
    }
    Ok(assembled(call, format!("{code:0<SOUNDEX_LENGTH$}").into_bytes()))
}
