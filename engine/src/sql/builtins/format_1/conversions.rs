//! The functions by which translated statements put a value into a column's form, or take it out.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::Context;

use super::{PURE, argument};
use crate::sql::error::Result;
use crate::sql::syntax::parse_data_type;
use crate::sql::types::{KeyRule, Target, Value};

/// The size of the cache, which is more than the number of columns that a table can have.
const TARGETS_KEPT_MAX: usize = 4096;

/// Caches the [`Target`] that a call's arguments after the first describe. SQLite could cache it for each
/// call in a statement, but it keeps such data in a list, which makes an `INSERT` of many rows quadratic.
#[derive(Default)]
struct TargetCache {
    by_arguments: HashMap<Vec<u8>, Arc<Target>>,
    arguments: Vec<u8>,
}

impl TargetCache {
    fn of(&mut self, call: &Context) -> Result<Arc<Target>> {
        self.arguments.clear();
        for index in 1..call.len() {
            match argument(call, index) {
                Value::Integer(number) => self.arguments.extend(number.to_le_bytes()),
                other => self.arguments.extend(other.text().unwrap_or_default().as_bytes()),
            }
            // This byte separates the arguments, since it never occurs in UTF-8.
            self.arguments.push(0xff);
        }
        if let Some(target) = self.by_arguments.get(&self.arguments) {
            return Ok(target.clone());
        }
        let text = |index| (index < call.len()).then(|| argument(call, index).excerpt());
        let key_rule = match text(3).as_deref() {
            None => KeyRule::None,
            Some("1") => KeyRule::ZeroGenerates,
            Some(_) => KeyRule::Required,
        };
        let data_type = parse_data_type(&argument(call, 1).text().unwrap_or_default())?;
        let target = Arc::new(Target { column: text(2).unwrap_or_default(), data_type, key_rule });
        if self.by_arguments.len() == TARGETS_KEPT_MAX {
            self.by_arguments.clear();
        }
        self.by_arguments.insert(self.arguments.clone(), target.clone());
        Ok(target)
    }
}

pub(super) fn register(connection: &Connection) -> rusqlite::Result<()> {
    type Conversion = fn(&Target, Value) -> Result<Value<'static>>;
    let store: Conversion = |target, value| Ok(target.store(value)?.into_owned());
    let text: Conversion =
        |target, value| Ok(target.data_type.shown(value).text().map(|it| it.into_owned()).into());
    let comparable: Conversion =
        |target, value| Ok(target.data_type.comparable(value).into_owned());
    for (name, count, convert) in [
        ("understudy_store", 3, store),
        ("understudy_store", 4, store),
        ("understudy_text", 2, text),
        ("understudy_comparable", 2, comparable),
    ] {
        let targets = RefCell::new(TargetCache::default());
        connection.create_scalar_function(name, count, PURE, move |call| {
            let target = targets.borrow_mut().of(call)?;
            Ok(convert(&target, argument(call, 0))?)
        })?;
    }
    Ok(())
}
