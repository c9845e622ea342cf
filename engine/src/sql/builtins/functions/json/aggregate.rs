//! `JSON_ARRAYAGG` and `JSON_OBJECTAGG`. Over no rows, both are NULL.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use super::arguments::{checked, member_name};
use super::returns_json;
use crate::sql::builtins::functions::{Accumulator, Call, Function};
use crate::sql::error::Result;
use crate::sql::types::json::{Json, Key};
use crate::sql::types::{Datum, Environment, Type};

pub(super) const ALL: &[Function] = &[
    Function::aggregate(&["json_arrayagg"], 1..=1, returns_json, || Box::<Elements>::default())
        .taking_null(),
    Function::aggregate(&["json_objectagg"], 2..=2, returns_json, || Box::<Members>::default())
        .taking_null(),
];

#[derive(Default)]
struct Elements(VecDeque<Json>);

impl Accumulator for Elements {
    fn add(&mut self, call: &Call) -> Result<()> {
        self.0.push_back(call.arguments[0].json(call.environment)?);
        Ok(())
    }

    fn remove(&mut self, _: &Call) -> Result<()> {
        self.0.pop_front();
        Ok(())
    }

    fn result(&self, _: &Type, environment: &Environment) -> Result<Datum<'static>> {
        if self.0.is_empty() {
            return Ok(Datum::Null);
        }
        checked(Json::Array(self.0.iter().cloned().collect()))
            .or_else(|stop| stop.result("json_arrayagg", environment))
    }
}

#[derive(Default)]
struct Members(BTreeMap<Key, Member>);

#[derive(Default)]
struct Member {
    /// The value of the last row that has the name.
    value: Json,
    rows: u64,
}

impl Accumulator for Members {
    fn add(&mut self, call: &Call) -> Result<()> {
        let name = member_name(&call.arguments[0], call.environment)?;
        let value = call.arguments[1].json(call.environment)?;
        let member = self.0.entry(name).or_default();
        *member = Member { value, rows: member.rows + 1 };
        Ok(())
    }

    fn remove(&mut self, call: &Call) -> Result<()> {
        let name = member_name(&call.arguments[0], call.environment)?;
        if let Entry::Occupied(mut member) = self.0.entry(name) {
            member.get_mut().rows -= 1;
            if member.get().rows == 0 {
                member.remove();
            }
        }
        Ok(())
    }

    fn result(&self, _: &Type, environment: &Environment) -> Result<Datum<'static>> {
        if self.0.is_empty() {
            return Ok(Datum::Null);
        }
        let members = self.0.iter().map(|(name, member)| (name.clone(), member.value.clone()));
        checked(Json::Object(members.collect()))
            .or_else(|stop| stop.result("json_objectagg", environment))
    }
}
