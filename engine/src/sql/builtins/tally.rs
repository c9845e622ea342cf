//! The counts and requests that a running statement passes to its session, through SQL functions that are
//! called for their side effects.
//!
//! The tally is thread-local. A statement runs from start to end on one thread without waiting, and the
//! session installs the tally before the statement and takes it back afterwards. So nothing is ever carried
//! from one statement to another.

use std::cell::Cell;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use super::{VOLATILE, argument, bad_argument};
use crate::sql::types::Value;
use crate::store::read_unless_over_limit;

#[derive(Clone, Copy, Default)]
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
    /// Whether a row asked for a generated key. `highest_given_key` is the highest explicit key before that
    /// row.
    pub generates_key: bool,
    pub highest_given_key: Option<i64>,
}

thread_local! {
    static TALLY: Cell<Tally> = Cell::default();
}

impl Tally {
    /// Runs `statement`, and collects in `self` what its functions report.
    pub fn during<T>(&mut self, statement: impl FnOnce() -> T) -> T {
        TALLY.set(*self);
        let output = statement();
        *self = TALLY.take();
        output
    }

    pub fn see_key(&mut self, key: &Value) {
        match key {
            Value::Integer(key) if !self.generates_key => {
                self.highest_given_key = self.highest_given_key.max(Some(*key));
            }
            _ => self.generates_key = true,
        }
    }
}

fn update(change: impl FnOnce(&mut Tally)) {
    let mut tally = TALLY.get();
    change(&mut tally);
    TALLY.set(tally);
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
    connection.create_scalar_function("understudy_key", 1, direct, |call| {
        update(|tally| tally.see_key(&argument(call, 0)));
        Ok(call.get_arg(0))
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
