//! The counts and requests that a running statement passes to its session, through SQL functions that are
//! called for their side effects.
//!
//! The tally is thread-local. A statement runs from start to end on one thread without waiting, and the
//! session installs the tally before the statement and takes it back afterwards. So nothing is ever carried
//! from one statement to another.

use std::cell::RefCell;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use super::format_1::bad_argument;
use super::{VOLATILE, argument};
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;
use crate::store::read_unless_over_limit;

#[derive(Default)]
pub(in crate::sql) struct Tally {
    /// The time that `SLEEP` asked for. The session sleeps after the statement, where that blocks no thread.
    pub sleep_seconds: f64,
    /// The rows that `SET` was applied to. `changed_rows` counts those whose values it changed.
    pub assigned_rows: u64,
    pub changed_rows: u64,
    assigned_columns: i64,
    row_differs: bool,
    /// From `LAST_INSERT_ID(x)`.
    pub chosen_insert_id: Option<i64>,
    pub keys: KeySequence,
    /// The session has set `fire_triggers` to 0.
    pub silences_triggers: bool,
    /// The table that the statement names, if it checks foreign keys and so may change others by cascading.
    pub cascades_from: Option<String>,
}

/// SQLite's name for the function that tells a trigger whether the session lets it fire.
pub(in crate::sql) const FIRES_FUNCTION: &str = "mysql1_fires";
/// SQLite's name for the function that tells whether the statement may be cascading to a table.
pub(in crate::sql) const CASCADES_FUNCTION: &str = "mysql1_cascades";

/// SQLite's name for the function that gives a row its key. It passes on a key that is not NULL.
pub(in crate::sql) const KEY_FUNCTION: &str = "mysql1_key";

/// The keys of the rows that one `INSERT` makes.
#[derive(Clone, Copy, Default)]
pub(in crate::sql) struct KeySequence {
    /// The highest key so far.
    pub highest: i64,
    /// `auto_increment_increment` and `auto_increment_offset`.
    pub increment: i64,
    pub offset: i64,
    /// The greatest value of the column's type.
    pub greatest: i64,
    pub first_generated: Option<i64>,
    pub last_generated: i64,
    /// The key of the last row, whether it was generated or given.
    pub last: i64,
}

impl KeySequence {
    fn generate(&mut self) -> Result<i64> {
        let increment = i128::from(self.increment.max(1));
        let offset = i128::from(self.offset).min(increment);
        let next =
            ((i128::from(self.highest) - offset).div_euclid(increment) + 1) * increment + offset;
        let key =
            i64::try_from(next).ok().filter(|key| *key <= self.greatest).ok_or_else(|| {
                Code::DuplicateEntry.error(format!(
                    "Duplicate entry '{}' for key 'PRIMARY': the column has no higher value",
                    self.greatest
                ))
            })?;
        self.first_generated.get_or_insert(key);
        self.last_generated = key;
        self.see(key);
        Ok(key)
    }

    fn see(&mut self, key: i64) {
        self.highest = self.highest.max(key);
        self.last = key;
    }
}

thread_local! {
    static TALLY: RefCell<Tally> = RefCell::default();
}

impl Tally {
    /// Runs `statement`, and collects in `self` what its functions report.
    pub fn during<T>(&mut self, statement: impl FnOnce() -> T) -> T {
        TALLY.set(std::mem::take(self));
        let output = statement();
        *self = TALLY.take();
        output
    }
}

fn update<T>(change: impl FnOnce(&mut Tally) -> T) -> T {
    TALLY.with_borrow_mut(change)
}

pub(super) fn register(connection: &Connection) -> rusqlite::Result<()> {
    // Functions with this flag cannot be called from a trigger, where they would miscount the rows of the
    // client's own statement.
    let direct = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DIRECTONLY;
    connection.create_scalar_function("sleep", 1, VOLATILE, |call| {
        let given = argument(call, 0);
        let seconds = given.real().filter(|seconds| *seconds >= 0.0);
        let seconds = seconds.ok_or_else(|| bad_argument(&given, "a number of seconds"))?;
        update(|tally| tally.sleep_seconds += seconds);
        Ok(0)
    })?;
    connection.create_scalar_function("last_insert_id", 1, direct, |call| {
        let id = argument(call, 0).whole().and_then(|id| i64::try_from(id).ok());
        update(|tally| tally.chosen_insert_id = Some(id.unwrap_or(0)));
        Ok(call.get_arg(0))
    })?;
    connection.create_scalar_function(KEY_FUNCTION, 1, direct, |call| {
        Ok(match argument(call, 0) {
            Value::Null => Value::Integer(update(|tally| tally.keys.generate())?),
            Value::Integer(key) => {
                update(|tally| tally.keys.see(key));
                Value::Integer(key)
            }
            other => other.into_owned(),
        })
    })?;
    connection.create_scalar_function(FIRES_FUNCTION, 0, VOLATILE, |_| {
        Ok(update(|tally| !tally.silences_triggers))
    })?;
    connection.create_scalar_function(CASCADES_FUNCTION, 1, VOLATILE, |call| {
        let table = argument(call, 0);
        let is_other =
            |named: &String| table.text().is_none_or(|it| !it.eq_ignore_ascii_case(named));
        Ok(update(|tally| tally.cascades_from.as_ref().is_some_and(is_other)))
    })?;
    // The arguments are the new value, the old value, and how many columns the statement assigns in each row.
    connection.create_scalar_function("understudy_assign", 3, direct, |call| {
        let differs =
            read_unless_over_limit(|| call.get_raw(0) != call.get_raw(1)).unwrap_or_default();
        let columns = read_unless_over_limit(|| call.get::<i64>(2)).unwrap_or(Ok(0))?;
        update(|tally| {
            tally.row_differs |= differs;
            tally.assigned_columns += 1;
            if tally.assigned_columns >= columns {
                tally.assigned_rows += 1;
                tally.changed_rows += u64::from(tally.row_differs);
                tally.assigned_columns = 0;
                tally.row_differs = false;
            }
        });
        Ok(call.get_arg(0))
    })
}
