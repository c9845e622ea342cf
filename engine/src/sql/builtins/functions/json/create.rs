//! Functions that make a document out of values or out of other documents, and that quote and unquote.

use std::borrow::Cow;
use std::collections::btree_map::Entry;
use std::mem;

use super::arguments::{Arguments, Outcome, Size, Stop, checked, member_name, run};
use super::{returns_json, takes_pairs, text_type};
use crate::sql::builtins::functions::{Binding, Function, MANY};
use crate::sql::error::{Code, Result};
use crate::sql::types::json::{Json, Object, Quoted};
use crate::sql::types::{DataType, Datum, Type};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["json_array"], 0..=MANY, returns_json, |call| {
        run(call, "json_array", array)
    })
    .taking_null(),
    Function::scalar(
        &["json_object"],
        0..=MANY,
        |binding| takes_pairs(binding, "json_object", 0),
        |call| run(call, "json_object", object),
    )
    .taking_null(),
    Function::scalar(&["json_merge_preserve", "json_merge"], 2..=MANY, returns_json, |call| {
        run(call, "json_merge_preserve", merge_preserve)
    })
    .taking_null(),
    Function::scalar(&["json_merge_patch"], 2..=MANY, returns_json, |call| {
        run(call, "json_merge_patch", merge_patch)
    })
    .taking_null(),
    Function::scalar(&["json_quote"], 1..=1, quote_type, |call| run(call, "json_quote", quote)),
    Function::scalar(&["json_unquote"], 1..=1, unquote_type, |call| {
        run(call, "json_unquote", unquote)
    }),
];

fn array(arguments: Arguments) -> Outcome<Datum> {
    let elements = (0..arguments.count()).map(|index| arguments.value(index));
    checked(Json::Array(elements.collect::<Result<_>>()?))
}

fn object(arguments: Arguments) -> Outcome<Datum> {
    let call = arguments.call;
    let mut members = Object::new();
    for [name, value] in call.arguments.as_chunks().0 {
        members.insert(member_name(name, call.environment)?, value.json(call.environment)?);
    }
    checked(Json::Object(members))
}

fn merge_preserve(arguments: Arguments) -> Outcome<Datum> {
    let mut merged = arguments.document(0)?.into_owned();
    for index in 1..arguments.count() {
        preserve(&mut merged, arguments.document(index)?.into_owned());
    }
    checked(merged)
}

fn preserve(target: &mut Json, other: Json) {
    match (target, other) {
        (Json::Object(members), Json::Object(others)) => {
            for (name, value) in others {
                match members.entry(name) {
                    Entry::Occupied(member) => preserve(member.into_mut(), value),
                    Entry::Vacant(place) => _ = place.insert(value),
                }
            }
        }
        (target, other) => {
            let mut elements = mem::take(target).into_elements();
            elements.extend(other.into_elements());
            *target = Json::Array(elements);
        }
    }
}

/// A NULL makes the result unknown, until a later patch that is no object replaces all of it.
fn merge_patch(arguments: Arguments) -> Outcome<Datum> {
    let mut merged = None;
    for (index, operand) in arguments.call.arguments.iter().enumerate() {
        if operand.is_null() {
            merged = None;
            continue;
        }
        let document = arguments.document(index)?.into_owned();
        if index == 0 || !matches!(document, Json::Object(_)) {
            merged = Some(document);
        } else if let Some(target) = &mut merged {
            patch(target, document);
        }
    }
    checked(merged.ok_or(Stop::Null)?)
}

/// Applies a patch as RFC 7396 says.
fn patch(target: &mut Json, changes: Json) {
    let Json::Object(changes) = changes else { return *target = changes };
    let mut members = match mem::take(target) {
        Json::Object(members) => members,
        _ => Object::new(),
    };
    for (name, change) in changes {
        match change {
            Json::Null => _ = members.remove(&name),
            change => patch(members.entry(name).or_default(), change),
        }
    }
    *target = Json::Object(members);
}

/// The most characters that the first argument has, if it is short text.
fn declared_length(binding: &Binding) -> Option<u32> {
    match binding.arguments[0].of.data_type {
        DataType::Char(length) | DataType::Varchar(length) => Some(length),
        _ => None,
    }
}

/// An escape takes up to six characters.
fn quote_type(binding: &Binding) -> Result<Type> {
    const MAX_VARCHAR: u32 = 16383;
    let length = declared_length(binding).map(|it| it.saturating_mul(6).saturating_add(2));
    let length = length.filter(|it| *it <= MAX_VARCHAR);
    Ok(text_type(length.map_or(DataType::Text("long"), DataType::Varchar)))
}

fn unquote_type(binding: &Binding) -> Result<Type> {
    Ok(text_type(declared_length(binding).map_or(DataType::Text("long"), DataType::Varchar)))
}

fn string(arguments: Arguments<'_>) -> Outcome<Cow<'_, str>> {
    let operand = arguments.operand(0)?;
    if !matches!(operand.datum, Datum::Text(_) | Datum::Bytes(_)) {
        let message = format!("Incorrect type for argument 1 in function {}.", arguments.function);
        return Err(Code::WrongArgumentType.error(message).into());
    }
    arguments.text(0)
}

fn quote(arguments: Arguments) -> Outcome<Datum> {
    let text = string(arguments)?;
    Size::default().add_text(format_args!("{}", Quoted(&text)))?;
    Ok(Datum::Text(Quoted(&text).to_string().into()))
}

fn unquote(arguments: Arguments) -> Outcome<Datum> {
    if let Datum::Json(value) = &arguments.operand(0)?.datum {
        return Ok(Datum::Text(value.unquoted().into()));
    }
    let text = string(arguments)?;
    if text.len() < 2 || !text.starts_with('"') || !text.ends_with('"') {
        return Ok(Datum::Text(text));
    }
    let value = Json::parse_input(&text).map_err(|it| it.in_argument(arguments.function, 1))?;
    Ok(Datum::Text(value.unquoted().into()))
}
