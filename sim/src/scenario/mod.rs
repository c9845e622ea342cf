//! A scenario: nodes, a workload, a timeline and what must hold. Scripted ones are read from a
//! file, generated ones can be written to one, and both run on the same stage.

mod action;
mod application;
mod command;
mod connections;
mod load;
mod one_or_many;
mod plain;
mod selector;
mod site;
mod span;
mod start;
mod step;
mod text_file;
pub(crate) mod tls;
mod topology;
mod tree_section;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use toml::{Table, Value};
use understudy::bounds::Bound;
use understudy::config::{Config, ConfigError, Format};
use understudy::marks::Mark;

pub(crate) use action::{Action, DiskOperations, HttpCall, Moment, SqlCall};
pub(crate) use application::{
    Application, BUILT_IN, Draw, OnUnknown, SetupStatement, Template, Transaction,
};
pub(crate) use command::{BackupCall, FailoverCall, ImportCall, RestoreCall, VerifyCall};
pub(crate) use connections::check_connections;
pub(crate) use load::{Crew, Load, LoadChange};
use plain::respell;
pub(crate) use selector::{PRIMARY, Selector};
pub(crate) use site::{ConfigFile, Site};
pub(crate) use span::Span;
pub(crate) use start::{Cue, Start};
pub(crate) use step::{Step, Term};
pub(crate) use text_file::read_text;
pub(crate) use topology::{CrossClusterMode, NodeConfig, Replication, Topology, host_of};

use crate::story::{NodeId, Order, Standing};

#[derive(Clone)]
pub(crate) struct Scenario {
    /// The name of a way.
    pub way: &'static str,
    pub story: String,
    /// Seeds that once failed. Tests run them besides the usual ones.
    pub seeds: Vec<u64>,
    /// Whether peers and clients speak only TLS.
    pub tls: bool,
    /// Config that all nodes share. A node's own keys win.
    pub every_node: Table,
    /// Each node's config by its name, which is also its host name.
    pub nodes: BTreeMap<String, Table>,
    /// The engine's bounds that are small on every node.
    pub small_bounds: Vec<Bound>,
    pub workload: WorkloadSection,
    /// A user's application, which runs beside the workload.
    pub application: Option<Arc<Application>>,
    pub timeline: Vec<Step>,
    /// Calls to make once the cluster has converged.
    pub finally: Vec<Step>,
    pub expect: Expectations,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct WorkloadSection {
    pub writers: usize,
    pub readers: usize,
    pub databases: NonZeroUsize,
    /// A client's mean rest between two operations.
    pub rest: Span,
    /// The most padding that a row carries.
    pub row_bytes: usize,
    /// Whether to mix in schema changes and the statements that are hard to replicate.
    pub hard_sql: bool,
    /// Whether one more client changes accounts, and tries them on every node.
    pub accounts: bool,
    /// The application's `clients` and `rest`, where they are to differ from its file's.
    pub app_clients: Option<usize>,
    pub app_rest: Option<Span>,
}

impl Default for WorkloadSection {
    fn default() -> WorkloadSection {
        WorkloadSection {
            writers: 3,
            readers: 2,
            databases: NonZeroUsize::MIN,
            rest: Span::millis(200),
            row_bytes: 100,
            hard_sql: true,
            accounts: false,
            app_clients: None,
            app_rest: None,
        }
    }
}

/// What a scenario asks for beyond the promises that every run is held to.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Expectations {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub roles: BTreeMap<String, Standing>,
    pub lost_acked_writes: Option<Amount>,
    pub max_lost_writes: Option<usize>,
    pub max_time_without_writes: Option<Span>,
    /// Whether the simulated operator has to intervene.
    pub operator_help: Option<Amount>,
    /// Coverage marks that every seed must reach. They show that what the scenario describes really
    /// happened.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub marks: Vec<Mark>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Amount {
    None,
    Some,
}

impl Scenario {
    /// The step of this index, where those of `finally` follow those of the timeline.
    pub fn step(&self, index: usize) -> &Step {
        self.timeline.get(index).unwrap_or_else(|| &self.finally[index - self.timeline.len()])
    }

    /// About when the timeline's last step starts, if every step takes no time.
    pub fn length(&self) -> Span {
        let mut time = Span::default();
        let steps = self.timeline.iter().filter(|step| !step.action.is_reseed());
        let starts = steps.map(|step| {
            time = step.start.earliest(time);
            time
        });
        starts.max().unwrap_or_default()
    }

    /// A scenario with no nodes, in which nothing happens.
    pub fn new(way: &'static str, story: String) -> Scenario {
        Scenario {
            way,
            story,
            seeds: Vec::new(),
            tls: false,
            every_node: Table::new(),
            nodes: BTreeMap::new(),
            small_bounds: Vec::new(),
            workload: WorkloadSection::default(),
            application: None,
            timeline: Vec::new(),
            finally: Vec::new(),
            expect: Expectations::default(),
        }
    }

    /// Runs `application` in place of the scenario's own, if there is one.
    pub fn set_application(&mut self, application: Option<Arc<Application>>) -> Result<(), String> {
        let Some(application) = application else { return Ok(()) };
        if !self.topology().mesh().is_empty() {
            return Err(application.refusal_of_a_mesh());
        }
        self.application = Some(application);
        Ok(())
    }

    pub fn load_at_start(&self) -> Load {
        let WorkloadSection { writers, rest, app_clients, app_rest, .. } = self.workload;
        let application = self.application.as_ref().filter(|it| !it.transactions.is_empty());
        Load {
            workload: Crew { clients: writers, rest: rest.0 },
            application: application
                .map(|it| it.crew.changed(app_clients, app_rest))
                .unwrap_or_default(),
        }
    }

