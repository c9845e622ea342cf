//! Functions that test what a document holds.

use std::collections::BTreeSet;

use super::arguments::{Arguments, Outcome, run, truth};
use super::returns_truth;
use crate::sql::builtins::functions::{Binding, Call, Function, MANY};
use crate::sql::error::Result;
use crate::sql::types::json::Json;
use crate::sql::types::{DataType, Datum, Type};

pub(super) const ALL: &[Function] = &[
    Function::scalar(&["json_contains"], 2..=3, returns_truth, |call| {
        run(call, "json_contains", contains)
    })
    .taking_null(),
    Function::scalar(&["json_contains_path"], 3..=MANY, returns_truth, |call| {
        run(call, "json_contains_path", contains_path)
    })
    .taking_null(),
    Function::scalar(&["json_overlaps"], 2..=2, returns_truth, |call| {
        run(call, "json_overlaps", overlaps)
    })
    .taking_null(),
    Function::scalar(&["member_of"], 2..=2, returns_truth, |call| {
        run(call, "member of", member_of)
    }),
    Function::scalar(&["json_order"], 1..=1, order_type, order),
];

fn order_type(binding: &Binding) -> Result<Type> {
    Ok(Type { nullable: binding.arguments[0].of.nullable, ..Type::of(DataType::Blob("long")) })
}

/// The bytes by which SQLite compares, groups and sorts a value as JSON.
fn order<'a>(call: &'a Call<'a>) -> Result<Datum<'a>> {
    let key = match &call.arguments[0].datum {
        Datum::Json(value) => value.sort_key(),
        _ => call.arguments[0].json(call.environment)?.sort_key(),
    };
    Ok(Datum::Bytes(key.into()))
}

fn contains(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    let candidate = arguments.document(1)?;
    truth(includes(arguments.part(&document, 2, true)?, &candidate))
}

fn includes(target: &Json, candidate: &Json) -> bool {
    match (target, candidate) {
        (Json::Object(members), Json::Object(wanted)) => wanted
            .iter()
            .all(|(name, value)| members.get(name).is_some_and(|member| includes(member, value))),
        (Json::Array(elements), _) => {
            let (scalars, nested): (Vec<_>, Vec<_>) =
                elements.iter().partition(|it| it.is_scalar());
            let scalars: BTreeSet<_> = scalars.into_iter().map(Json::sort_key).collect();
            candidate.elements().iter().all(|wanted| {
                wanted.is_scalar() && scalars.contains(&wanted.sort_key())
                    || nested.iter().any(|element| includes(element, wanted))
            })
        }
        (Json::Object(_), _) => false,
        _ => candidate.is_scalar() && target == candidate,
    }
}

fn contains_path(arguments: Arguments) -> Outcome<Datum> {
    let document = arguments.document(0)?;
    let needs_all = arguments.is_all(1)?;
    for index in 2..arguments.count() {
        let is_found = !arguments.path(index)?.find(&document, true).is_empty();
        if is_found != needs_all {
            return truth(is_found);
        }
    }
    truth(needs_all)
}

fn overlaps(arguments: Arguments) -> Outcome<Datum> {
    let left = arguments.document(0)?;
    let right = arguments.document(1)?;
    truth(match (&*left, &*right) {
        (Json::Object(left), Json::Object(right)) => {
            left.iter().any(|(name, value)| right.get(name) == Some(value))
        }
        _ => {
            let keys: BTreeSet<_> = left.elements().iter().map(Json::sort_key).collect();
            right.elements().iter().any(|element| keys.contains(&element.sort_key()))
        }
    })
}

fn member_of(arguments: Arguments) -> Outcome<Datum> {
    let key = arguments.value(0)?.sort_key();
    truth(arguments.document(1)?.elements().iter().any(|element| element.sort_key() == key))
}
