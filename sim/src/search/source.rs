//! Where an exploration gets its scenarios.

use std::sync::Arc;

use arbitrary::Unstructured;

use super::vary;
use crate::rng::Recipe;
use crate::scenario::{Application, Scenario};
use crate::ways::{self, Way};

pub(crate) enum Source {
    /// The generators of these ways, in turn, and an application to run in each scenario.
    Ways(Vec<&'static dyn Way>, Option<Arc<Application>>),
    /// Variations of a scenario that someone has written.
    Written(Box<Scenario>),
}

/// A scenario, and the seed to run it with.
#[derive(Clone)]
pub(crate) struct Trial {
    pub scenario: Scenario,
    pub seed: u64,
}

impl Source {
    pub fn ways(&self) -> Vec<&'static dyn Way> {
        match self {
            Source::Ways(ways, _) => ways.clone(),
            Source::Written(scenario) => vec![ways::of(scenario)],
        }
    }

    pub fn trial(&self, recipe: &Recipe) -> Trial {
        let seed = recipe.seed;
        let scenario = match self {
            Source::Ways(ways, application) => ways::generate_with(
                ways[(seed % ways.len() as u64) as usize],
                recipe,
                application.as_ref(),
            ),
            Source::Written(scenario) => {
                let draws = recipe.bytes("variation");
                let varied = vary::written(scenario, &mut Unstructured::new(&draws));
                Scenario { seeds: vec![seed], ..varied.expect("every choice has options") }
            }
        };
        Trial { scenario, seed }
    }
}
