//! The memory that the bodies of all requests share. A body is charged for what has arrived, so one
//! that is announced and never sent keeps nobody waiting.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A request waits while the bodies of other requests take up this much.
const SHARED_BYTES: usize = 40 << 20;
/// A body of up to this size never waits.
const FREE_BYTES: usize = 64 << 10;

pub(super) struct BodyMemory {
    shared: Arc<Semaphore>,
    /// Lets one body at a time go past the limit. Otherwise, bodies that each held a part of the memory could
    /// wait for each other for ever.
    overdraft: Arc<Semaphore>,
}

/// The part of the shared memory that one body holds.
#[derive(Default)]
pub(super) struct Share {
    bytes: Option<OwnedSemaphorePermit>,
    overdraft: Option<OwnedSemaphorePermit>,
}

impl BodyMemory {
    pub fn new() -> BodyMemory {
        let [shared, overdraft] = [SHARED_BYTES, 1].map(|count| Arc::new(Semaphore::new(count)));
        BodyMemory { shared, overdraft }
    }

    /// Waits until `share` covers a body of `size_bytes`.
    pub async fn grow(&self, share: &mut Share, size_bytes: usize) {
        let held = FREE_BYTES + share.bytes.as_ref().map_or(0, OwnedSemaphorePermit::num_permits);
        if size_bytes <= held || share.overdraft.is_some() {
            return;
        }
        tokio::select! {
            biased;
            Ok(more) = self.shared.clone().acquire_many_owned((size_bytes - held) as u32) => match &mut share.bytes {
                Some(bytes) => bytes.merge(more),
                None => share.bytes = Some(more),
            },
            overdraft = self.overdraft.clone().acquire_owned() => share.overdraft = overdraft.ok(),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn one_body_goes_past_the_limit_and_small_ones_never_wait() {
        let memory = BodyMemory::new();
        let [mut first, mut second, mut third] = Default::default();
        let grows = |share: &mut Share, bytes| memory.grow(share, bytes).now_or_never().is_some();
        assert!(grows(&mut first, SHARED_BYTES) && grows(&mut second, SHARED_BYTES));
        assert!(grows(&mut third, FREE_BYTES) && !grows(&mut third, 1 << 20));
        drop(second);
        assert!(grows(&mut third, 1 << 20));
    }
}
