//! Steers an exploration toward what it has seen least.
//!
//! Generating a scenario takes a hundredth of the time that running it does. So the guide makes several
//! candidates for each run, and takes the one that plans the most that is new for its cost. Some sets of
//! candidates are fresh. The others are variations of a run that reached a rare [`Situation`]: they have its
//! cluster and the start of its timeline, and go on in another way.

mod plan;
mod situation;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub(crate) use self::situation::Situation;
use super::{Source, Trial};
use crate::rng::{Recipe, Rng};

/// How many runs are proposed before the guide learns from any of them.
pub(crate) const GENERATION_SIZE: usize = 8;
const CANDIDATES: usize = 16;
const VARIATION_PERCENT: usize = 30;
/// A variation shares this many bytes of its parent's recipe. The configs take about the first thirty.
const SHARED_BYTES: Range<usize> = 30..150;

pub(crate) struct Guide<'a> {
    source: &'a Source,
    /// How many of the proposed scenarios had each trait.
    planned: BTreeMap<plan::Trait, u32>,
    reached: BTreeMap<Situation, Find>,
}

/// The first run that reached a situation.
struct Find {
    recipe: Recipe,
    /// How many runs have reached the situation, or were variations of this find.
    uses: u32,
}

impl<'a> Guide<'a> {
    pub fn new(source: &'a Source) -> Guide<'a> {
        Guide { source, planned: BTreeMap::new(), reached: BTreeMap::new() }
    }

    /// The next run. Its recipe is for [`Guide::learn`].
    pub fn propose(&mut self, seed: u64) -> (Recipe, Trial) {
        let mut rng = Rng::new(seed, "guide");
        let parent = if rng.percent(VARIATION_PERCENT) { self.rarest_find(&mut rng) } else { None };
        let candidates = (0..CANDIDATES).map(|_| {
            let seed = rng.below(u32::MAX as usize) as u64;
            let recipe = match &parent {
                Some(parent) => {
                    parent.fork(SHARED_BYTES.start + rng.below(SHARED_BYTES.len()), seed)
                }
                None => Recipe::new(seed),
            };
            let mut trial = self.source.trial(&recipe);
            plan::condense(&mut trial.scenario);
            let traits = plan::traits(&trial.scenario);
            let rarity = |it| 1.0 / f64::from(1 + self.planned.get(it).unwrap_or(&0));
            let worth = traits.iter().map(rarity).sum::<f64>() / plan::cost(&trial.scenario);
            (worth, recipe, trial, traits)
        });
        let best = candidates.max_by(|one, other| one.0.total_cmp(&other.0));
        let (_, recipe, trial, traits) = best.expect("there are candidates");
        traits.into_iter().for_each(|it| *self.planned.entry(it).or_default() += 1);
        (recipe, trial)
    }

    pub fn learn(&mut self, recipe: &Recipe, situations: BTreeSet<Situation>) {
        for situation in situations {
            self.reached
                .entry(situation)
                .or_insert_with(|| Find { recipe: recipe.clone(), uses: 0 })
                .uses += 1;
        }
    }

    /// How many different situations the runs have reached.
    pub fn situations(&self) -> usize {
        self.reached.len()
    }

    /// Picks one of the rarest situations of the rarest marks, and returns the recipe that first reached it.
    fn rarest_find(&mut self, rng: &mut Rng) -> Option<Recipe> {
        let mut by_mark: BTreeMap<_, u64> = BTreeMap::new();
        for (situation, find) in &self.reached {
            *by_mark.entry(situation.mark).or_default() += u64::from(find.uses);
        }
        let commonness = |(situation, find): &(&Situation, &mut Find)| {
            (by_mark[&situation.mark] * u64::from(find.uses), rng.below(usize::MAX))
        };
        let (_, find) = self.reached.iter_mut().min_by_key(commonness)?;
        find.uses += 1;
        Some(find.recipe.clone())
    }
}
