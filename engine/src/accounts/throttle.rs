//! Slows down a client that keeps giving wrong passwords.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use crate::bounds::Bound;
use crate::host::Instant;

/// This many failed logins in a row cause no delay, since they may be typing mistakes.
const FREE_REFUSALS: u32 = 3;
const FIRST_DELAY: Duration = Duration::from_millis(500);
/// The longest delay. It must leave a client time to finish its handshake.
const DELAY_MAX: Duration = Duration::from_secs(4);
const MEMORY: Duration = Duration::from_secs(15 * 60);

/// For each user's name and client's address: its refusals in a row, and the time of the last.
#[derive(Default)]
pub(crate) struct Throttle(BTreeMap<(String, IpAddr), (u32, Instant)>);

impl Throttle {
    /// Records the outcome of a login, and returns how long to delay the answer. A success that ends a run
    /// of failures is delayed too. Otherwise an attacker could take any slow answer for a failure, and hang
    /// up without waiting.
    pub fn note(&mut self, user: &str, client: IpAddr, is_right: bool, now: Instant) -> Duration {
        let key = (user.to_owned(), client);
        let recent = self.0.remove(&key).filter(|(_, last)| now.since(*last) < MEMORY);
        let refusals = recent.map_or(0, |(refusals, _)| refusals);
        if !is_right {
            if self.0.len() == Bound::ThrottledClients.get() {
                // The table is full. Evict the entries with the fewest failures, so that an attacker cannot
                // clear its own entry by flooding the table with other names.
                let fewest = self.0.values().map(|(refusals, _)| *refusals).min();
                self.0.retain(|_, (it, last)| Some(*it) > fewest && now.since(*last) < MEMORY);
            }
            self.0.insert(key, (refusals.saturating_add(1), now));
        }
        refusals.checked_sub(FREE_REFUSALS).map_or(Duration::ZERO, |doublings| {
            FIRST_DELAY.saturating_mul(2u32.saturating_pow(doublings)).min(DELAY_MAX)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_grow_for_one_client_until_it_succeeds_or_stays_away() {
        let mut throttle = Throttle::default();
        let mut millis = |user: &str, client: u8, is_right, seconds| {
            let now = Instant(Duration::from_secs(seconds));
            throttle.note(user, [10, 0, 0, client].into(), is_right, now).as_millis()
        };
        let delays: Vec<_> = (0..8).map(|_| millis("app", 1, false, 0)).collect();
        assert_eq!(delays, [0, 0, 0, 500, 1000, 2000, 4000, 4000]);
        assert_eq!([millis("app", 2, false, 0), millis("other", 1, false, 0)], [0, 0]);
        (0..3 * Bound::ThrottledClients.get())
            .for_each(|name| assert_eq!(millis(&name.to_string(), 1, false, 0), 0));
        assert_eq!([millis("app", 1, true, 0), millis("app", 1, true, 0)], [4000, 0]);
        assert_eq!((0..4).map(|_| millis("app", 1, false, 0)).last(), Some(500));
        assert_eq!(millis("app", 1, false, MEMORY.as_secs()), 0);
        assert!(throttle.0.len() <= Bound::ThrottledClients.get());
    }
}
