//! Functions that change a document at some paths. Each change sees what the ones before it did.

use std::{mem, slice};

use super::arguments::{Arguments, Outcome, checked, run};
use super::{returns_json, takes_pairs};
use crate::sql::builtins::functions::{Function, MANY};
use crate::sql::error::{Code, Result};
use crate::sql::types::Datum;
use crate::sql::types::json::{Json, Leg};

/// Declares a function of a document and pairs of a path and a value.
macro_rules! of_pairs {
    ($name:literal, $change:expr) => {
        Function::scalar(
            &[$name],
            3..=MANY,
            |binding| takes_pairs(binding, $name, 1),
            |call| run(call, $name, |arguments| apply(arguments, $change)),
        )
        .taking_null()
    };
}

pub(super) const ALL: &[Function] = &[
    of_pairs!("json_set", set),
    of_pairs!("json_insert", insert),
    of_pairs!("json_replace", replace),
    of_pairs!("json_array_append", array_append),
    of_pairs!("json_array_insert", array_insert),
    Function::scalar(&["json_remove"], 2..=MANY, returns_json, |call| {
        run(call, "json_remove", remove)
    })
    .taking_null(),
];

/// A change at a path of more legs than this may nest the document too deeply, so it is checked at once.
/// Otherwise a run of such changes could build a document that overflows the stack.
const DEEP_PATH: usize = 100;

fn apply(
    arguments: Arguments,
    change: fn(&mut Json, &[Leg], Json) -> Result<()>,
) -> Outcome<Datum> {
    let mut document = arguments.document(0)?.into_owned();
    for index in (1..arguments.count() - 1).step_by(2) {
        let path = arguments.single_path(index)?;
        change(&mut document, &path.legs, arguments.value(index + 1)?)?;
        if path.legs.len() > DEEP_PATH {
            document.check_nesting()?;
        }
    }
    checked(document)
}

/// Follows legs without wildcards, as `Path::find` does.
fn locate<'a>(document: &'a mut Json, legs: &[Leg], wraps: bool) -> Option<&'a mut Json> {
    legs.iter().try_fold(document, |value, leg| match (leg, value) {
        (Leg::Member(name), Json::Object(members)) => members.get_mut(name),
        (Leg::Element(index), Json::Array(elements)) => {
            index.within(elements.len()).map(|at| &mut elements[at])
        }
        (Leg::Element(index), value) if wraps => index.within(1).map(|_| value),
        _ => None,
    })
}

fn set(document: &mut Json, legs: &[Leg], value: Json) -> Result<()> {
    match locate(document, legs, true) {
        Some(old) => *old = value,
        None => add(document, legs, value),
    }
    Ok(())
}

fn insert(document: &mut Json, legs: &[Leg], value: Json) -> Result<()> {
    if locate(document, legs, true).is_none() {
        add(document, legs, value);
    }
    Ok(())
}

fn replace(document: &mut Json, legs: &[Leg], value: Json) -> Result<()> {
    if let Some(old) = locate(document, legs, true) {
        *old = value;
    }
    Ok(())
}

/// Adds a value where the path finds none, if its parent is there. An index turns that into an array.
fn add(document: &mut Json, legs: &[Leg], value: Json) {
    let Some((last, legs)) = legs.split_last() else { return };
    match (last, locate(document, legs, true)) {
        (Leg::Member(name), Some(Json::Object(members))) => _ = members.insert(name.clone(), value),
        (Leg::Element(index), Some(parent)) => {
            let mut elements = mem::take(parent).into_elements();
            elements.insert(index.nearest(elements.len()), value);
            *parent = Json::Array(elements);
        }
        _ => {}
    }
}

fn array_append(document: &mut Json, legs: &[Leg], value: Json) -> Result<()> {
    if let Some(array) = locate(document, legs, true) {
        let mut elements = mem::take(array).into_elements();
        elements.push(value);
        *array = Json::Array(elements);
    }
    Ok(())
}

fn array_insert(document: &mut Json, legs: &[Leg], value: Json) -> Result<()> {
    let Some((Leg::Element(index), legs)) = legs.split_last() else {
        return Err(
            Code::NotAnArrayCell.error("A path expression is not a path to a cell in an array.")
        );
    };
    if let Some(Json::Array(elements)) = locate(document, legs, false) {
        elements.insert(index.nearest(elements.len()), value);
    }
    Ok(())
}

fn remove(arguments: Arguments) -> Outcome<Datum> {
    let mut document = arguments.document(0)?.into_owned();
    let paths = (1..arguments.count()).map(|index| arguments.single_path(index));
    for path in paths.collect::<Outcome<Vec<_>>>()? {
        if path.legs.is_empty() {
            let message = "The path expression '$' is not allowed in this context.";
            return Err(Code::VacuousJsonPath.error(message).into());
        }
        remove_at(&mut document, &path.legs);
    }
    Ok(Datum::Json(document))
}

/// Takes the value at `legs` out of its parent. The last leg need not be the one that leaves the parent,
/// since `$.a[0]` is `$.a` if that is no array.
fn remove_at(document: &mut Json, legs: &[Leg]) -> Option<Json> {
    let mut value = &mut *document;
    let mut last_step = None;
    for (index, leg) in legs.iter().enumerate() {
        if matches!(leg, Leg::Member(_)) || matches!(value, Json::Array(_)) {
            last_step = Some(index);
        }
        value = locate(value, slice::from_ref(leg), true)?;
    }
    match (&legs[last_step?], locate(document, &legs[..last_step?], true)?) {
        (Leg::Member(name), Json::Object(members)) => members.remove(name),
        (Leg::Element(index), Json::Array(elements)) => {
            Some(elements.remove(index.within(elements.len())?))
        }
        _ => None,
    }
}
