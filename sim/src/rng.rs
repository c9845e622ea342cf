//! Seeded random numbers.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng as _, SeedableRng};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

thread_local! {
    /// Stands for the `reseed` steps that this thread's run has passed. It is 0 before the first.
    static BRANCH: Cell<u64> = const { Cell::new(0) };
}

/// Gives every stream of this thread's run a new source, from its next draw on.
pub(crate) fn reseed(seed: u64) {
    BRANCH.set(xxh3_64_with_seed(&seed.to_le_bytes(), BRANCH.get()));
}

/// One stream of random numbers. Each part of a run has its own stream, so that when shrinking removes a
/// step or a client, the other parts still draw the same numbers.
pub(crate) struct Rng {
    seed: u64,
    /// The value of [`BRANCH`] from which `generator` was made.
    branch: u64,
    generator: ChaCha8Rng,
}

/// Bytes that depend on nothing but `purpose`, not even on a `reseed` step.
pub(crate) fn fill_fixed(purpose: &str, bytes: &mut [u8]) {
    Rng::new(0, purpose).generator.fill_bytes(bytes);
}

impl Rng {
    pub fn new(seed: u64, purpose: &str) -> Rng {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(xxh3_64(purpose.as_bytes()));
        Rng { seed, branch: 0, generator }
    }

    fn generator(&mut self) -> &mut ChaCha8Rng {
        if self.branch != BRANCH.get() {
            self.branch = BRANCH.get();
            let stream = self.generator.get_stream();
            self.generator = ChaCha8Rng::seed_from_u64(self.seed ^ self.branch);
            self.generator.set_stream(stream);
        }
        &mut self.generator
    }

    /// A number in `0..bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        ((u128::from(self.generator().next_u64()) * bound as u128) >> 64) as usize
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
        self.generator().fill_bytes(bytes);
    }
}

/// The numbers from which a generator makes one scenario. A generator draws the configs first and then the
/// timeline in its order, so two recipes that begin alike give scenarios that begin alike.
#[derive(Clone)]
pub(crate) struct Recipe {
    pub seed: u64,
    /// From each of these places on, the bytes come from that other seed.
    forks: Vec<(usize, u64)>,
}

impl Recipe {
    pub fn new(seed: u64) -> Recipe {
        Recipe { seed, forks: Vec::new() }
    }

    /// A recipe that shares its first `bytes` with this one.
    pub fn fork(&self, bytes: usize, seed: u64) -> Recipe {
        let shared = self.forks.iter().copied().filter(|(place, _)| *place < bytes);
        Recipe { seed: self.seed, forks: shared.chain([(bytes, seed)]).collect() }
    }

    /// Enough bytes for a generator's `Unstructured`.
    pub fn bytes(&self, purpose: &str) -> Vec<u8> {
        let mut bytes = vec![0; 16 << 10];
        for &(place, seed) in [(0, self.seed)].iter().chain(&self.forks) {
            Rng::new(seed, purpose).fill(&mut bytes[place..]);
        }
        bytes
    }
}
