//! How many tasks have finished lately, and what they cost.

use std::collections::VecDeque;
use std::time::Duration;

use crate::bounds::Bound;
use crate::host::Instant;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct TaskTotals {
    pub tasks: u64,
    pub groups: u64,
    pub cost: Duration,
    /// Tasks that commit together share their cost evenly.
    pub highest_cost: Duration,
}

impl TaskTotals {
    fn add(&mut self, other: TaskTotals) {
        self.tasks += other.tasks;
        self.groups += other.groups;
        self.cost += other.cost;
        self.highest_cost = self.highest_cost.max(other.highest_cost);
    }
}

#[derive(Default)]
pub(super) struct TaskMeter {
    pub total: TaskTotals,
    /// The totals for each second in which a task finished, oldest first.
    seconds: VecDeque<(u64, TaskTotals)>,
}

impl TaskMeter {
    pub fn add(&mut self, now: Instant, tasks: usize, groups: usize, cost: Duration) {
        let second = now.0.as_secs();
        let highest_cost = cost / tasks.max(1) as u32;
        let tally = TaskTotals { tasks: tasks as u64, groups: groups as u64, cost, highest_cost };
        self.total.add(tally);
        match self.seconds.back_mut() {
            Some((last, so_far)) if *last == second => so_far.add(tally),
            _ => self.seconds.push_back((second, tally)),
        }
        let window_secs = Bound::MeterWindowSecs.get() as u64;
        while self.seconds.pop_front_if(|(old, _)| *old + window_secs < second).is_some() {}
    }

    /// Returns the totals of the current second and the `secs` before it, and the length of that period.
    pub fn recent(&self, now: Instant, secs: u64) -> (TaskTotals, Duration) {
        let first = now.0.as_secs().saturating_sub(secs.min(Bound::MeterWindowSecs.get() as u64));
        let mut tally = TaskTotals::default();
        self.seconds
            .iter()
            .filter(|(second, _)| *second >= first)
            .for_each(|(_, it)| tally.add(*it));
        (tally, now.since(Instant(Duration::from_secs(first))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_covers_only_its_window() {
        let mut meter = TaskMeter::default();
        let millis = Duration::from_millis;
        meter.add(Instant(millis(1000)), 1, 1, millis(90));
        meter.add(Instant(millis(8000)), 4, 2, millis(8));
        meter.add(Instant(millis(8500)), 1, 0, millis(3));
        let recent = TaskTotals { tasks: 5, groups: 2, cost: millis(11), highest_cost: millis(3) };
        assert_eq!(meter.recent(Instant(millis(10_250)), 2), (recent, millis(2250)));
        assert_eq!(meter.recent(Instant(millis(10_250)), u64::MAX).0, meter.total);
    }
}
