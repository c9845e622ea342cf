//! Functions that put a string together of others.

use memchr::memmem;

use super::result;
use super::string::{Characters, ascii, assembled, integer, integer_or};
use crate::sql::builtins::functions::MANY;
use crate::sql::builtins::{Argument, Binding, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["concat"], 1..=MANY, concat_type, concat),
    Function::scalar(&["concat_ws"], 2..=MANY, concat_ws_type, concat_ws).taking_null(),
    Function::scalar(&["elt"], 2..=MANY, elt_type, elt).with_numbers(|at| at == 0).taking_null(),
    Function::scalar(&["make_set"], 2..=MANY, make_set_type, make_set)
        .with_numbers(|at| at == 0)
        .taking_null(),
    Function::scalar(&["export_set"], 3..=5, export_set_type, export_set)
        .with_numbers(|at| matches!(at, 0 | 4)),
    Function::scalar(&["insert"], 4..=4, insert_type, insert)
        .with_numbers(|at| matches!(at, 1 | 2)),
    Function::scalar(&["replace"], 3..=3, replace_type, replace),
    Function::scalar(&["repeat"], 2..=2, repeat_type, repeat).with_numbers(|at| at == 1),
    Function::scalar(&["space"], 1..=1, space_type, space).with_numbers(|_| true),
    Function::scalar(&["lpad"], 3..=3, pad_type, |it| pad(it, Side::Left))
        .with_numbers(|at| at == 1),
    Function::scalar(&["rpad"], 3..=3, pad_type, |it| pad(it, Side::Right))
        .with_numbers(|at| at == 1),
];

/// The parts with a separator between them, or NULL if that is too long.
fn join(call: &Call, parts: &[&[u8]], separator: &[u8], function: &str) -> Result<Datum<'static>> {
    let separators = parts.len().saturating_sub(1) as u128 * separator.len() as u128;
    let length = parts.iter().map(|it| it.len() as u128).sum::<u128>() + separators;
    let has_room = call.environment.has_room(length, function)?;
    Ok(if has_room { assembled(call, parts.join(separator)) } else { Datum::Null })
}

/// Joins the chosen arguments that are not NULL.
fn join_arguments(
    call: &Call,
    is_chosen: &dyn Fn(usize) -> bool,
    separator: &[u8],
    function: &str,
) -> Result<Datum<'static>> {
    let chosen =
        (0..call.arguments.len()).filter(|at| is_chosen(*at) && !call.arguments[*at].is_null());
    let parts = chosen.map(|at| Characters::of(call, at)).collect::<Result<Vec<_>>>()?;
    join(call, &parts.iter().map(|it| &**it).collect::<Vec<_>>(), separator, function)
}

fn sum(arguments: &[Argument], measure: fn(&Argument) -> u64) -> u64 {
    arguments.iter().map(measure).sum()
}

fn concat_type(binding: &Binding) -> Result<Type> {
    result::merged(binding, binding.arguments, "concat", &|measure| sum(binding.arguments, measure))
}

fn concat<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    join_arguments(call, &|_| true, b"", "concat")
}

fn concat_ws_type(binding: &Binding) -> Result<Type> {
    let parts = &binding.arguments[1..];
    result::merged(binding, binding.arguments, "concat_ws", &|measure| {
        sum(parts, measure) + measure(&binding.arguments[0]) * (parts.len() as u64 - 1)
    })
}

fn concat_ws<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments[0].is_null() {
        return Ok(Datum::Null);
    }
    join_arguments(call, &|at| at > 0, &Characters::of(call, 0)?, "concat_ws")
}

fn elt_type(binding: &Binding) -> Result<Type> {
    let choices = &binding.arguments[1..];
    result::merged(binding, choices, "elt", &|measure| {
        choices.iter().map(measure).max().unwrap_or(0)
    })
}

fn elt<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let index = usize::try_from(integer(call, 0)?).unwrap_or(0);
    match call.arguments.get(index) {
        Some(choice) if index > 0 && !choice.is_null() => {
            Ok(Characters::of(call, index)?.into_datum())
        }
        _ => Ok(Datum::Null),
    }
}

fn make_set_type(binding: &Binding) -> Result<Type> {
    let members = &binding.arguments[1..];
    let commas = members.len() as u64 - 1;
    result::merged(binding, members, "make_set", &|measure| sum(members, measure) + commas)
}

fn make_set<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    if call.arguments[0].is_null() {
        return Ok(Datum::Null);
    }
    let bits = integer(call, 0)?;
    join_arguments(
        call,
        &|at| (1..=64).contains(&at) && bits >> (at - 1) & 1 == 1,
        b",",
        "make_set",
    )
}

fn export_set_type(binding: &Binding) -> Result<Type> {
    let strings = &binding.arguments[1..binding.arguments.len().min(4)];
    result::merged(binding, strings, "export_set", &|measure| {
        64 * measure(&strings[0]).max(measure(&strings[1])) + 63 * strings.get(2).map_or(1, measure)
    })
}

