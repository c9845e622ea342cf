//! SQLite's allocator, which measures what a client's statement takes.
//!
//! SQLite's own heap limit is for the whole process, so one statement could make all others fail, and
//! replay too. A statement runs on one thread from start to end, so a thread-local meter can count its
//! memory alone. The same meter detects a statement that runs long while executing few of SQLite's
//! instructions, since such a statement must be handling large values or many pages.
//!
//! SQLite copes with a refused allocation anywhere, but rusqlite panics if it meets one while it reads
//! a value. So allocations are refused only within [`with_memory_limit`], and values are read by [`read_unless_over_limit`].

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::{Arc, Once};

use rusqlite::ffi;

use crate::store::StoreError;

/// What any statement may take. It has room for the longest value.
const STATEMENT_BYTES_MAX: i64 = 288 << 20;
/// An allocation of this size is a value or a row, and not a part of a compiled statement.
const VALUE_BYTES_MIN: usize = 1 << 20;
/// `LIKE` and its kin are quadratic, so they can take long on a value of this size.
const SLOW_VALUE_BYTES_MIN: usize = 32 << 10;
/// SQLite keeps a savepoint's pages in one allocation of this size. It must be small enough that the meter
/// does not mistake it for a large value.
const SAVEPOINT_CHUNK_BYTES: c_int = 24 << 10;
/// Allocating or reading this much takes about a millisecond.
const EFFORT_BYTES_PER_PAUSE: usize = 1 << 20;
/// Each allocation starts with its size. SQLite asks for no greater alignment.
const HEADER_BYTES: usize = size_of::<u64>();

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Off,
    Counting,
    Refusing,
}

/// Lets other tasks go on beside long work.
pub(super) trait StepAside {
    fn step_aside(&self);
}

struct MemoryMeter {
    mode: Cell<Mode>,
    /// What the statement has allocated, less what it has freed.
    small_bytes: Cell<i64>,
    value_bytes: Cell<i64>,
    /// How far large values may take the statement past [`STATEMENT_BYTES_MAX`].
    value_allowance_bytes: Cell<i64>,
    /// The limit that the statement has exceeded, if any.
    passed_bytes: Cell<Option<i64>>,
    effort_bytes: Cell<usize>,
}

thread_local! {
    static METER: MemoryMeter = const {
        MemoryMeter {
            mode: Cell::new(Mode::Off),
            small_bytes: Cell::new(0),
            value_bytes: Cell::new(0),
            value_allowance_bytes: Cell::new(0),
            passed_bytes: Cell::new(None),
            effort_bytes: Cell::new(0),
        }
    };
    /// The guard of the connection on which the measured statement runs.
    static GUARD: RefCell<Option<Arc<dyn StepAside>>> = const { RefCell::new(None) };
}

/// Gives SQLite this allocator. It must be called before anything in the process uses SQLite, or
/// statements have no limit on their memory.
pub fn configure_sqlite() {
    static CONFIGURED: Once = Once::new();
    CONFIGURED.call_once(|| {
        let methods = ffi::sqlite3_mem_methods {
            xMalloc: Some(allocate),
            xFree: Some(free),
            xRealloc: Some(reallocate),
            xSize: Some(size),
            xRoundup: Some(round_up),
            xInit: Some(start),
            xShutdown: None,
            pAppData: ptr::null_mut(),
        };
        // SAFETY: each option gets the arguments that SQLite documents, and it copies the methods.
        // Once SQLite has started, these calls change nothing.
        unsafe {
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_MALLOC, &raw const methods);
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0 as c_int);
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_STMTJRNL_SPILL, SAVEPOINT_CHUNK_BYTES);
            // Otherwise each connection and each temporary table starts with room for 20 pages.
            let no_pages = ptr::null_mut::<c_void>();
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_PAGECACHE, no_pages, 0 as c_int, 0 as c_int);
        }
    });
}

/// Runs a client's statement, which fails if it takes too much memory.
pub(super) fn measure<T, E: From<StoreError>>(
    guard: &Arc<impl StepAside + 'static>,
    value_allowance_bytes: u64,
    statement: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    if is_measuring() {
        return statement();
    }
    GUARD.set(Some(guard.clone()));
    METER.with(|meter| {
        meter.small_bytes.set(0);
        meter.value_bytes.set(0);
        meter.value_allowance_bytes.set(value_allowance_bytes as i64);
        meter.effort_bytes.set(0);
    });
    let outcome = in_mode(Mode::Counting, statement);
    GUARD.set(None);
    match METER.with(|meter| meter.passed_bytes.take()) {
        Some(limit) => Err(StoreError::OutOfMemory { limit_bytes: limit as u64 }.into()),
        None => outcome,
    }
}

/// Whether a client's statement is running on this thread.
pub(super) fn is_measuring() -> bool {
    METER.with(|meter| meter.mode.get() != Mode::Off)
}

/// Whether the running statement has passed its limit, and will fail.
pub(super) fn is_exhausted() -> bool {
    METER.with(|meter| meter.passed_bytes.get().is_some())
}

/// Runs `work`, which compiles or steps a client's statement, and refuses any allocation beyond the
/// statement's limit on memory.
pub(crate) fn with_memory_limit<T>(work: impl FnOnce() -> T) -> T {
    if is_measuring() { in_mode(Mode::Refusing, work) } else { work() }
}

