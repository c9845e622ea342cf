//! UUIDs, and random bytes.

use std::iter;

use super::result;
use super::string::{ascii, incorrect, integer};
use crate::sql::builtins::{Binding, Call, Function, Purity};
use crate::sql::error::{Code, Result};
use crate::sql::types::{Coercibility, Collation, DataType, Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["uuid"], 0..=0, uuid_type, uuid).with_purity(Purity::Volatile),
    Function::scalar(&["is_uuid"], 1..=1, result::truth, is_uuid),
    Function::scalar(&["uuid_to_bin"], 1..=2, |_| result::bytes(16), uuid_to_bin)
        .with_numbers(|at| at == 1)
        .taking_null(),
    Function::scalar(&["bin_to_uuid"], 1..=2, |it| result::text(it, 36), bin_to_uuid)
        .with_numbers(|at| at == 1)
        .taking_null(),
    Function::scalar(&["random_bytes"], 1..=1, |_| result::bytes(MAX_RANDOM_BYTES), random_bytes)
        .with_numbers(|_| true)
        .with_purity(Purity::Volatile),
];

const MAX_RANDOM_BYTES: u64 = 1024;
/// A UUID counts tenths of a microsecond from 15 October 1582. This many had passed by 1970.
const TICKS_AT_UNIX_EPOCH: i128 = 0x01B2_1DD2_1381_4000;
/// The offsets of the dashes in the text.
const DASHES: [usize; 4] = [8, 13, 18, 23];

fn uuid_type(_: &Binding) -> Result<Type> {
    let coercibility = Coercibility::Literal;
    Ok(Type { collation: Collation::SYSTEM, coercibility, ..Type::of(DataType::Varchar(36)) })
}

/// Makes a UUID of version 1 as MySQL does, so that `UUID_TO_BIN(x, 1)` orders it by time. The time is the
/// statement's, and a random clock sequence and node tell the UUIDs of one statement apart.
fn uuid<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let mut bytes = (call.draw)();
    let ticks = i128::from(call.environment.now_micros) * 10 + i128::from(bytes[0] % 10);
    bytes[..8].copy_from_slice(&((ticks + TICKS_AT_UNIX_EPOCH) as u64).to_be_bytes());
    restore_time_order(&mut bytes);
    // The version, the variant, and the bit which says that the node is no network card.
    bytes[6] = bytes[6] & 0x0F | 0x10;
    bytes[8] = bytes[8] & 0x3F | 0x80;
    bytes[10] |= 1;
    Ok(ascii(call, spell(bytes)))
}

/// Moves the parts of the time from the most significant first to a UUID's own order.
fn restore_time_order(bytes: &mut [u8; 16]) {
    bytes[..8].rotate_left(4);
    bytes[4..8].rotate_left(2);
}

fn spell(bytes: [u8; 16]) -> String {
    let mut text = hex::encode(bytes);
    DASHES.into_iter().for_each(|at| text.insert(at, '-'));
    text
}

fn parse(text: &[u8]) -> Option<[u8; 16]> {
    let mut digits = match text {
        [b'{', inner @ .., b'}'] if inner.len() == 36 => inner.to_vec(),
        _ if matches!(text.len(), 32 | 36) => text.to_vec(),
        _ => return None,
    };
    if digits.len() == 36 && !DASHES.into_iter().rev().all(|at| digits.remove(at) == b'-') {
        return None;
    }
    hex::FromHex::from_hex(digits).ok()
}

fn is_uuid<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(Datum::Integer(parse(&call.arguments[0].bytes(call.environment)?).is_some().into()))
}

fn swaps(call: &Call) -> Result<bool> {
    call.arguments
        .get(1)
        .filter(|it| !it.is_null())
        .map_or(Ok(false), |it| it.truth(call.environment))
}

fn uuid_to_bin<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments[0].is_null() {
        return Ok(Datum::Null);
    }
    let Some(mut bytes) = parse(&call.arguments[0].bytes(call.environment)?) else {
        return Err(incorrect(call, "string", "uuid_to_bin")?);
    };
    if swaps(call)? {
        bytes[4..8].rotate_right(2);
        bytes[..8].rotate_right(4);
    }
    Ok(Datum::Bytes(bytes.to_vec().into()))
}

fn bin_to_uuid<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments[0].is_null() {
        return Ok(Datum::Null);
    }
    let Ok(mut bytes) = <[u8; 16]>::try_from(&*call.arguments[0].bytes(call.environment)?) else {
        return Err(incorrect(call, "string", "bin_to_uuid")?);
    };
    if swaps(call)? {
        restore_time_order(&mut bytes);
    }
    Ok(ascii(call, spell(bytes)))
}

fn random_bytes<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let length = integer(call, 0)?;
    if !(1..=MAX_RANDOM_BYTES.into()).contains(&length) {
        return Err(Code::ResultOutOfRange.error("length value is out of range in 'random_bytes'"));
    }
    Ok(Datum::Bytes(iter::repeat_with(call.draw).flatten().take(length as usize).collect()))
}