fn export_set<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let bits = integer(call, 0)?;
    let on = Characters::of(call, 1)?;
    let off = Characters::of(call, 2)?;
    let separator = (call.arguments.len() > 3).then(|| Characters::of(call, 3)).transpose()?;
    let count = (integer_or(call, 4, 64)? as u64).min(64);
    let parts: Vec<_> =
        (0..count).map(|at| if bits >> at & 1 == 1 { &*on } else { &*off }).collect();
    join(call, &parts, separator.as_deref().unwrap_or(b","), "export_set")
}

fn insert_type(binding: &Binding) -> Result<Type> {
    let arguments = binding.arguments;
    result::merged(binding, &arguments[..1], "insert", &|it| it(&arguments[0]) + it(&arguments[3]))
}

fn insert<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let inserted = Characters::of(call, 3)?;
    let position = integer(call, 1)?;
    let length = integer(call, 2)?;
    // MySQL checks the position against the length in bytes, so it can append to 'é' but not to 'e'.
    let count = string.count();
    let has_wide = call.result.collation.max_char_bytes() > 1 && count < string.len();
    if position < 1 || position > count as i128 + i128::from(has_wide) {
        return Ok(string.into_datum());
    }
    let start = string.offset(position - 1);
    let end = if length < 0 { string.len() } else { string.offset(position - 1 + length) };
    join(call, &[&string[..start], &inserted, &string[end..]], b"", "insert")
}

fn replace_type(binding: &Binding) -> Result<Type> {
    let arguments = binding.arguments;
    result::merged(binding, &arguments[..1], "replace", &|measure| {
        measure(&arguments[0]).saturating_mul(measure(&arguments[2]).max(1))
    })
}

fn replace<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let old = Characters::of(call, 1)?;
    let new = Characters::of(call, 2)?;
    let finder = memmem::Finder::new(&*old);
    let count = if old.is_empty() { 0 } else { finder.find_iter(&string).count() };
    if count == 0 {
        return Ok(string.into_datum());
    }
    let length = (string.len() - count * old.len()) as u128 + count as u128 * new.len() as u128;
    if !call.environment.has_room(length, "replace")? {
        return Ok(Datum::Null);
    }
    let mut replaced = Vec::with_capacity(length as usize);
    let mut copied = 0;
    for at in finder.find_iter(&string) {
        replaced.extend_from_slice(&string[copied..at]);
        replaced.extend_from_slice(&new);
        copied = at + old.len();
    }
    replaced.extend_from_slice(&string[copied..]);
    Ok(assembled(call, replaced))
}

fn repeat_type(binding: &Binding) -> Result<Type> {
    let arguments = binding.arguments;
    result::like_first(binding, result::length(&arguments[0]) * result::count(&arguments[1]))
}

/// Reads an argument as a number of repetitions. Any that was cut down is still too many.
fn repetitions(call: &Call, index: usize) -> Result<usize> {
    Ok(integer(call, index)?.clamp(0, i32::MAX.into()) as usize)
}

fn repeat<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let count = repetitions(call, 1)?;
    let has_room = call.environment.has_room(string.len() as u128 * count as u128, "repeat")?;
    Ok(if has_room { assembled(call, string.repeat(count)) } else { Datum::Null })
}

fn space_type(binding: &Binding) -> Result<Type> {
    result::text(binding, result::count(&binding.arguments[0]))
}

fn space<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let count = repetitions(call, 0)?;
    let has_room = call.environment.has_room(count as u128, "space")?;
    Ok(if has_room { ascii(call, " ".repeat(count)) } else { Datum::Null })
}

fn pad_type(binding: &Binding) -> Result<Type> {
    result::like_first(binding, result::count(&binding.arguments[1]))
}

#[derive(Clone, Copy)]
enum Side {
    Left,
    Right,
}

fn pad<'a>(call: &'a Call<'a>, side: Side) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let length = integer(call, 1)?;
    let filler = Characters::of(call, 2)?;
    let missing = length - string.count() as i128;
    if length < 0 {
        return Ok(Datum::Null);
    }
    if missing <= 0 {
        let end = string.offset(length);
        return Ok(string.into_part(0..end));
    }
    let function = match side {
        Side::Left => "lpad",
        Side::Right => "rpad",
    };
    let widest = length as u128 * u128::from(call.result.collation.max_char_bytes());
    if !call.environment.has_room(widest, function)? {
        return Ok(Datum::Null);
    }
    if filler.is_empty() {
        return Ok(string.into_part(0..0));
    }
    let period = filler.count() as i128;
    let whole = filler.repeat((missing / period) as usize);
    let rest = &filler[..filler.offset(missing % period)];
    Ok(match side {
        Side::Left => assembled(call, [&whole, rest, &string].concat()),
        Side::Right => assembled(call, [&string, &*whole, rest].concat()),
    })
}
