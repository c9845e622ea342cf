//! Finds when a failure was decided.
//!
//! A *branch* is the same run up to some moment, and has fresh randomness from there on. Before the failure
//! is decided, some branches pass. Afterwards none does.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::report::{Branch, FailureCurve};

/// The run is first cut into this many equal parts.
const PARTS: u64 = 8;
/// Bisection ends at a window of this many milliseconds.
const WINDOW_MILLIS: u64 = 2;

/// `failing` plays the branches from one moment of a run that lasts until `end`, and returns the share that
/// fails. If it returns `None`, the search ends there.
///
/// The window reaches from the last moment at which the share has made no more than half of its rise, to the
/// first from which every branch fails. There is none if they all do from the start.
pub(crate) fn explain(
    end: Duration,
    mut failing: impl FnMut(Duration) -> Option<f64>,
) -> FailureCurve {
    let mut measure = |millis| Some((millis, failing(Duration::from_millis(millis))?));
    let end_millis = end.as_millis() as u64 + 1;
    let mut shares: BTreeMap<u64, f64> =
        (0..=PARTS).map_while(|part| measure(end_millis * part / PARTS)).collect();
    let halfway = shares.get(&0).map_or(1.0, |first| first.midpoint(1.0));
    // Narrows the gap between the last moment whose share `is_low` and the next.
    let mut bisect = |is_low: &dyn Fn(f64) -> bool| loop {
        let (&low, _) = shares.iter().rfind(|(_, share)| is_low(**share))?;
        let (&high, _) = shares.range(low + 1..).next()?;
        if high - low <= WINDOW_MILLIS {
            return Some((low, high));
        }
        shares.extend([measure(low.midpoint(high))?]);
    };
    let window = bisect(&|share| share < 1.0).and_then(|(_, until)| {
        let (from, _) = bisect(&|share| share <= halfway && share < 1.0)?;
        Some(Duration::from_millis(from)..Duration::from_millis(until))
    });
    let branch = |(millis, failing)| Branch { time: Duration::from_millis(millis), failing };
    FailureCurve { branches: shares.into_iter().map(branch).collect(), window }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(steps: &[(u128, f64)]) -> Option<(u128, u128)> {
        let failing = |time: Duration| Some(steps.iter().rfind(|it| it.0 <= time.as_millis())?.1);
        let curve = explain(Duration::from_secs(60), failing);
        assert!(curve.branches.len() < 40);
        curve.window.map(|window| (window.start.as_millis(), window.end.as_millis()))
    }

    #[test]
    fn the_window_closes_in_on_the_rise() {
        let (from, until) = window(&[(0, 0.1), (7_700, 1.0)]).unwrap();
        assert!(from < 7_700 && until >= 7_700 && until - from <= 2);
        let (from, until) = window(&[(0, 0.0), (3_000, 0.9), (41_000, 1.0)]).unwrap();
        assert!((2_998..3_000).contains(&from) && (41_000..41_002).contains(&until));
    }

    #[test]
    fn a_failure_that_no_timing_avoids_has_no_window() {
        assert_eq!(window(&[(0, 1.0)]), None);
    }
}
