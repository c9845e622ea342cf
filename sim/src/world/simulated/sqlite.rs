//! Makes SQLite independent of the host's randomness and time zone.
//!
//! Both are global to the process, so no connection and no virtual file system can replace them. SQLite
//! uses its random generator for a rowid once the largest is taken, for the names of duplicate columns and
//! for the header of `fts5_locale()`. Seeding the generator once would not do, since seeds run in parallel
//! on threads that all share it. So the generator is reset each time that SQLite locks it, and SQLite then
//! seeds it afresh from the calling thread's own source.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_void};
use std::sync::{Once, OnceLock};
use std::{mem, ptr, slice};

use rusqlite::ffi;

use crate::rng::Rng;

/// The argument of `SQLITE_TESTCTRL_LOCALTIME_FAULT` that makes SQLite ask a given function for the local
/// time.
const OTHER_LOCALTIME: c_int = 2;

/// What [`enter_mutex`] needs of SQLite's own mutexes.
struct Mutexes {
    enter: unsafe extern "C" fn(*mut ffi::sqlite3_mutex),
    /// The address of the mutex that guards the random generator.
    generator: usize,
}

static MUTEXES: OnceLock<Mutexes> = OnceLock::new();

thread_local! {
    static RNG: RefCell<Rng> = RefCell::new(Rng::new(0, "SQLite"));
}

unsafe extern "C" {
    fn gmtime_r(time: *const c_void, calendar: *mut c_void) -> *mut c_void;
}

/// From now on, what SQLite draws on this thread follows from `seed`. The first call must come
/// before anything else in the process uses SQLite.
pub(super) fn isolate(seed: u64) {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(install);
    RNG.set(Rng::new(seed, "SQLite"));
}

fn install() {
    understudy::configure_sqlite();
    let check = |code| assert_eq!(code, ffi::SQLITE_OK, "nothing has used SQLite yet");
    // SAFETY: every field is an optional function. No other thread is in SQLite, and each call gets
    // the arguments that SQLite documents for it. SQLite copies the methods, and its default file
    // system is a static that it lets callers change.
    unsafe {
        let mut methods: ffi::sqlite3_mutex_methods = mem::zeroed();
        // This fails if SQLite is running, which makes the shutdown below safe.
        check(ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMUTEX, &raw mut methods));
        // SQLite fills in its default mutex methods only when it is initialized.
        check(ffi::sqlite3_initialize());
        let generator = ffi::sqlite3_mutex_alloc(ffi::SQLITE_MUTEX_STATIC_PRNG).addr();
        check(ffi::sqlite3_shutdown());
        check(ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMUTEX, &raw mut methods));
        let enter = methods.xMutexEnter.replace(enter_mutex).expect("SQLite is thread-safe");
        MUTEXES.get_or_init(|| Mutexes { enter, generator });
        check(ffi::sqlite3_config(ffi::SQLITE_CONFIG_MUTEX, &raw const methods));
        check(ffi::sqlite3_initialize());

        (*ffi::sqlite3_vfs_find(ptr::null())).xRandomness = Some(seed_generator);
        let localtime: unsafe extern "C" fn(*const c_void, *mut c_void) -> c_int = utc;
        ffi::sqlite3_test_control(ffi::SQLITE_TESTCTRL_LOCALTIME_FAULT, OTHER_LOCALTIME, localtime);
    }
}

unsafe extern "C" fn enter_mutex(mutex: *mut ffi::sqlite3_mutex) {
    let mutexes = MUTEXES.get().expect("it is set before this is installed");
    // SAFETY: SQLite passes a mutex of its own. The generator is changed under its lock.
    unsafe {
        (mutexes.enter)(mutex);
        if mutex.addr() == mutexes.generator {
            // No state was ever saved, so this restores that of a generator which has no seed.
            ffi::sqlite3_test_control(ffi::SQLITE_TESTCTRL_PRNG_RESTORE);
        }
    }
}

unsafe extern "C" fn seed_generator(
    _: *mut ffi::sqlite3_vfs,
    length: c_int,
    seed: *mut c_char,
) -> c_int {
    // SAFETY: SQLite passes `length` bytes of its generator's state.
    let seed = unsafe { slice::from_raw_parts_mut(seed.cast::<u8>(), length as usize) };
    RNG.with_borrow_mut(|rng| rng.fill(seed));
    length
}

/// Simulated machines keep UTC.
unsafe extern "C" fn utc(time: *const c_void, calendar: *mut c_void) -> c_int {
    // SAFETY: SQLite passes a `time_t` and a `struct tm`.
    c_int::from(unsafe { gmtime_r(time, calendar) }.is_null())
}
