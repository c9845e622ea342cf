//! Functions that spell a string in another way, or read it back.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, PAD};

use super::result;
use super::string::{Characters, ascii, assembled, integer, own_collation, unreadable};
use crate::sql::builtins::functions::MANY;
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{Collation, DataType, Datum, Operand, Purpose, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["ascii"], 1..=1, result::integer, first_byte),
    Function::scalar(&["ord"], 1..=1, result::integer, ord),
    Function::scalar(&["char"], 1..=MANY, char_type, char).with_numbers(|_| true).taking_null(),
    Function::scalar(&["char_using_utf16"], 1..=MANY, utf16_type, char_using_utf16)
        .with_numbers(|_| true)
        .taking_null(),
    Function::scalar(&["hex"], 1..=1, hex_type, hex),
    Function::scalar(&["unhex"], 1..=1, unhex_type, unhex),
    Function::scalar(&["to_base64"], 1..=1, to_base64_type, to_base64),
    Function::scalar(&["from_base64"], 1..=1, from_base64_type, from_base64),
    Function::scalar(&["quote"], 1..=1, quote_type, quote).taking_null(),
];

const BASE64: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, PAD.with_decode_allow_trailing_bits(true));
/// How many bytes make a line of 76 characters.
const BASE64_LINE: usize = 57;

fn first_byte<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let bytes = call.arguments[0].bytes(call.environment)?;
    Ok(Datum::Integer(bytes.first().map_or(0, |it| (*it).into())))
}

fn ord<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let collation = own_collation(call, 0);
    if collation.max_char_bytes() == 1 {
        return first_byte(call);
    }
    let string = Characters::under(call, 0, collation)?;
    let first = String::from_utf8_lossy(&string[..string.offset(1)]);
    let first = collation.repertoire().encode(&first);
    Ok(Datum::Integer(first.iter().fold(0, |number, byte| number << 8 | i128::from(*byte))))
}

fn char_type(binding: &Binding) -> Result<Type> {
    result::bytes(4 * binding.arguments.len() as u64)
}

/// The bytes of the arguments of `CHAR`, each in as few units of this size as hold it.
fn code_units(call: &Call, unit_bytes: u32) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for argument in call.arguments.iter().filter(|it| !it.is_null()) {
        let number = argument.integer(call.environment)? as u32;
        let zeros = (number.leading_zeros() / 8).min(3) / unit_bytes * unit_bytes;
        bytes.extend_from_slice(&number.to_be_bytes()[zeros as usize..]);
    }
    Ok(bytes)
}

fn char<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(Datum::Bytes(code_units(call, 1)?.into()))
}

fn utf16_type(binding: &Binding) -> Result<Type> {
    let data_type = DataType::string(2 * binding.arguments.len() as u64, Collation::UTF16);
    Ok(Type { collation: Collation::UTF16, ..Type::of(data_type) })
}

fn char_using_utf16<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let bytes = Operand { datum: Datum::Bytes(code_units(call, 2)?.into()), of: call.result };
    bytes.convert(call.result, Purpose::Cast, call.environment)
}

fn hex_type(binding: &Binding) -> Result<Type> {
    let argument = &binding.arguments[0];
    let of = &argument.of.data_type;
    let is_string = of.is_text() || of.is_binary() || of.is_temporal() || *of == DataType::Any;
    result::text(binding, if is_string { 2 * result::byte_length(argument) } else { 16 })
}

fn hex<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if let Datum::Integer(_) | Datum::Decimal(_) | Datum::Double(_) = call.arguments[0].datum {
        return Ok(ascii(call, format!("{:X}", integer(call, 0)? as u64)));
    }
    let bytes = call.arguments[0].bytes(call.environment)?;
    let has_room = call.environment.has_room(2 * bytes.len() as u128, "hex")?;
    Ok(if has_room { ascii(call, hex::encode_upper(bytes)) } else { Datum::Null })
}

fn unhex_type(binding: &Binding) -> Result<Type> {
    result::bytes(result::byte_length(&binding.arguments[0]).div_ceil(2))
}

fn unhex<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let mut digits = call.arguments[0].bytes(call.environment)?;
    if digits.len() % 2 == 1 {
        digits.to_mut().insert(0, b'0');
    }
    match hex::decode(digits) {
        Ok(bytes) => Ok(Datum::Bytes(bytes.into())),
        Err(_) => unreadable(call, "string", "unhex"),
    }
}

fn base64_length(bytes: u64) -> u64 {
    bytes.div_ceil(3) * 4 + bytes.saturating_sub(1) / BASE64_LINE as u64
}

fn to_base64_type(binding: &Binding) -> Result<Type> {
    result::text(binding, base64_length(result::byte_length(&binding.arguments[0])))
}

fn to_base64<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let bytes = call.arguments[0].bytes(call.environment)?;
    if !call.environment.has_room(base64_length(bytes.len() as u64).into(), "to_base64")? {
        return Ok(Datum::Null);
    }
    let mut text = String::new();
    for line in bytes.chunks(BASE64_LINE) {
        BASE64.encode_string(line, &mut text);
        text.push('\n');
    }
    text.pop();
    Ok(ascii(call, text))
}

fn from_base64_type(binding: &Binding) -> Result<Type> {
    result::bytes(result::byte_length(&binding.arguments[0]) * 3 / 4)
}

fn from_base64<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let mut text = call.arguments[0].bytes(call.environment)?.into_owned();
    text.retain(|byte| !matches!(byte, b' ' | b'\t'..=b'\r' | 0xA0));
    Ok(BASE64.decode(text).map_or(Datum::Null, |bytes| Datum::Bytes(bytes.into())))
}

fn quote_type(binding: &Binding) -> Result<Type> {
    let length = (2 * result::length(&binding.arguments[0]) + 2).max("NULL".len() as u64);
    let of = result::like_first(binding, length)?;
    if of.collation == Collation::BINARY { result::text(binding, length) } else { Ok(of) }
}

fn quote<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments[0].is_null() {
        return Ok(ascii(call, "NULL".into()));
    }
    let string = Characters::of(call, 0)?;
    let escape = |byte: u8| match byte {
        0 => Some(b'0'),
        0x1A => Some(b'Z'),
        b'\'' | b'\\' => Some(byte),
        _ => None,
    };
    let length = string.len() + string.iter().copied().filter_map(escape).count() + 2;
    if !call.environment.has_room(length as u128, "quote")? {
        return Ok(Datum::Null);
    }
    let mut quoted = Vec::with_capacity(length);
    quoted.push(b'\'');
    for &byte in string.iter() {
        match escape(byte) {
            Some(letter) => quoted.extend([b'\\', letter]),
            None => quoted.push(byte),
        }
    }
    quoted.push(b'\'');
    Ok(assembled(call, quoted))
}
