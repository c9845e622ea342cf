//! The one retry policy: soon at first, then less often, never in step with other nodes.

use std::time::Duration;

use crate::host::Host;

const FIRST_DELAY: Duration = Duration::from_millis(20);

pub(crate) struct Backoff {
    delay: Duration,
    longest: Duration,
}

impl Backoff {
    pub fn new(longest: Duration) -> Backoff {
        Backoff { delay: FIRST_DELAY.min(longest), longest }
    }

    /// Sleeps between half of the delay and all of it, and doubles the delay.
    pub async fn wait(&mut self, host: &Host) {
        let share = 500 + (host.random_u64() % 501) as u32;
        host.sleep(self.delay / 1000 * share).await;
        self.delay = self.longest.min(self.delay * 2);
    }

    /// After an attempt that lasted for `lasted`. Only one that held up starts the delays afresh;
    /// otherwise a peer that accepts and then fails would be hammered.
    pub fn note_attempt(&mut self, lasted: Duration) {
        if lasted >= self.longest {
            *self = Backoff::new(self.longest);
        }
    }
}
