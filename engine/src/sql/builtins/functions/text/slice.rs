//! Functions that take a part of a string.

use memchr::memmem;

use super::result;
use super::string::{Characters, integer, integer_or};
use crate::sql::builtins::{Binding, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::{Datum, Type};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::scalar(&["left"], 2..=2, |it| counted(it, 1), left).with_numbers(|at| at == 1),
    Function::scalar(&["right"], 2..=2, |it| counted(it, 1), right).with_numbers(|at| at == 1),
    Function::scalar(&["substring", "substr", "mid"], 2..=3, |it| counted(it, 2), substring)
        .with_numbers(|at| at > 0),
    Function::scalar(&["substring_index"], 3..=3, result::part, substring_index)
        .with_numbers(|at| at == 2),
    Function::scalar(&["trim"], 1..=2, result::part, |it| trim(it, Ends::Both)),
    Function::scalar(&["ltrim"], 1..=1, result::part, |it| trim(it, Ends::Leading)),
    Function::scalar(&["rtrim"], 1..=1, result::part, |it| trim(it, Ends::Trailing)),
    Function::scalar(&["trim_leading"], 1..=2, result::part, |it| trim(it, Ends::Leading)),
    Function::scalar(&["trim_trailing"], 1..=2, result::part, |it| trim(it, Ends::Trailing)),
];

/// The type of a part whose length is the argument at `index`.
fn counted(binding: &Binding, index: usize) -> Result<Type> {
    let count = binding.arguments.get(index).map_or(u64::MAX, result::count);
    result::like_first(binding, result::length(&binding.arguments[0]).min(count))
}

fn left<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let end = string.offset(integer(call, 1)?);
    Ok(string.into_part(0..end))
}

fn right<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let range = string.offset(string.count() as i128 - integer(call, 1)?)..string.len();
    Ok(string.into_part(range))
}

fn substring<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let skipped = match integer(call, 1)? {
        position @ 1.. => position - 1,
        position => string.count() as i128 + position,
    };
    let length = integer_or(call, 2, u64::MAX.into())?;
    if skipped < 0 || length <= 0 {
        return Ok(string.into_part(0..0));
    }
    let range = string.offset(skipped)..string.offset(skipped + length);
    Ok(string.into_part(range))
}

fn substring_index<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let delimiter = Characters::of(call, 1)?;
    let count = integer(call, 2)?;
    if count == 0 || delimiter.is_empty() {
        return Ok(string.into_part(0..0));
    }
    let skipped = usize::try_from(count.abs() - 1).unwrap_or(usize::MAX);
    let mut found = memmem::find_iter(&string, &*delimiter);
    let range = if count > 0 {
        0..found.nth(skipped).unwrap_or(string.len())
    } else {
        // Where delimiters overlap it matters from which end they are found. MySQL starts from the right
        // only if each character is one byte.
        let at = if call.result.collation.max_char_bytes() == 1 {
            memmem::rfind_iter(&string, &*delimiter).nth(skipped)
        } else {
            let total = memmem::find_iter(&string, &*delimiter).count();
            total.checked_sub(skipped.saturating_add(1)).and_then(|index| found.nth(index))
        };
        at.map_or(0, |at| at + delimiter.len())..string.len()
    };
    Ok(string.into_part(range))
}

#[derive(PartialEq)]
enum Ends {
    Leading,
    Trailing,
    Both,
}

fn trim<'a>(call: &'a Call<'a>, ends: Ends) -> Result<Datum<'a>> {
    let string = Characters::of(call, 0)?;
    let given = (call.arguments.len() > 1).then(|| Characters::of(call, 1)).transpose()?;
    let unwanted = given.as_deref().unwrap_or(b" ");
    let mut kept = 0..string.len();
    if !unwanted.is_empty() {
        while ends != Ends::Trailing && string[kept.clone()].starts_with(unwanted) {
            kept.start += unwanted.len();
        }
        while ends != Ends::Leading && string[kept.clone()].ends_with(unwanted) {
            kept.end -= unwanted.len();
        }
    }
    Ok(string.into_part(kept))
}
