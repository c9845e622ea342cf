//! What a statement tells its session while it runs, through functions called for that effect.
//!
//! A statement runs from start to end on one thread without waiting, and the session takes the
//! tally before and after. So nothing is ever carried from one statement to another.

use std::cell::Cell;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use super::{VOLATILE, argument, bad_argument};
use crate::sql::types::Value;
use crate::store::granting;

#[derive(Clone, Copy, Default)]
pub(in crate::sql) struct Tally {
    /// What `SLEEP` asked for. The session waits afterwards, where it blocks no thread.
    pub sleep_seconds: f64,
    /// Rows that `SET` was applied to, and those of them that came out different.
    pub assigned_rows: u64,
    pub changed_rows: u64,
    assigned_columns: i64,
    row_differs: bool,
    /// From `LAST_INSERT_ID(x)`.
    pub chosen_insert_id: Option<i64>,
    /// Whether a row asked for a new key, and the highest key that was given before that.
    pub generates_key: bool,
    pub highest_given_key: Option<i64>,
}

thread_local! {
    static TALLY: Cell<Tally> = Cell::default();
}

impl Tally {
    /// Runs a statement, which adds to `self`.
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
    // In a trigger these would miscount the rows of the client's own statement.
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
    // The new value, the old one, and how many columns each row has assigned.
    connection.create_scalar_function("understudy_assign", 3, direct, |call| {
        let differs = granting(|| call.get_raw(0) != call.get_raw(1)).unwrap_or_default();
        let columns = granting(|| call.get::<i64>(2)).unwrap_or(Ok(0))?;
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
