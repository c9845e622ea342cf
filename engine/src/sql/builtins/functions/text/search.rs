//! Functions that compare strings under a collation.

use super::result;
use super::string::{comparable, integer_or, own_collation, shared_collation};
use crate::sql::builtins::functions::MANY;
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{Coercibility, Collation, DataType, Datum, Operand, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["locate", "position"], 2..=3, result::integer, |it| locate(it, 1, 0))
        .with_numbers(|at| at == 2),
    Function::scalar(&["instr"], 2..=2, result::integer, |it| locate(it, 0, 1)),
    Function::scalar(&["strcmp"], 2..=2, |it| comparing(it, "strcmp"), strcmp),
    Function::scalar(&["find_in_set"], 2..=2, |it| comparing(it, "find_in_set"), find_in_set),
    Function::scalar(&["field"], 2..=MANY, field_type, field).taking_null(),
    Function::scalar(&["sort_key"], 1..=1, sort_key_type, sort_key),
    Function::scalar(&["member_number"], 1..=1, member_number_type, member_number),
];

fn comparing(binding: &Binding, operation: &str) -> Result<Type> {
    result::comparable(binding.arguments, operation)?;
    result::integer(binding)
}

/// Searches under the haystack's collation. MySQL tries only those parts that have as many bytes as the
/// needle, so it finds `É` in `café` but not `e`.
fn locate<'a>(call: &'a Call<'a>, haystack: usize, needle: usize) -> Result<Datum<'a>> {
    let collation = own_collation(call, haystack);
    let haystack = comparable(call, haystack, collation)?;
    let needle = comparable(call, needle, collation)?;
    let skipped = usize::try_from(integer_or(call, 2, 1)? - 1).unwrap_or(usize::MAX);
    let is_wide = collation.max_char_bytes() > 1;
    let mut starts = boundaries(&haystack).skip(skipped).peekable();
    let Some(&start) = starts.peek() else { return Ok(Datum::Integer(0)) };
    let rest = &haystack[start..];
    let found = if needle.is_empty() {
        // Here MySQL answers in bytes.
        Some(if is_wide { start - skipped } else { 0 })
    } else if collation.is_exact() {
        rest.find(&*needle).map(|at| rest[..at].chars().count())
    } else if haystack.is_ascii() && needle.is_ascii() && is_plain(rest, &needle, collation) {
        rest.to_ascii_lowercase().find(&needle.to_ascii_lowercase())
    } else if is_wide {
        // The collations of UCA 9.0.0, which do not pad, pass over a character that the part cuts in two.
        let part = |at: usize| match at + needle.len() {
            end if collation.pads() || end > haystack.len() => haystack.get(at..end),
            end => haystack.get(at..haystack.floor_char_boundary(end)),
        };
        starts.position(|at| part(at).is_some_and(|it| collation.is_same_text(it, &needle)))
    } else {
        let ends = boundaries(rest).skip(needle.chars().count());
        boundaries(rest)
            .zip(ends)
            .position(|(at, end)| collation.is_same_text(&rest[at..end], &needle))
    };
    Ok(Datum::Integer(found.map_or(0, |it| (skipped + it + 1) as i128)))
}

/// Whether ASCII texts match just when they do in lower case. Some collations ignore control characters.
fn is_plain(haystack: &str, needle: &str, collation: Collation) -> bool {
    let is_ignorable = |byte: u8| byte.is_ascii_control() && !matches!(byte, b'\t'..=b'\r');
    collation.ignores_case() && !needle.bytes().chain(haystack.bytes()).any(is_ignorable)
}

fn boundaries(text: &str) -> impl Iterator<Item = usize> {
    text.char_indices().map(|(at, _)| at).chain([text.len()])
}

fn strcmp<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let collation = shared_collation(call, "strcmp")?;
    let order =
        collation.compare(&comparable(call, 0, collation)?, &comparable(call, 1, collation)?);
    Ok(Datum::Integer(order as i128))
}

