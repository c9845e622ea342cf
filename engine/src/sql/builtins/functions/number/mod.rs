//! Arithmetic, bit operators, and the functions of numbers.

mod arithmetic;
mod bits;
mod domain;
mod notation;
mod real;
mod rounding;

pub(super) use arithmetic::{DIVISION_DIGITS, quotient, quotient_type};
pub(super) use bits::unequal_lengths;
pub(super) use domain::{Domain, decimal_type};

use super::Function;

pub(super) const ALL: &[&[Function]] =
    &[arithmetic::ALL, bits::ALL, notation::ALL, real::ALL, rounding::ALL];
