//! Steers an exploration toward what it has seen least.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use understudy::marks::Mark;

use super::{Source, Trial};
use crate::run::Outcome;

pub(crate) const GENERATION_SIZE: usize = 8;

pub(crate) struct Guide<'a> {
    source: &'a Source,
}

pub(crate) struct Sightings;

impl Sightings {
    pub fn of(_: &Trial, _: &Outcome) -> Sightings {
        Sightings
    }
}

impl<'a> Guide<'a> {
    pub fn new(source: &'a Source) -> Guide<'a> {
        Guide { source }
    }
    pub fn propose(&mut self, seed: u64) -> Trial {
        self.source.trial(seed)
    }
    pub fn learn(&mut self, _: Trial, _: Sightings) {}
}
