//! True simulated time, which is madsim's, and each machine's own clocks.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use madsim::time::TimeHandle;
use parking_lot::Mutex;
use understudy::host::{BoxFuture, Clock, Instant, Timestamp};

/// 2030-01-01, in microseconds since 1970.
const CALENDAR_START_MICROS: i64 = 1_893_456_000_000_000;
/// Stands in for waits that mean "never", which would overflow madsim's clock.
const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(super) fn now() -> Duration {
    TimeHandle::try_current().map_or(Duration::ZERO, |time| time.elapsed())
}

pub(super) fn calendar_ns() -> i64 {
    CALENDAR_START_MICROS * 1000 + now().as_nanos() as i64
}

/// The wakers that are due at one time, in the order in which they were set.
///
/// madsim fires timers of equal time in an order that depends on all other timers, even on much later ones.
/// So it gets only one timer for each time, and a step's timer cannot change what happens before it.
struct Alarm {
    deadline: Duration,
    wakers: Mutex<Vec<Waker>>,
}

thread_local! {
    /// madsim's timers own the alarms, so that the tasks which they wake end with the runtime.
    static ALARMS: RefCell<BTreeMap<Duration, Weak<Alarm>>> = const { RefCell::new(BTreeMap::new()) };
}

impl Wake for Alarm {
    fn wake(self: Arc<Alarm>) {
        ALARMS.with_borrow_mut(|alarms| alarms.remove(&self.deadline));
        let wakers = std::mem::take(&mut *self.wakers.lock());
        wakers.into_iter().for_each(Waker::wake);
    }
}

pub(super) fn wake_at(deadline: Duration, waker: &Waker) {
    let Some(time) = TimeHandle::try_current() else { return };
    let Some(left) = deadline.checked_sub(time.elapsed()).filter(|left| !left.is_zero()) else {
        return waker.wake_by_ref();
    };
    if let Some(alarm) = ALARMS.with_borrow(|alarms| alarms.get(&deadline)?.upgrade()) {
        return alarm.wakers.lock().push(waker.clone());
    }
    let alarm = Arc::new(Alarm { deadline, wakers: Mutex::new(vec![waker.clone()]) });
    ALARMS.with_borrow_mut(|alarms| alarms.insert(deadline, Arc::downgrade(&alarm)));
    // madsim rounds a new sleep up to a millisecond, but not one that is reset. Its timer stays
    // set when the sleep is dropped.
    let mut sleep = time.sleep(Duration::ZERO);
    Pin::new(&mut sleep).reset(time.now_instant() + left);
    let _pending = Pin::new(&mut sleep).poll(&mut Context::from_waker(&alarm.into()));
}

/// Unlike madsim's sleep, this sets one timer and not one for each poll.
pub(super) fn sleep(duration: Duration) -> impl Future<Output = ()> + Send {
    let deadline = now() + duration.min(FOR_EVER);
    let mut waiting: Option<Waker> = None;
    std::future::poll_fn(move |context| {
        if now() >= deadline {
            return Poll::Ready(());
        }
        if !waiting.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
            wake_at(deadline, waiting.insert(context.waker().clone()));
        }
        Poll::Pending
    })
}

/// A machine's clocks, which may be set wrong and run at the wrong rate.
#[derive(Clone)]
pub(super) struct MachineClock(Arc<Mutex<ClockSetting>>);

struct ClockSetting {
    /// The true time of the last change of rate, and what the clock read then.
    since: Duration,
    reading: Duration,
    rate: f64,
    calendar_offset_micros: i64,
}

impl ClockSetting {
    fn read(&self) -> Duration {
        self.reading + (now() - self.since).mul_f64(self.rate)
    }
}

impl MachineClock {
    /// A clock that has already counted `uptime`, so that no two machines agree by accident.
    pub fn new(uptime: Duration) -> MachineClock {
        let calendar_offset_micros = CALENDAR_START_MICROS - uptime.as_micros() as i64;
        let setting =
            ClockSetting { since: now(), reading: uptime, rate: 1.0, calendar_offset_micros };
        MachineClock(Arc::new(Mutex::new(setting)))
    }

    pub fn jump(&self, micros: i64) {
        self.0.lock().calendar_offset_micros += micros;
    }

    pub fn set_rate(&self, rate: f64) {
        let mut setting = self.0.lock();
        setting.reading = setting.read();
        setting.since = now();
        setting.rate = rate;
    }

    /// The true time until the clock reads `deadline`, or `None` if it has passed that already.
    fn until(&self, deadline: Duration) -> Option<Duration> {
        let setting = self.0.lock();
        let left = deadline.checked_sub(setting.read())?;
        Some(left.div_f64(setting.rate) + Duration::from_micros(20))
    }
}

impl Clock for MachineClock {
    fn now(&self) -> Instant {
        Instant(self.0.lock().read())
    }

    fn wall_time(&self) -> Timestamp {
        let setting = self.0.lock();
        Timestamp(setting.calendar_offset_micros + setting.read().as_micros() as i64)
    }

    fn sleep(&self, duration: Duration) -> BoxFuture<'static, ()> {
        let clock = self.clone();
        let deadline = self.now().0 + duration.min(FOR_EVER);
        Box::pin(async move {
            while let Some(left) = clock.until(deadline) {
                sleep(left).await;
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use madsim::runtime::Runtime;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_sleep_can_be_shorter_than_a_millisecond() {
        Runtime::new().block_on(async {
            sleep(Duration::from_micros(100)).await;
            assert_eq!(now().as_micros(), 100);
        });
    }

    #[test]
    fn a_fast_clock_ends_its_sleeps_early() {
        Runtime::new().block_on(async {
            let clock = MachineClock::new(SECOND);
            clock.set_rate(2.0);
            Clock::sleep(&clock, 10 * SECOND).await;
            assert_eq!((now().as_secs(), clock.now().0.as_secs()), (5, 11));
        });
    }

    #[test]
    fn a_jump_moves_the_calendar_and_not_the_deadlines() {
        Runtime::new().block_on(async {
            let clock = MachineClock::new(SECOND);
            let before = (clock.now(), clock.wall_time());
            clock.jump(-7);
            assert_eq!((clock.now(), clock.wall_time().0), (before.0, before.1.0 - 7));
        });
    }
}
