//! Lets SQLite call our functions. A handful of SQLite functions serve them all, because each connection
//! must register every one of those, and a server opens thousands of connections.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::functions::{Aggregate, Context, WindowAggregate};

use super::signature::damaged;
use super::{
    Accumulator, Body, Call, Function, PURE, Purity, Signature, VOLATILE, argument, equality_key,
};
use crate::sql::error::{Code, Result};
use crate::sql::types::json::Json;
use crate::sql::types::time::Time;
use crate::sql::types::{Collation, Environment, Value};

/// SQLite's names for the orders of `TIME` and `JSON` values, whose text does not sort rightly.
pub(in crate::sql) const TIME_COLLATION: &str = "mysql1_time";
pub(in crate::sql) const JSON_COLLATION: &str = "mysql1_json";
/// The prefix of the names that SQLite knows our functions by.
pub(in crate::sql) const PREFIX: &str = "mysql1";

const MAX_CACHED_SIGNATURES: usize = 4096;
const MAX_DISTINCT_BYTES: usize = 256 << 20;

/// On whose behalf a function runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sql) enum Caller {
    /// A statement, whose session's mode and time zone apply.
    Session,
    /// A generated column or an index. Its value must be the same in every session and on every copy.
    Table,
}

impl Caller {
    pub fn sqlite_function(self, function: &Function) -> &'static str {
        match (&function.body, function.purity, self) {
            (Body::Aggregate(_), ..) => "mysql1_aggregate",
            (_, Purity::Volatile, _) => "mysql1_volatile",
            (_, _, Caller::Session) => "mysql1",
            (_, _, Caller::Table) => "mysql1_fixed",
        }
    }
}

thread_local! {
    /// A statement runs from start to end on one thread without waiting, so this never outlasts one.
    static ENVIRONMENT: RefCell<Option<Environment>> = const { RefCell::new(None) };
}

/// Runs a statement whose functions see `environment`, and gives that back with their warnings.
pub(in crate::sql) fn in_environment<T>(
    environment: Environment,
    statement: impl FnOnce() -> T,
) -> (T, Environment) {
    let outer = ENVIRONMENT.replace(Some(environment));
    let output = statement();
    (output, ENVIRONMENT.replace(outer).expect("it was put there above"))
}

fn with_environment<T>(
    caller: Caller,
    function: &Function,
    body: impl FnOnce(&Environment) -> Result<T>,
) -> Result<T> {
    ENVIRONMENT.with_borrow(|current| match current {
        Some(environment) if caller == Caller::Session => body(environment),
        _ if function.purity == Purity::Statement => {
            Err(Code::Other.error(format!("{}() needs a session", function.names[0])))
        }
        // A generated value that does not fit its column is refused, whatever the mode.
        _ => body(&Environment {
            is_strict: function.names[0] == "#store",
            ..Environment::default()
        }),
    })
}

/// SQLite could keep a parsed signature for each call in a statement, but it keeps such data in a list,
/// which makes an `INSERT` of many rows quadratic.
#[derive(Default)]
struct Signatures(RefCell<BTreeMap<Vec<u8>, Arc<Signature>>>);

impl Signatures {
    fn of(&self, call: &Context) -> Result<Arc<Signature>> {
        let Some(Value::Text(text)) = (!call.is_empty()).then(|| argument(call, 0)) else {
            return Err(damaged());
        };
        let mut known = self.0.borrow_mut();
        if let Some(signature) = known.get(text.as_bytes()) {
            return Ok(signature.clone());
        }
        if known.len() == MAX_CACHED_SIGNATURES {
            known.clear();
        }
        let signature = Arc::new(Signature::parse(text.as_bytes())?);
        known.insert(text.as_bytes().to_vec(), signature.clone());
        Ok(signature)
    }
}