    pub fn load_changes(&self) -> impl Iterator<Item = &LoadChange> {
        self.timeline.iter().filter_map(|step| match &step.action {
            Action::Load(change) => Some(change),
            _ => None,
        })
    }

    pub fn names(&self) -> Vec<String> {
        self.nodes.keys().cloned().collect()
    }

    pub fn check_name(&self, name: &str) -> Result<(), String> {
        if self.nodes.contains_key(name) {
            return Ok(());
        }
        Err(format!("there is no node `{name}`; the nodes are {}", self.names().join(", ")))
    }

    /// The id of the node with this name. Loading has checked that every name in the scenario is a node's.
    pub fn node(&self, name: &str) -> NodeId {
        NodeId(self.nodes.keys().position(|known| known == name).expect("steps name known nodes"))
    }

    /// Each node's whole config, by [`NodeId`].
    pub fn configs(&self) -> Vec<Table> {
        let whole = |own| {
            let mut config = tls::config(tls::DIRECTORY, self.tls);
            merge(&mut config, &self.every_node);
            merge(&mut config, own);
            respell(&mut config);
            config
        };
        self.nodes.values().map(whole).collect()
    }

    /// The node's whole config once the timeline's first `steps` have reconfigured it.
    pub fn config_after(&self, node: NodeId, steps: usize) -> Table {
        let mut whole = self.configs().swap_remove(node.0);
        let own =
            self.timeline[..steps].iter().filter(|it| it.on.iter().any(|it| it == self.name(node)));
        for step in own {
            if let Action::Reconfigure { config, without } = &step.action {
                without.iter().for_each(|path| remove_key(&mut whole, path));
                merge(&mut whole, config);
            }
        }
        whole
    }

    pub fn name(&self, node: NodeId) -> &str {
        self.nodes.keys().nth(node.0).expect("an id is a node's place")
    }

    pub fn topology(&self) -> Topology {
        let read = |(host, config): (&String, Table)| NodeConfig::new(host, config);
        let mut nodes = Vec::from_iter(self.nodes.keys().zip(self.configs()).map(read));
        let steps = self.timeline.iter().enumerate();
        for (index, step) in steps.filter(|(_, it)| matches!(it.action, Action::Reconfigure { .. }))
        {
            for name in &step.on {
                let node = self.node(name);
                nodes[node.0].edits.insert(index, read((name, self.config_after(node, index + 1))));
            }
        }
        Topology { nodes }
    }

    /// Every order in the timeline's SQL statements, whether or not the run gets to carry it out.
    pub fn orders(&self) -> impl Iterator<Item = Order> {
        let statements = self.timeline.iter().flat_map(|step| match &step.action {
            Action::Sql(call) => call.sql.as_slice(),
            _ => &[],
        });
        statements.flat_map(|sql| Order::all_in(sql))
    }

    /// Takes a node out of the scenario's configs, and out of the other nodes' lists of peers.
    pub fn remove_node(&mut self, name: &str) {
        const LISTS: [(&str, &str); 3] =
            [("cluster", "standby_remotes"), ("cluster", "peers"), ("cross_cluster", "master")];
        self.nodes.remove(name);
        for config in self.nodes.values_mut().chain([&mut self.every_node]) {
            for (section, key) in LISTS {
                let list = config.get_mut(section).and_then(|section| section.get_mut(key));
                if let Some(Value::Array(peers)) = list {
                    peers.retain(|peer| topology::host_of(peer).is_none_or(|host| host != name));
                }
            }
        }
    }

    /// Merges `config` into a node's config, and adds the node if it is new.
    pub fn configure(&mut self, name: &str, config: &Table) {
        merge(self.nodes.entry(name.to_owned()).or_default(), config);
    }
}

/// Merges `over` into `base`, recursing into tables. Where both have a value, that of `over` wins.
pub(crate) fn merge(base: &mut Table, over: &Table) {
    for (key, value) in over {
        match (base.get_mut(key), value) {
            (Some(Value::Table(base)), Value::Table(over)) => merge(base, over),
            _ => drop(base.insert(key.clone(), value.clone())),
        }
    }
}

/// Removes the key at a dotted `path`, such as `cluster.replication`.
pub(crate) fn remove_key(config: &mut Table, path: &str) {
    match path.split_once('.') {
        Some((section, rest)) if let Some(Value::Table(inner)) = config.get_mut(section) => {
            remove_key(inner, rest)
        }
        _ => drop(config.remove(path)),
    }
}

pub(crate) fn engine_config(config: &Table) -> Result<Config, ConfigError> {
    Config::parse(&config.to_string(), Format::Toml)
}

/// Points every mention of the address `old`, alone or within a URL or a list, to `new`.
fn replace_address(config: &mut Table, old: &str, new: &str) {
    fn visit(value: &mut Value, old: &str, new: &str) {
        match value {
            Value::Table(table) => replace_address(table, old, new),
            Value::Array(values) => values.iter_mut().for_each(|value| visit(value, old, new)),
            Value::String(text) => {
                let ends_word = |letter| matches!(letter, '/' | '@' | ',' | ' ');
                let swap = |word: &str| match word.trim_end_matches(ends_word) == old {
                    true => word.replacen(old, new, 1),
                    false => word.to_owned(),
                };
                *text = text.split_inclusive(ends_word).map(swap).collect();
            }
            _ => {}
        }
    }
    config.iter_mut().for_each(|(_, value)| visit(value, old, new));
}
