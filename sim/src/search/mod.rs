//! Work that takes many runs: sweeps, guided exploration, shrinking and explaining.

mod explain;
mod guide;
mod shrink;
mod source;
mod sweep;
mod symptom;
mod vary;

pub(crate) use self::explain::explain;
pub(crate) use self::guide::{GENERATION_SIZE, Guide, Situation};
pub(crate) use self::shrink::{RATED_SEEDS, Shrunk, shrink};
pub(crate) use self::source::{Source, Trial};
pub(crate) use self::sweep::{Sweep, Sweeping};
pub(crate) use self::symptom::Symptom;