fn find_in_set<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let collation = shared_collation(call, "find_in_set")?;
    let wanted = comparable(call, 0, collation)?;
    let list = comparable(call, 1, collation)?;
    // MySQL does not search a list with fewer bytes than the item, so it misses 'é' in 'e'.
    let is_short = collation.max_char_bytes() > 1 && list.len() < wanted.len();
    let mut items = list.split(',').filter(|_| !list.is_empty() && !is_short).enumerate();
    let found = items.find(|(_, item)| collation.is_same_text(item, &wanted));
    let is_constant = call.arguments[0].of.coercibility >= Coercibility::Literal;
    let position = found.map(|(at, item)| match &call.arguments[1].of.data_type {
        // For a constant in a `SET` column, MySQL counts the members of the type and not of the value.
        DataType::Set(members) if is_constant => {
            members.iter().position(|it| it == item).unwrap_or(at)
        }
        _ => at,
    });
    Ok(Datum::Integer(position.map_or(0, |it| it as i128 + 1)))
}

fn is_exact_number(of: &Type) -> bool {
    of.data_type.integer_range().is_some() || matches!(of.data_type, DataType::Decimal { .. })
}

fn is_string(of: &Type) -> bool {
    let of = &of.data_type;
    of.is_text() || of.is_binary() || of.is_temporal() || *of == DataType::Null
}

fn field_type(_: &Binding) -> Result<Type> {
    Ok(Type { nullable: false, ..Type::of(DataType::BIGINT) })
}

fn field<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let arguments = call.arguments;
    let environment = call.environment;
    let find = |is_equal: &dyn Fn(usize, &Operand) -> Result<bool>| {
        for (index, candidate) in arguments.iter().enumerate().skip(1) {
            if !candidate.is_null() && is_equal(index, candidate)? {
                return Ok(Datum::Integer(index as i128));
            }
        }
        Ok(Datum::Integer(0))
    };
    if arguments[0].is_null() {
        Ok(Datum::Integer(0))
    } else if arguments.iter().all(|it| is_string(it.of)) {
        let collation = own_collation(call, 0);
        let wanted = comparable(call, 0, collation)?;
        find(&|index, _| {
            Ok(collation.compare(&wanted, &comparable(call, index, collation)?).is_eq())
        })
    } else if arguments.iter().all(|it| is_exact_number(it.of)) {
        let wanted = arguments[0].decimal(environment)?;
        find(&|_, candidate| match (&arguments[0].datum, &candidate.datum) {
            (Datum::Integer(wanted), Datum::Integer(candidate)) => Ok(wanted == candidate),
            _ => Ok(candidate.decimal(environment)?.compare(&wanted).is_eq()),
        })
    } else {
        let wanted = arguments[0].double(environment)?;
        find(&|_, candidate| Ok(candidate.double(environment)? == wanted))
    }
}

fn sort_key_type(binding: &Binding) -> Result<Type> {
    let is_dynamic = binding.arguments[0].of.data_type == DataType::Any;
    result::total(binding, if is_dynamic { DataType::Any } else { DataType::Blob("long") })
}

/// Bytes that compare as a string does under its collation. A dynamic value that is a number stays one.
fn sort_key<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let operand = &call.arguments[0];
    Ok(match &operand.datum {
        Datum::Text(text) => Datum::Bytes(operand.of.collation.sort_key(text).into()),
        number @ (Datum::Integer(_) | Datum::Double(_))
            if call.result.data_type == DataType::Any =>
        {
            number.clone()
        }
        _ => Datum::Bytes(operand.bytes(call.environment)?),
    })
}

fn member_number_type(binding: &Binding) -> Result<Type> {
    result::total(binding, DataType::UNSIGNED)
}

/// The number by which a value of an `ENUM` or a `SET` is ordered.
fn member_number<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    Ok(Datum::Integer((call.arguments[0].integer(call.environment)? as u64).into()))
}
