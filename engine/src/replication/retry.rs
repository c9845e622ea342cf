//! The retry policy that all ways of replicating share: exponential backoff, with jitter so that nodes do not
//! retry in step.

use std::ops::ControlFlow;
use std::time::Duration;

use crate::host::Host;

const FIRST_DELAY: Duration = Duration::from_millis(20);

/// Runs `attempt` repeatedly, with a [`Backoff`] in between, until it returns `Break`. An attempt is a whole
/// session, from dialling to its end. Each attempt receives `state`, and returns it for the next.
pub(crate) async fn reconnect<State, T, F: Future<Output = ControlFlow<T, State>>>(
    host: &Host,
    longest: Duration,
    state: State,
    attempt: impl Fn(State) -> F,
) -> T {
    reconnect_or_wake(host, longest, state, attempt, std::future::pending).await
}

/// Like [`reconnect`], but a pause ends early if the peer shows that it is back. `wake` is called before each
/// attempt, and returns a future that completes when that happens.
pub(crate) async fn reconnect_or_wake<State, T, F, W>(
    host: &Host,
    longest: Duration,
    mut state: State,
    attempt: impl Fn(State) -> F,
    wake: impl Fn() -> W,
) -> T
where
    F: Future<Output = ControlFlow<T, State>>,
    W: Future<Output = ()>,
{
    let mut backoff = Backoff::new(longest);
    loop {
        let started = host.now();
        let woken = wake();
        state = match attempt(state).await {
            ControlFlow::Continue(state) => state,
            ControlFlow::Break(output) => return output,
        };
        // Reset the backoff only after a session that lasted a while. Otherwise a peer that accepts a
        // connection and then fails would be redialled in a tight loop.
        if host.now().since(started) >= longest {
            backoff = Backoff::new(longest);
        }
        tokio::select! {
            biased;
            () = woken => backoff = Backoff::new(longest),
            () = backoff.wait(host) => {}
        }
    }
}

/// The pauses between the attempts at one piece of work.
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
}
