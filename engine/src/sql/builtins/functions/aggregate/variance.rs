//! Variances and standard deviations.

use super::floats::{Frame, Statistic};
use crate::sql::builtins::functions::{Accumulator, Binding, Call, Function};
use crate::sql::error::{Code, Result};
use crate::sql::types::{DataType, Datum, Environment, Type};

pub(super) const ALL: &[Function] = &[
    Function::aggregate(&["var_pop", "variance"], 1..=1, double, || Spread::start(0, |it| it))
        .with_numbers(|_| true),
    Function::aggregate(&["var_samp"], 1..=1, double, || Spread::start(1, |it| it))
        .with_numbers(|_| true),
    Function::aggregate(&["stddev_pop", "stddev", "std"], 1..=1, double, || {
        Spread::start(0, f64::sqrt)
    })
    .with_numbers(|_| true),
    Function::aggregate(&["stddev_samp"], 1..=1, double, || Spread::start(1, f64::sqrt))
        .with_numbers(|_| true),
];

fn double(_: &Binding) -> Result<Type> {
    Ok(Type::of(DataType::Double))
}

/// The state of Welford's recurrence.
#[derive(Default)]
struct Moments {
    count: f64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Statistic for Moments {
    fn add(&mut self, value: f64) {
        let distance = value - self.mean;
        self.count += 1.0;
        self.mean += distance / self.count;
        self.squares += distance * (value - self.mean);
    }

    fn remove(&mut self, value: f64) {
        let distance = value - self.mean;
        self.count -= 1.0;
        self.mean -= distance / self.count;
        self.squares = (self.squares - distance * (value - self.mean)).max(0.0);
    }
}

struct Spread {
    frame: Frame<Moments>,
    /// How much less than the count the divisor is: 1 for a sample, and 0 for a population.
    correction: u64,
    from_variance: fn(f64) -> f64,
}

impl Spread {
    fn start(correction: u64, from_variance: fn(f64) -> f64) -> Box<dyn Accumulator> {
        Box::new(Spread { frame: Frame::default(), correction, from_variance })
    }
}

impl Accumulator for Spread {
    fn add(&mut self, call: &Call) -> Result<()> {
        self.frame.add(call)
    }

    fn remove(&mut self, call: &Call) -> Result<()> {
        self.frame.remove(call)
    }

    fn result(&self, _: &Type, _: &Environment) -> Result<Datum<'static>> {
        if self.frame.count <= self.correction {
            return Ok(Datum::Null);
        }
        let variance = self.frame.statistic.squares / (self.frame.count - self.correction) as f64;
        if !variance.is_finite() {
            return Err(Code::ResultOutOfRange.error("DOUBLE value is out of range in 'variance'"));
        }
        Ok(Datum::Double((self.from_variance)(variance)))
    }
}
