//! The ways of replicating. Each has a folder here with its generator, its checkers and what its
//! operator does, a folder of the same name under `scenarios/`, and a line in [`ALL`].

mod combined;
mod cross_cluster;
mod mesh;
pub(crate) mod standby;
mod tree;

use arbitrary::Unstructured;
use futures_util::future::LocalBoxFuture;
use toml::Table;
use understudy::marks::Mark;

use crate::dice::Dice;
use crate::scenario::Scenario;
use crate::stage::Stage;
use crate::tally::Tally;

/// The last is the others together.
pub(crate) const ALL: &[&dyn Way] = &[
    &standby::Standby,
    &tree::Tree,
    &cross_cluster::CrossCluster,
    &mesh::Mesh,
    &combined::Combined,
];

pub(crate) trait Way: Sync {
    /// What `--way` and a scenario's `way` call it.
    fn name(&self) -> &'static str;

    /// The coverage marks on this way's paths. A mark that no single way claims is expected of all.
    fn marks(&self) -> &'static [Mark];

    /// Refuses a node's config if it does not fit the scenario, as by naming an unknown peer.
    fn check_config(&self, scenario: &Scenario, config: &Table) -> Result<(), String>;

    /// Adds nodes, a workload and a timeline to an empty scenario.
    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()>;

    /// Takes a node out of the other nodes' configs, for the shrinker.
    fn forget_node(&self, scenario: &mut Scenario, name: &str);

    /// Plays the timeline beside its clients, waits for convergence, and reports what it finds
    /// broken to the stage.
    fn play<'a>(&self, stage: &'a Stage<'a>) -> LocalBoxFuture<'a, Tally>;
}

pub(crate) fn named(name: &str) -> Result<&'static dyn Way, String> {
    ALL.iter().copied().find(|way| way.name() == name).ok_or_else(|| {
        let names: Vec<&str> = ALL.iter().map(|way| way.name()).collect();
        format!("`{name}` is not a way of replicating; there is {}", names.join(", "))
    })
}

pub(crate) fn of(scenario: &Scenario) -> &'static dyn Way {
    named(scenario.way).expect("a scenario is made by a way, or checked when it is read")
}

/// The marks that exploring `way` should reach.
pub(crate) fn expected_marks(way: &dyn Way) -> impl Iterator<Item = Mark> {
    let single_ways = &ALL[..ALL.len() - 1];
    let is_shared = |mark: &Mark| single_ways.iter().all(|any| !any.marks().contains(mark));
    Mark::ALL.iter().copied().filter(move |mark| way.marks().contains(mark) || is_shared(mark))
}

/// The scenario of a seed.
pub(crate) fn generate(way: &'static dyn Way, seed: u64) -> Scenario {
    let mut bytes = vec![0; 16 << 10];
    Dice::new(seed, "scenario").fill(&mut bytes);
    let mut scenario = Scenario::new(way.name(), format!("Generated from seed {seed}."));
    way.generate(&mut scenario, &mut Unstructured::new(&bytes)).expect("every choice has options");
    scenario
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_way_is_expected_to_reach_only_the_marks_on_its_paths() {
        let expects = |mark| {
            let ways = ALL.iter().filter(|way| expected_marks(**way).any(|it| it == mark));
            ways.map(|way| way.name()).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(expects(Mark::LogTailCut), "standby tree cross-cluster mesh combined");
        assert_eq!(expects(Mark::SnapshotInstalled), "standby tree cross-cluster combined");
        assert_eq!(expects(Mark::HintDelivered), "mesh combined");
    }
}
