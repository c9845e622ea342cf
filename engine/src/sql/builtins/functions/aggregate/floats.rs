//! Statistics of floats over a frame that slides.
//!
//! Taking a float out of a total does not undo its rounding: (0.1 + 0.2) - 0.1 is not 0.2. MySQL adds up each
//! frame anew, and so does this while the frame is short. A long frame would make that quadratic, so there
//! the last digits may differ.

use std::collections::VecDeque;

use crate::sql::builtins::functions::Call;
use crate::sql::error::Result;
use crate::sql::types::Environment;

const MAX_KEPT_VALUES: usize = 2048;

pub(super) trait Statistic: Default {
    fn add(&mut self, value: f64);
    fn remove(&mut self, value: f64);
}

#[derive(Default)]
pub(super) struct Frame<S> {
    pub statistic: S,
    pub count: u64,
    /// The newest values. They are all of them if there are `count`.
    kept: VecDeque<f64>,
}

impl<S: Statistic> Frame<S> {
    pub fn add(&mut self, call: &Call) -> Result<()> {
        let value = call.arguments[0].double(call.environment)?;
        if self.kept.len() == MAX_KEPT_VALUES {
            self.kept.pop_front();
        }
        self.kept.push_back(value);
        self.count += 1;
        self.statistic.add(value);
        Ok(())
    }

    pub fn remove(&mut self, call: &Call) -> Result<()> {
        self.count = self.count.saturating_sub(1);
        if self.count >= self.kept.len() as u64 {
            // Any warning about the value was given when it was added.
            self.statistic.remove(call.arguments[0].double(&Environment::default())?);
            return Ok(());
        }
        self.kept.pop_front();
        self.statistic = S::default();
        self.kept.iter().for_each(|value| self.statistic.add(*value));
        Ok(())
    }
}
