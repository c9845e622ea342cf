//! Steers an exploration toward what it has seen least.

mod plan;
mod situation;

use std::collections::BTreeMap;

use arbitrary::{Result, Unstructured};

pub(crate) use self::situation::Sightings;
use self::situation::{Sighting, Situation};
use super::{Source, Trial, vary};
use crate::aim;
use crate::chaos::span;
use crate::rng::Rng;
use crate::scenario::{Cue, Span, Step};

/// How many runs are proposed before the guide learns from any of them.
pub(crate) const GENERATION_SIZE: usize = 8;

pub(super) fn knob(name: &str, default: f64) -> f64 {
    std::env::var(name).map_or(default, |it| it.parse().unwrap())
}

pub(crate) struct Guide<'a> {
    source: &'a Source,
    /// How many of the proposed scenarios had each trait.
    planned: BTreeMap<plan::Trait, u32>,
    reached: BTreeMap<Situation, Find>,
}

/// The first run that reached a situation.
struct Find {
    trial: std::rc::Rc<Trial>,
    sighting: Sighting,
    /// How many runs have reached the situation, or were variations of this find.
    uses: u32,
}

impl<'a> Guide<'a> {
    pub fn new(source: &'a Source) -> Guide<'a> {
        Guide { source, planned: BTreeMap::new(), reached: BTreeMap::new() }
    }

    pub fn propose(&mut self, seed: u64) -> Trial {
        let mut rng = Rng::new(seed, "guide");
        if rng.percent(knob("G_V", 0.0) as usize) && !self.reached.is_empty() {
            return self
                .vary(seed, &mut Unstructured::new(&rng.draws()))
                .expect("every choice has options");
        }
        let candidates = (0..knob("G_K", 16.0) as usize).map(|_| {
            let mut trial = self.source.trial(rng.below(u32::MAX as usize) as u64);
            plan::condense(&mut trial.scenario);
            let traits = plan::traits(&trial.scenario);
            let rarity =
                |it| 1.0 / f64::from(1 + self.planned.get(it).unwrap_or(&0)).powf(knob("G_N", 1.0));
            let worth = traits.iter().map(rarity).sum::<f64>()
                / plan::cost(&trial.scenario).powf(knob("G_A", 1.0));
            (worth, trial, traits)
        });
        let (_, trial, traits) = candidates
            .max_by(|one, other| one.0.total_cmp(&other.0))
            .expect("there are candidates");
        traits.into_iter().for_each(|it| *self.planned.entry(it).or_default() += 1);
        trial
    }

    pub fn situations(&self) -> usize { self.reached.len() }

    pub fn learn(&mut self, trial: Trial, sightings: Sightings) {
        let trial = std::rc::Rc::new(trial);
        for (situation, sighting) in sightings.0 {
            let find = Find { trial: trial.clone(), sighting, uses: 0 };
            self.reached.entry(situation).or_insert(find).uses += 1;
        }
    }

    fn vary(&mut self, seed: u64, draws: &mut Unstructured) -> Result<Trial> {
        let mut by_mark: BTreeMap<_, u32> = BTreeMap::new();
        self.reached
            .iter()
            .for_each(|(it, find)| *by_mark.entry(it.mark).or_default() += find.uses);
        let fewest = self.reached.iter().map(|(it, find)| by_mark[&it.mark] * find.uses).min();
        let mut rarest = Vec::from_iter(
            self.reached
                .iter_mut()
                .filter(|(it, find)| Some(by_mark[&it.mark] * find.uses) == fewest),
        );
        let (situation, find) = rarest.swap_remove(draws.choose_index(rarest.len())?);
        find.uses += 1;
        let mut trial = Trial::clone(&find.trial);
        let scenario = &mut trial.scenario;
        let Sighting { time, node } = find.sighting;
        let time = Span::millis(time.as_millis() as u64);
        plan::cut_after(scenario, Span(time.0 + Span::millis(8000).0));
        let before = Span(time.0.saturating_sub(span(draws, 5, 3000)?.0));
        let node = scenario.name(node).to_owned();
        match draws.int_in_range(0..=3)? {
            0 => scenario.timeline.push(Step::reseed(before, seed)),
            1 => {
                let cue = Cue {
                    mark: situation.mark,
                    by: Some(node),
                    since: time,
                    delay: Span::default(),
                };
                scenario.timeline.push(aim::fault(scenario, cue, draws)?);
            }
            _ => {
                for _ in 0..2 {
                    let node = draws.choose(&scenario.names())?.clone();
                    let at = if draws.arbitrary()? {
                        before
                    } else {
                        Span(time.0 + span(draws, 5, 3000)?.0)
                    };
                    vary::add_fault(scenario, at, &node, draws)?
                }
            }
        }
        Ok(trial)
    }
}
