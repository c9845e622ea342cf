//! TODO

use super::Function;

pub(super) const ALL: &[&[Function]] = &[];
