//! The ways of replicating. Each has a folder here with its generator, its checkers and what its
//! operator does, a folder of the same name under `scenarios/`, and a line in [`ALL`].

mod admin_commands;
mod automatic;
mod combined;
mod cross_cluster;
mod mesh;
pub(crate) mod standby;
mod tree;

use std::sync::Arc;

use arbitrary::Unstructured;
use understudy::marks::Mark;

use crate::rng::{Recipe, Rng};
use crate::scenario::{Application, NodeConfig, Scenario, Topology};
use crate::stage::{Driver, Operator, Stage, WorkloadNodes};
use crate::tally::Tally;
use crate::workloads::Workloads;

pub(crate) const ALL: &[&dyn Way] = &[
    &standby::Standby,
    &tree::Tree,
    &cross_cluster::CrossCluster,
    &mesh::Mesh,
    &combined::Combined,
    &automatic::Automatic,
];

pub(crate) trait Way: Sync {
    /// The name of this way in `--way` and in a scenario's `way`.
    fn name(&self) -> &'static str;

    /// The coverage marks on this way's paths. A mark that no way claims is expected of all.
    fn marks(&self) -> &'static [Mark];

    /// The ways whose marks are on this way's paths too.
    fn parts(&self) -> &'static [&'static dyn Way] {
        &[]
    }

    /// The hosts that a node dials, according to its config. An error says why the config does not fit this
    /// way.
    fn peers(&self, topology: &Topology, node: &NodeConfig) -> Result<Vec<String>, String>;

    /// Adds nodes, a workload and a timeline to an empty scenario.
    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()>;

    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes;

    /// This way's operators, in the order in which [`Driver`] is to wait for their copies.
    fn operators<'a>(&self, stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> Operators<'a>;
}

pub(crate) type Operators<'a> = Vec<Box<dyn Operator + 'a>>;

/// Runs the stage's scenario, and reports the checkers' findings to the stage.
pub(crate) async fn play<'a>(stage: &'a Stage<'a>) -> Tally {
    let way = of(stage.scenario);
    let workload = Workloads::new(stage, way.workload_nodes(&stage.topology));
    Driver::new(stage, workload.all(), way.operators(stage, &workload)).run().await
}

pub(crate) fn of(scenario: &Scenario) -> &'static dyn Way {
    named(scenario.way).expect("a scenario's way is checked when it is read")
}

/// The way that the configs of `topology` describe.
pub(crate) fn fitting(topology: &Topology) -> &'static dyn Way {
    if topology.has_elections() {
        &automatic::Automatic
    } else {
        fitting_but_for_elections(topology)
    }
}

fn fitting_but_for_elections(topology: &Topology) -> &'static dyn Way {
    let has_tree = !topology.replicants().is_empty();
    let has_mesh = !topology.mesh().is_empty();
    let is_across = topology.nodes.iter().any(|node| node.cross_cluster.is_some());
    match (has_tree, has_mesh, is_across) {
        (true, false, false) => &tree::Tree,
        (true, ..) => &combined::Combined,
        (false, true, _) => &mesh::Mesh,
        (false, false, true) => &cross_cluster::CrossCluster,
        (false, false, false) => &standby::Standby,
    }
}

/// Whether some scenarios of `way` take transactions, so that an application can run in them.
pub(crate) fn takes_transactions(way: &dyn Way) -> bool {
    way.name() != mesh::Mesh.name()
}

pub(crate) fn named(name: &str) -> Result<&'static dyn Way, String> {
    ALL.iter().copied().find(|way| way.name() == name).ok_or_else(|| {
        let names: Vec<&str> = ALL.iter().map(|way| way.name()).collect();
        format!("`{name}` is not a way of replicating; there is {}", names.join(", "))
    })
}

/// The marks that exploring `way` should reach.
pub(crate) fn expected_marks(way: &dyn Way) -> impl Iterator<Item = Mark> {
    let is_shared = |mark: &Mark| ALL.iter().all(|any| !any.marks().contains(mark));
    let is_own =
        move |mark: &Mark| way.parts().iter().chain([&way]).any(|it| it.marks().contains(mark));
    Mark::ALL.iter().copied().filter(move |mark| is_own(mark) || is_shared(mark))
}

/// The scenario of a recipe.
pub(crate) fn generate(way: &'static dyn Way, recipe: &Recipe) -> Scenario {
    let seed = recipe.seed;
    let story = format!("Generated from seed {seed} for the way `{}`.", way.name());
    let mut scenario = Scenario { seeds: vec![seed], ..Scenario::new(way.name(), story) };
    let draws = recipe.bytes("scenario");
    way.generate(&mut scenario, &mut Unstructured::new(&draws)).expect("every choice has options");
    crate::security::generate(&mut scenario, &mut Rng::new(seed, "security"));
    crate::traffic::generate(&mut scenario, &mut Rng::new(seed, "traffic"));
    scenario.small_bounds = crate::chaos::small_bounds(&mut Rng::new(seed, "bounds"));
    let marks = Vec::from_iter(expected_marks(way));
    let draws = recipe.bytes("aims");
    crate::aim::generate(&mut scenario, &marks, &mut Unstructured::new(&draws))
        .expect("every way has marks");
    scenario
}

/// The scenario of a recipe, with `application` if there is one. A scenario around a mesh cannot have that, so
/// it is drawn again. `way` must then [take transactions](takes_transactions).
pub(crate) fn generate_with(
    way: &'static dyn Way,
    recipe: &Recipe,
    application: Option<&Arc<Application>>,
) -> Scenario {
    let mut scenario = generate(way, recipe);
    let mut rng = Rng::new(recipe.seed, "scenario for an application");
    while scenario.set_application(application.cloned()).is_err() {
        let other = generate(way, &Recipe::new(rng.below(usize::MAX) as u64));
        scenario = Scenario { story: scenario.story, seeds: scenario.seeds, ..other };
    }
    if application.is_some() {
        scenario.workload.app_clients = None;
        scenario.workload.app_rest = None;
    }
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
        assert_eq!(expects(Mark::LogTailCut), "standby tree cross-cluster mesh combined automatic");
        assert_eq!(
            expects(Mark::SnapshotInstalled),
            "standby tree cross-cluster combined automatic"
        );
        assert_eq!(expects(Mark::ElectionWon), "automatic");
        assert_eq!(expects(Mark::HintDelivered), "mesh combined");
    }
}
