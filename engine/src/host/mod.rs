//! Everything that the engine knows of the world: a disk, a network, a clock, randomness and tasks.
//!
//! [`Host::real`] is the operating system under tokio. The simulator brings its own.

mod clock;
mod descriptors;
mod disk;
mod network;
mod real;
mod signal;
mod tasks;

use std::sync::Arc;

pub use clock::{Clock, Instant, Timestamp};
pub use descriptors::Descriptors;
pub(crate) use descriptors::{DescriptorWait, OpenError, Room};
pub use disk::{Disk, DiskLock, File, OpenMode, Readers};
pub use network::{Address, AddressError, Connection, Listener, Network, RemoteEnd, Stream};
pub(crate) use signal::Signal;
pub(crate) use tasks::Task;
pub use tasks::{BoxFuture, Tasks};

/// A source of unpredictable bytes, fit for ids and login challenges.
pub trait Random: Send + Sync {
    /// Overwrites all of `bytes`.
    fn fill(&self, bytes: &mut [u8]);
}

/// The machine that one node runs on.
#[derive(Clone)]
pub struct Host {
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) random: Arc<dyn Random>,
    pub(crate) tasks: Arc<dyn Tasks>,
    clock: Arc<dyn Clock>,
    descriptor_deadline: descriptors::Deadline,
}

impl Host {
    /// Puts a machine together from its parts.
    pub fn new(
        disk: Arc<dyn Disk>,
        network: Arc<dyn Network>,
        clock: Arc<dyn Clock>,
        random: Arc<dyn Random>,
        tasks: Arc<dyn Tasks>,
    ) -> Host {
        let descriptor_deadline = Default::default();
        Host { disk, network, random, tasks, clock, descriptor_deadline }
    }

    pub(crate) fn random_bytes<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        self.random.fill(&mut bytes);
        bytes
    }

    pub(crate) fn random_u64(&self) -> u64 {
        u64::from_le_bytes(self.random_bytes())
    }
}
