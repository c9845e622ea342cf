//! The one retry policy: soon at first, then less often, never in step with other nodes.

use std::ops::ControlFlow;
use std::time::Duration;

use crate::host::Host;

const FIRST_DELAY: Duration = Duration::from_millis(20);

/// Runs `attempt` again and again, with a [`Backoff`] in between, until it breaks. An attempt is a whole
/// session, from dialling to its end. It is given `state`, and hands that on to the next one.
pub(crate) async fn reconnect<State, T, F: Future<Output = ControlFlow<T, State>>>(
    host: &Host,
    longest: Duration,
    state: State,
    attempt: impl Fn(State) -> F,
) -> T {
    reconnect_or_wake(host, longest, state, attempt, std::future::pending).await
}

/// Like [`reconnect`], but a pause ends early if the peer shows that it is back. `wake` is called before
/// each attempt, and its future completes at such a sign.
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
        // Only a session that held up starts the delays afresh. Otherwise a peer that accepts and
        // then fails would be hammered.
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