/// Runs `read`, which reads a value from SQLite, with no allocation refused. Returns `None` without running
/// it if the statement has already exceeded its limit, and so will fail anyway.
pub(crate) fn read_unless_over_limit<T>(read: impl FnOnce() -> T) -> Option<T> {
    match METER.with(|meter| (meter.mode.get(), meter.passed_bytes.get())) {
        (_, Some(_)) => None,
        (Mode::Refusing, None) => Some(in_mode(Mode::Counting, read)),
        (_, None) => Some(read()),
    }
}

/// Runs `work` with no allocation refused.
pub(super) fn without_refusing_allocations<T>(work: impl FnOnce() -> T) -> T {
    if is_measuring() { in_mode(Mode::Counting, work) } else { work() }
}

fn in_mode<T>(mode: Mode, work: impl FnOnce() -> T) -> T {
    let before = METER.with(|meter| meter.mode.replace(mode));
    let output = work();
    METER.with(|meter| meter.mode.set(before));
    output
}

/// Notes that the running statement, if there is one, has handled so many bytes.
pub(super) fn note_effort(bytes: usize) {
    METER.with(|meter| {
        if meter.mode.get() != Mode::Off {
            meter.add_effort(bytes);
        }
    });
}

impl MemoryMeter {
    fn add_effort(&self, bytes: usize) {
        self.effort_bytes.set(self.effort_bytes.get() + bytes);
        if self.effort_bytes.get() >= EFFORT_BYTES_PER_PAUSE {
            self.effort_bytes.set(0);
            GUARD.with_borrow(|guard| guard.iter().for_each(|guard| guard.step_aside()));
        }
    }

    fn count(&self, bytes: usize, sign: i64) {
        let total = if bytes >= VALUE_BYTES_MIN { &self.value_bytes } else { &self.small_bytes };
        total.set(total.get() + sign * bytes as i64);
    }

    /// Whether an allocation may change from `old_bytes` to `new_bytes`.
    fn admit(&self, old_bytes: usize, new_bytes: usize) -> bool {
        if self.mode.get() == Mode::Off {
            return true;
        }
        self.count(old_bytes, -1);
        self.count(new_bytes, 1);
        if new_bytes <= old_bytes {
            return true;
        }
        let is_slow = new_bytes >= SLOW_VALUE_BYTES_MIN;
        self.add_effort(if is_slow { EFFORT_BYTES_PER_PAUSE } else { new_bytes });
        let with_values = STATEMENT_BYTES_MAX + self.value_allowance_bytes.get();
        let passed = match (self.small_bytes.get(), self.value_bytes.get()) {
            (small, _) if small > STATEMENT_BYTES_MAX => STATEMENT_BYTES_MAX,
            (small, values) if small + values > with_values => with_values,
            _ => return true,
        };
        self.passed_bytes.set(Some(passed));
        if self.mode.get() == Mode::Counting {
            return true;
        }
        self.count(new_bytes, -1);
        self.count(old_bytes, 1);
        false
    }
}

fn layout(block_bytes: usize) -> Layout {
    Layout::from_size_align(block_bytes, HEADER_BYTES).expect("SQLite asks for less than 2 GiB")
}

/// # Safety
///
/// `block` is null, or has `block_bytes` bytes.
unsafe fn hand_out(block: *mut u8, block_bytes: usize) -> *mut c_void {
    if block.is_null() {
        return ptr::null_mut();
    }
    // SAFETY: a block is aligned for its header, and at least as long.
    unsafe {
        block.cast::<u64>().write(block_bytes as u64);
        block.add(HEADER_BYTES).cast()
    }
}

/// # Safety
///
/// `memory` came from [`hand_out`], and has not been freed.
unsafe fn block_of(memory: *mut c_void) -> (*mut u8, usize) {
    // SAFETY: by this function's contract.
    unsafe {
        let block = memory.cast::<u8>().sub(HEADER_BYTES);
        (block, block.cast::<u64>().read() as usize)
    }
}

unsafe extern "C" fn allocate(bytes: c_int) -> *mut c_void {
    let block_bytes = HEADER_BYTES + bytes as usize;
    if !METER.with(|meter| meter.admit(0, block_bytes)) {
        return ptr::null_mut();
    }
    // SAFETY: the layout is not empty.
    unsafe { hand_out(alloc::alloc(layout(block_bytes)), block_bytes) }
}

unsafe extern "C" fn free(memory: *mut c_void) {
    // SAFETY: SQLite frees what we gave it, once, and never null.
    unsafe {
        let (block, block_bytes) = block_of(memory);
        METER.with(|meter| meter.admit(block_bytes, 0));
        alloc::dealloc(block, layout(block_bytes));
    }
}

unsafe extern "C" fn reallocate(memory: *mut c_void, bytes: c_int) -> *mut c_void {
    let new_bytes = HEADER_BYTES + bytes as usize;
    // SAFETY: SQLite passes what we gave it, never null.
    unsafe {
        let (block, old_bytes) = block_of(memory);
        if !METER.with(|meter| meter.admit(old_bytes, new_bytes)) {
            return ptr::null_mut();
        }
        hand_out(alloc::realloc(block, layout(old_bytes), new_bytes), new_bytes)
    }
}

unsafe extern "C" fn size(memory: *mut c_void) -> c_int {
    // SAFETY: SQLite passes what we gave it, never null.
    (unsafe { block_of(memory) }.1 - HEADER_BYTES) as c_int
}

extern "C" fn round_up(bytes: c_int) -> c_int {
    (bytes as usize).next_multiple_of(HEADER_BYTES) as c_int
}

extern "C" fn start(_: *mut c_void) -> c_int {
    ffi::SQLITE_OK
}
