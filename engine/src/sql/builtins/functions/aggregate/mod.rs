//! The aggregate functions, each of which can also slide over a window.

mod bits;
mod concat;
mod floats;
mod sum;
mod variance;

use super::Function;

pub(super) const ALL: &[&[Function]] = &[bits::ALL, concat::ALL, sum::ALL, variance::ALL];