pub(super) fn register(connection: &Connection, draw: &super::Draw) -> rusqlite::Result<()> {
    for (name, flags, caller) in [
        ("mysql1", PURE, Caller::Session),
        ("mysql1_fixed", PURE, Caller::Table),
        ("mysql1_volatile", VOLATILE, Caller::Session),
    ] {
        let signatures = Signatures::default();
        let draw = draw.clone();
        connection.create_scalar_function(name, -1, flags, move |call| {
            let signature = signatures.of(call)?;
            let mut arguments = (1..call.len()).map(|index| argument(call, index));
            Ok(with_environment(caller, signature.function, |environment| {
                signature.evaluate(&mut arguments, environment, &*draw)
            })?)
        })?;
    }
    connection.create_window_function("mysql1_aggregate", -1, PURE, Signatures::default())?;
    connection.create_collation(TIME_COLLATION, |left, right| {
        Time::from_stored(left).cmp(&Time::from_stored(right))
    })?;
    connection.create_collation(JSON_COLLATION, |left, right| {
        let key =
            |text: &str| Json::parse(text).map(|it| it.sort_key()).map_err(|_| text.to_owned());
        key(left).cmp(&key(right))
    })?;
    Collation::register(connection)
}

/// The state of an aggregate over one group or window.
struct Group {
    signature: Arc<Signature>,
    accumulator: Box<dyn Accumulator>,
    /// For `DISTINCT`: the keys of the values so far, and their size.
    seen: BTreeSet<Vec<u8>>,
    seen_bytes: usize,
}

impl Group {
    fn with_row(&mut self, row: &Context, step: fn(&mut Group, &Call) -> Result<()>) -> Result<()> {
        let signature = self.signature.clone();
        let mut arguments = (1..row.len()).map(|index| argument(row, index));
        with_environment(Caller::Session, signature.function, |environment| {
            let mut body = |call: &Call| step(self, call);
            signature.call(&mut arguments, environment, &<[u8; 16]>::default, &mut body).map(drop)
        })
    }

    fn add(&mut self, call: &Call) -> Result<()> {
        if self.signature.distinct {
            let key = equality_key(&call.arguments[..1], call.environment)?;
            let bytes = key.len() + size_of::<Vec<u8>>();
            if !self.seen.insert(key) {
                return Ok(());
            }
            self.seen_bytes += bytes;
            if self.seen_bytes > MAX_DISTINCT_BYTES {
                let most = MAX_DISTINCT_BYTES >> 20;
                let message = format!("the DISTINCT values of an aggregate exceed {most} MiB");
                return Err(Code::CapacityExceeded.error(message));
            }
        }
        self.accumulator.add(call)
    }

    fn result(&self) -> Result<Value<'static>> {
        let Signature { function, result, .. } = &*self.signature;
        with_environment(Caller::Session, function, |environment| {
            let datum = self.accumulator.result(result, environment)?;
            Ok(result.data_type.encode(datum, &environment.time_zone))
        })
    }
}

/// A panic fails the statement, and its groups are dropped unread.
type GroupState = AssertUnwindSafe<Group>;

impl Aggregate<GroupState, Value<'static>> for Signatures {
    fn init(&self, row: &mut Context) -> rusqlite::Result<GroupState> {
        let signature = self.of(row)?;
        let Body::Aggregate(start) = signature.function.body else { return Err(damaged().into()) };
        let accumulator = start();
        Ok(AssertUnwindSafe(Group { signature, accumulator, seen: BTreeSet::new(), seen_bytes: 0 }))
    }

    fn step(&self, row: &mut Context, group: &mut GroupState) -> rusqlite::Result<()> {
        Ok(group.with_row(row, Group::add)?)
    }

    fn finalize(
        &self,
        _: &mut Context,
        mut group: Option<GroupState>,
    ) -> rusqlite::Result<Value<'static>> {
        self.value(group.as_mut())
    }
}

impl WindowAggregate<GroupState, Value<'static>> for Signatures {
    /// With no row there is no signature either. The binder supplies a result for that, where it is not NULL.
    fn value(&self, group: Option<&mut GroupState>) -> rusqlite::Result<Value<'static>> {
        Ok(group.map_or(Ok(Value::Null), |group| group.result())?)
    }

    fn inverse(&self, row: &mut Context, group: &mut GroupState) -> rusqlite::Result<()> {
        Ok(group.with_row(row, |group, call| group.accumulator.remove(call))?)
    }
}
