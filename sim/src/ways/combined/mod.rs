//! The ways together: a primary and its standbys that feed a tree, triggers and other clusters, or a
//! mesh with one node that feeds a tree and triggers.
//!
//! Each way brings its own operator and checkers, and finds its nodes by their configs.

pub(super) mod generate;

use arbitrary::Unstructured;
use understudy::marks::Mark;

use super::cross_cluster::{CrossCluster, CrossClusterOperator};
use super::mesh::Mesh;
use super::standby::Standby;
use super::tree::Tree;
use super::{Operators, Way};
use crate::scenario::CrossClusterMode::{Master, Receiver};
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::stage::{Stage, WorkloadNodes};
use crate::workloads::Workloads;

pub(crate) struct Combined;

impl Way for Combined {
    fn name(&self) -> &'static str {
        "combined"
    }

    fn marks(&self) -> &'static [Mark] {
        &[]
    }

    fn parts(&self) -> &'static [&'static dyn Way] {
        &[&Standby, &Tree, &CrossCluster, &Mesh]
    }

    fn peers(&self, topology: &Topology, node: &NodeConfig) -> Result<Vec<String>, String> {
        let mut peers = Tree.peers(topology, node)?;
        let sources = topology.tree_sources();
        if node.cross_cluster.is_some() {
            peers.extend(CrossCluster.peers(topology, node)?);
            if topology.across_clusters(Master) != sources {
                return Err("the master's nodes must be those of the tree's source".to_owned());
            }
        }
        if node.is_in_mesh() {
            peers.extend(Mesh.peers(topology, node)?);
            if !matches!(sources[..], [source] if topology[source].is_in_mesh()) {
                return Err("the tree's source must be one node of the mesh".to_owned());
            }
        }
        Ok(peers)
    }

    fn generate(&self, scenario: &mut Scenario, draws: &mut Unstructured) -> arbitrary::Result<()> {
        generate::fill(scenario, draws)
    }

    fn workload_nodes(&self, topology: &Topology) -> WorkloadNodes {
        let mut workload_nodes = Tree.workload_nodes(topology);
        let mesh = topology.mesh();
        workload_nodes.holders.extend(topology.across_clusters(Receiver));
        if mesh.is_empty() {
            workload_nodes
        } else {
            WorkloadNodes { writable: mesh, ..workload_nodes }
        }
    }

    fn operators<'a>(&self, stage: &'a Stage<'a>, workload: &'a Workloads<'a>) -> Operators<'a> {
        let mut operators = Operators::new();
        if !stage.topology.mesh().is_empty() {
            operators.extend(Mesh.operators(stage, workload));
        }
        if !stage.topology.across_clusters(Master).is_empty() {
            operators.push(Box::new(CrossClusterOperator::new(stage)));
        }
        operators.extend(Tree.operators(stage, workload));
        operators
    }
}
