//! The trace hash: one number for every network, disk and client event of a run, with its time.
//!
//! Each run has its own thread, so the hash is thread-local. File contents are not hashed, since SQLite
//! does not clear the unused parts of a page.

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
