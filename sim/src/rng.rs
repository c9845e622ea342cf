//! Seeded random numbers.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng as _, SeedableRng};
use xxhash_rust::xxh3::xxh3_64;

/// One stream of random numbers. Each part of a run has its own stream, so that when shrinking removes a
/// step or a client, the other parts still draw the same numbers.
pub(crate) struct Rng(ChaCha8Rng);

impl Rng {
    pub fn new(seed: u64, purpose: &str) -> Rng {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(xxh3_64(purpose.as_bytes()));
        Rng(generator)
    }

    /// A number in `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.0.next_u64()) * bound as u128) >> 64) as usize
    }

    pub fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len())]
    }

    pub fn micros(&mut self, range: RangeInclusive<usize>) -> Duration {
        let micros = range.start() + self.below(range.end() - range.start() + 1);
        Duration::from_micros(micros as u64)
    }

    pub fn up_to(&mut self, limit: Duration) -> Duration {
        self.micros(0..=limit.as_micros() as usize)
    }

    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill_bytes(bytes);
    }
}
