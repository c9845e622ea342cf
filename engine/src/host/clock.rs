//! The two clocks: a monotonic clock for deadlines, and a wall clock, which may jump in either direction.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{BoxFuture, Host};

/// A node's clocks and its timer.
pub trait Clock: Send + Sync {
    /// Time since an arbitrary origin. It never goes back while the process lives.
    fn now(&self) -> Instant;
    /// The calendar time. It may jump, and may differ from every other node's.
    fn wall_time(&self) -> Timestamp;
    /// Completes once `duration` has passed by [`Clock::now`].
    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()>;
}

/// A reading of the monotonic clock. Readings of different processes cannot be compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(pub Duration);

impl Instant {
    pub(crate) fn since(self, earlier: Instant) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Instant;

    fn add(self, duration: Duration) -> Instant {
        Instant(self.0.saturating_add(duration))
    }
}

/// Microseconds since 1970 in UTC. No safety decision rests on one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// The time from `earlier` to `self`, or zero if `earlier` is in fact later.
    pub(crate) fn since(self, earlier: Timestamp) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0).max(0) as u64)
    }
}

/// As MySQL prints a `DATETIME(6)`.
impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match jiff::Timestamp::from_microsecond(self.0) {
            Ok(time) => write!(formatter, "{}", time.strftime("%Y-%m-%d %H:%M:%S%.6f")),
            Err(_) => write!(formatter, "{} microseconds after 1970", self.0),
        }
    }
}

impl Host {
    pub(crate) fn now(&self) -> Instant {
        self.clock.now()
    }

    pub(crate) fn wall_time(&self) -> Timestamp {
        self.clock.wall_time()
    }

    pub(crate) fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        self.clock.sleep(duration)
    }

    /// `None` if `limit` passes first. Work that is ready at once never starts a timer.
    pub(crate) async fn timeout<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        tokio::select! {
            biased;
            output = work => Some(output),
            () = async { self.sleep(limit).await } => None,
        }
    }
}
