//! What a statement may do, and for how long.
//!
//! The SQL dialect layer refuses most bad statements first, with better messages. This check is the one
//! that cannot be bypassed: SQLite's authorizer calls it for each action that a statement would take.

use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::ffi;

use super::meter;
use crate::host::{Host, Instant};
use crate::store::StoreError;
use crate::store::error::{leave_cause, take_cause};

/// SQLite calls [`Guard::tick`] after this many of its instructions.
pub(super) const INSTRUCTIONS_PER_TICK: c_int = 100;
/// After the first few ticks, the clock is read only at each of this many.
const TICKS_PER_READING: u64 = 16;
const WORK_BEFORE_STEPPING_ASIDE: Duration = Duration::from_millis(2);
const WORK_BETWEEN_STEPPING_ASIDE: Duration = Duration::from_millis(20);

/// These only read, whatever their argument.
const REPORTING_PRAGMAS: &[&str] = &[
    "foreign_key_check",
    "foreign_key_list",
    "index_info",
    "index_list",
    "index_xinfo",
    "integrity_check",
    "quick_check",
    "table_info",
    "table_list",
    "table_xinfo",
];
/// These only read if they have no argument.
const READABLE_PRAGMAS: &[&str] = &[
    "application_id",
    "collation_list",
    "compile_options",
    "data_version",
    "encoding",
    "foreign_keys",
    "freelist_count",
    "function_list",
    "module_list",
    "page_count",
    "page_size",
    "pragma_list",
    "recursive_triggers",
    "schema_version",
    "user_version",
];

/// A shared flag that, once raised, stops the statement that was started with it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub fn raise(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub fn clear(&self) {
        self.0.store(false, Ordering::SeqCst);
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

/// Whose SQL a connection is running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::store) enum Caller {
    /// A client's, which reads and changes rows.
    #[default]
    Rows,
    /// A client's, which may change the schema too.
    Schema,
    /// The store's own.
    Store,
}

/// What a schema statement does to a table, as far as capture cares.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::store) enum TableEffect {
    Creates(String),
    Alters(String),
    Drops,
    /// A virtual table is created or dropped. Its module manages the shadow tables behind it.
    Virtual,
}

/// One question from SQLite. See `sqlite3_set_authorizer` for what the names mean for each code.
#[derive(Clone, Copy)]
pub(super) struct AuthorizerRequest<'a> {
    pub code: c_int,
    pub first: &'a str,
    pub second: &'a str,
    pub schema: &'a str,
}

pub(super) struct Guard {
    host: Host,
    stepped_aside_at: Mutex<Option<Instant>>,
    /// Raised by the connection's own observer.
    pub abort: Interrupt,
    state: Mutex<GuardState>,
}

#[derive(Default)]
struct GuardState {
    rights: Caller,
    interrupt: Option<Interrupt>,
    effect: Option<TableEffect>,
    ticks: u64,
    first_tick_at: Instant,
}

impl meter::StepAside for Guard {
    fn step_aside(&self) {
        Guard::step_aside(self);
    }
}

impl Guard {
    pub fn new(host: Host, rights: Caller) -> Guard {
        Guard {
            host,
            stepped_aside_at: Mutex::default(),
            abort: Interrupt::default(),
            state: Mutex::new(GuardState { rights, ..GuardState::default() }),
        }
    }

    /// Starts a new piece of work.
    pub fn enter(&self, rights: Caller, interrupt: Option<&Interrupt>) {
        take_cause();
        *self.state.lock() =
            GuardState { rights, interrupt: interrupt.cloned(), ..GuardState::default() };
    }

    /// The first effect on a table in the current piece of work. Any later ones are SQLite's own steps in
    /// carrying out the first.
    pub fn effect(&self) -> Option<TableEffect> {
        self.state.lock().effect.clone()
    }

    /// SQLite's progress handler. Moves other tasks off the thread if the statement runs long, and returns
    /// whether to stop the statement.
    pub fn tick(&self) -> bool {
        let mut state = self.state.lock();
        state.ticks += 1;
        if state.ticks == 1 {
            state.first_tick_at = self.host.now();
        } else if (state.ticks.is_power_of_two() || state.ticks.is_multiple_of(TICKS_PER_READING))
            && self.host.now().since(state.first_tick_at) >= WORK_BEFORE_STEPPING_ASIDE
        {
            self.step_aside();
        }
        state.interrupt.as_ref().is_some_and(|interrupt| {
            interrupt.is_raised()
                || self.abort.is_raised()
                || meter::is_exhausted()
                || self.host.tasks.count_work(INSTRUCTIONS_PER_TICK as u64)
        })
    }

