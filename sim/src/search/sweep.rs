//! Many seeds, on several cores.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

pub(crate) struct Sweep {
    pub seeds: Range<u64>,
    /// The distance between two seeds that are run. A stride of 1 runs every seed.
    pub stride: usize,
    pub jobs: usize,
    /// Real time, after which no further seed is begun.
    pub time_limit: Option<Duration>,
}

impl Sweep {
    pub fn new(seeds: Range<u64>, jobs: usize) -> Sweep {
        Sweep { seeds, stride: 1, jobs, time_limit: None }
    }

    /// Runs `work` on each seed, and returns the results in the order of the seeds. On a terminal, it shows
    /// a progress bar.
    pub fn map<T: Send>(&self, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
        let count = self.seeds.end.saturating_sub(self.seeds.start).div_ceil(self.stride as u64);
        let template = match self.time_limit {
            Some(_) => "{spinner} {pos} seeds in {elapsed}",
            None => "{wide_bar} {pos}/{len} seeds, {eta} left",
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let progress = ProgressBar::new(count).with_style(style);
        let began = Instant::now();
        let has_time = |_: &u64| self.time_limit.is_none_or(|limit| began.elapsed() < limit);
        let seeds = Mutex::new(self.seeds.clone().step_by(self.stride).take_while(has_time));
        let results = Mutex::new(Vec::new());
        thread::scope(|scope| {
            for _ in 0..self.jobs {
                scope.spawn(|| {
                    for seed in std::iter::from_fn(|| seeds.lock().next()) {
                        let result = work(seed);
                        results.lock().push((seed, result));
                        progress.inc(1);
                    }
                });
            }
        });
        progress.finish_and_clear();
        let mut results = results.into_inner();
        results.sort_by_key(|(seed, _)| *seed);
        results.into_iter().map(|(_, result)| result).collect()
    }
}
