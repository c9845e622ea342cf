//! Many seeds, on several cores.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use crate::interrupt;

pub(crate) struct Sweep {
    pub seeds: Range<u64>,
    /// The distance between two seeds that are run. A stride of 1 runs every seed.
    pub stride: usize,
    pub jobs: usize,
    /// Real time, after which no further seed is begun.
    pub time_limit: Option<Duration>,
}

/// A sweep that is under way. On a terminal, it shows a progress bar.
pub(crate) struct Sweeping<'a> {
    sweep: &'a Sweep,
    progress: ProgressBar,
    began: Instant,
    is_called_off: AtomicBool,
}

impl Sweep {
    pub fn new(seeds: Range<u64>, jobs: usize) -> Sweep {
        Sweep { seeds, stride: 1, jobs, time_limit: None }
    }

    /// Runs `work` on each seed, and returns the results in the order of the seeds. After an
    /// [`interrupt`], some are missing, and the last may be of runs that were cut short.
    pub fn map<T: Send>(&self, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
        let sweeping = self.begin();
        sweeping.map(sweeping.seeds(), work)
    }

    pub fn begin(&self) -> Sweeping<'_> {
        let count = self.seeds.end.saturating_sub(self.seeds.start).div_ceil(self.stride as u64);
        let template = match self.time_limit {
            Some(_) => "{spinner} {pos} seeds in {elapsed}",
            None => "{wide_bar} {pos}/{len} seeds, {eta} left",
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        Sweeping {
            sweep: self,
            progress: ProgressBar::new(count)
                .with_style(style)
                .with_finish(ProgressFinish::AndClear),
            began: Instant::now(),
            is_called_off: AtomicBool::new(false),
        }
    }
}

impl Sweeping<'_> {
    /// The seeds, for as long as the sweep goes on.
    pub fn seeds(&self) -> impl Iterator<Item = u64> + Send {
        self.sweep.seeds.clone().step_by(self.sweep.stride).take_while(|_| self.goes_on())
    }

    /// Runs `work` on each item for as long as the sweep goes on, and returns the results in their order.
    pub fn map<I, T: Send>(
        &self,
        items: impl Iterator<Item = I> + Send,
        work: impl Fn(I) -> T + Sync,
    ) -> Vec<T> {
        let items = Mutex::new(items.enumerate().take_while(|_| self.goes_on()));
        let results = Mutex::new(Vec::new());
        thread::scope(|scope| {
            for _ in 0..self.sweep.jobs {
                scope.spawn(|| {
                    for (place, item) in std::iter::from_fn(|| items.lock().next()) {
                        let result = work(item);
                        results.lock().push((place, result));
                        self.progress.inc(1);
                    }
                });
            }
        });
        let mut results = results.into_inner();
        results.sort_by_key(|(place, _)| *place);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// Prints a line at once, above the progress bar.
    pub fn say(&self, line: &str) {
        self.progress.suspend(|| interrupt::say(line));
    }

    /// Lets the runs that have begun finish, and begins no more.
    pub fn call_off(&self) {
        self.is_called_off.store(true, Ordering::Relaxed);
    }

    fn goes_on(&self) -> bool {
        !self.is_called_off.load(Ordering::Relaxed)
            && !interrupt::is_raised()
            && self.sweep.time_limit.is_none_or(|limit| self.began.elapsed() < limit)
    }
}
