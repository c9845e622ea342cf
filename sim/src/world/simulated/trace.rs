//! The trace hash: one number for every network, disk and client event of a run, with its time.
//!
//! A run has a thread to itself, so the hash is the thread's. File contents stay out of it, since
//! SQLite leaves unused parts of a page as it finds them.

use std::cell::Cell;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::time;

thread_local! {
    static HASH: Cell<u64> = const { Cell::new(0) };
}

pub(super) fn record(name: &[u8], numbers: [u64; 3]) {
    let words = [time::now().as_nanos() as u64, numbers[0], numbers[1], numbers[2]];
    let hash = xxh3_64_with_seed(words.map(u64::to_le_bytes).as_flattened(), HASH.get());
    HASH.set(xxh3_64_with_seed(name, hash));
}

pub(super) fn hash() -> u64 {
    HASH.get()
}
