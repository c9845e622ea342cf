//! The function through which the trial run of a failed write tells which row was at fault.
//!
//! What it is told is thread-local, for the same reason as the [tally](super::tally).

use std::cell::RefCell;

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use super::argument;
use crate::sql::error::Code;
use crate::sql::types::Value;

/// It takes the number of a suspected key, and any values of the row. It returns 0.
pub(in crate::sql) const WITNESS_FUNCTION: &str = "understudy_witness";

#[derive(Clone, PartialEq)]
pub(in crate::sql) struct Sighting {
    pub suspect: usize,
    pub values: Vec<Value<'static>>,
}

#[derive(Default)]
pub(in crate::sql) struct Witness {
    /// The first call fails the statement.
    pub stops: bool,
    pub last: Option<Sighting>,
    /// Not all calls had the same arguments.
    pub saw_others: bool,
}

thread_local! {
    static WITNESS: RefCell<Option<Witness>> = RefCell::default();
}

impl Witness {
    pub fn during<T>(&mut self, statement: impl FnOnce() -> T) -> T {
        WITNESS.set(Some(std::mem::take(self)));
        let output = statement();
        *self = WITNESS.take().unwrap_or_default();
        output
    }
}

pub(super) fn register(connection: &Connection) -> rusqlite::Result<()> {
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DIRECTONLY;
    connection.create_scalar_function(WITNESS_FUNCTION, -1, flags, |call| {
        let mut values = (0..call.len()).map(|index| argument(call, index).into_owned());
        let suspect = values.next().and_then(|it| it.whole()).unwrap_or_default() as usize;
        let sighting = Sighting { suspect, values: values.collect() };
        let goes_on = WITNESS.with_borrow_mut(|witness| {
            let Some(witness) = witness else { return false };
            witness.saw_others |= witness.last.as_ref().is_some_and(|last| *last != sighting);
            witness.last = Some(sighting);
            !witness.stops
        });
        let message = format_args!("FUNCTION {WITNESS_FUNCTION} does not exist");
        if goes_on { Ok(0) } else { Err(Code::DoesNotExist.error(message).into()) }
    })
}