    /// Moves other tasks to another thread, unless that has just been done.
    pub fn step_aside(&self) {
        let mut last = self.stepped_aside_at.lock();
        let now = self.host.now();
        if last.is_none_or(|last| now.since(last) >= WORK_BETWEEN_STEPPING_ASIDE) {
            *last = Some(now);
            self.host.tasks.step_aside();
        }
    }

    /// Forgets when the guard last stepped aside, because a new statement may run on another thread than
    /// the last.
    pub fn begin_statement(&self) {
        *self.stepped_aside_at.lock() = None;
    }

    pub fn allows(&self, action: AuthorizerRequest) -> bool {
        let mut state = self.state.lock();
        if state.rights == Caller::Store {
            return true;
        }
        if let Some(reason) = objection(action, state.rights) {
            leave_cause(StoreError::Refused(reason));
            return false;
        }
        if state.effect.is_none() {
            state.effect = effect(action);
        }
        true
    }
}

fn objection(action: AuthorizerRequest, rights: Caller) -> Option<String> {
    let AuthorizerRequest { code, first, second, schema } = action;
    let listed =
        |names: &[&str], name: &str| names.iter().any(|known| known.eq_ignore_ascii_case(name));
    let refuse = |what: &str, why: &str| Some(format!("{what} is not supported: {why}"));
    match code {
        ffi::SQLITE_ATTACH | ffi::SQLITE_DETACH => refuse(
            "ATTACH, DETACH or VACUUM",
            "it could reach outside the data directory, or change what no copy would see",
        ),
        ffi::SQLITE_TRANSACTION | ffi::SQLITE_SAVEPOINT => {
            refuse("this form of transaction control", "use BEGIN, COMMIT, ROLLBACK or SAVEPOINT")
        }
        ffi::SQLITE_PRAGMA if listed(REPORTING_PRAGMAS, first) => None,
        ffi::SQLITE_PRAGMA if listed(READABLE_PRAGMAS, first) && second.is_empty() => None,
        ffi::SQLITE_PRAGMA => {
            refuse(&format!("PRAGMA {first}"), "only pragmas that read can be used")
        }
        ffi::SQLITE_FUNCTION if listed(&["load_extension", "fts3_tokenizer"], second) => {
            refuse(&format!("{second}()"), "extensions cannot be loaded")
        }
        ffi::SQLITE_FUNCTION => None,
        ffi::SQLITE_CREATE_VTABLE if !second.eq_ignore_ascii_case("fts5") => {
            refuse(&format!("the virtual table module {second}"), "only fts5 tables replicate")
        }
        // Renaming and dropping look over the temporary schema too, which is always empty.
        ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE if first == "sqlite_temp_master" => None,
        _ if schema == "temp" || is_temporary(code) => {
            refuse("a temporary table, view or trigger", "it would not replicate")
        }
        ffi::SQLITE_INSERT | ffi::SQLITE_UPDATE | ffi::SQLITE_DELETE => (rights == Caller::Rows
            && first.starts_with("sqlite_stat"))
        .then(|| format!("{first} cannot be written; use ANALYZE")),
        _ if rights == Caller::Rows => refuse("a schema change in this place", "send it by itself"),
        _ => None,
    }
}

fn is_temporary(code: c_int) -> bool {
    (ffi::SQLITE_CREATE_TEMP_INDEX..=ffi::SQLITE_CREATE_TEMP_VIEW).contains(&code)
}

fn effect(AuthorizerRequest { code, first, second, .. }: AuthorizerRequest) -> Option<TableEffect> {
    match code {
        ffi::SQLITE_CREATE_TABLE if !first.starts_with("sqlite_") => {
            Some(TableEffect::Creates(first.to_owned()))
        }
        ffi::SQLITE_ALTER_TABLE => Some(TableEffect::Alters(second.to_owned())),
        ffi::SQLITE_DROP_TABLE => Some(TableEffect::Drops),
        ffi::SQLITE_CREATE_VTABLE | ffi::SQLITE_DROP_VTABLE => Some(TableEffect::Virtual),
        _ => None,
    }
}
