//! Random meshes with mixed modes and tight limits, whose nodes fail, join, leave and are lost.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use crate::chaos::{self, Chaos, span};
use crate::scenario::{Action, Scenario, Span, Start, Step, merge};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let names = &NAMES[..*draws.choose(&[2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 5])?];
    // The last node may be one that only it knows of, and that starts late.
    let founders = &names[..names.len() - usize::from(names.len() > 2 && draws.ratio(1, 3)?)];
    scenario.every_node = shared_config(draws)?;
    scenario.workload = chaos::workload(draws)?;
    scenario.workload.row_bytes = scenario.workload.row_bytes.min(2000);
    let mut policy = replication(draws, founders.len() - 1)?;
    for (index, name) in names.iter().enumerate() {
        if draws.ratio(1, 4)? {
            policy = replication(draws, founders.len() - 1)?;
        }
        let peers: Vec<String> = founders.iter().map(|peer| format!("{peer}:8086")).collect();
        let (node_id, address, policy) = (index as i64 + 1, format!("{name}:8086"), policy.clone());
        let config = toml::toml! {
            [cluster]
            node_id = node_id
            cluster_addr = address
            peers = peers
            replication = policy
        };
        scenario.nodes.insert(name.to_string(), config);
    }
    let (chaos, end) =
        (Chaos::new(draws, scenario.names())?, Span::millis(draws.int_in_range(10_000..=30_000)?));
    let mut plot = Plot { draws, chaos, names, time: Span::default(), steps: Vec::new() };
    for late in &names[founders.len()..] {
        let delay = span(plot.draws, 1000, 12_000)?;
        plot.steps
            .push(Step::new(Start::At(Span::default()), late, Action::Stop {}).lasting(delay));
    }
    plot.unfold(end)?;
    scenario.timeline = plot.steps;
    Ok(())
}

fn replication(draws: &mut Unstructured, peers: usize) -> Result<Table> {
    let mode = if draws.ratio(2, 3)? { "sync_quorum" } else { "async" };
    let count = Value::from(draws.int_in_range(1..=peers as i64)?);
    let min_acks = if draws.arbitrary()? { count } else { "majority".into() };
    let ack_timeout_ms = *draws.choose(&[100, 500, 5000])?;
    Ok(toml::toml! { mode = mode min_acks = min_acks ack_timeout_ms = ack_timeout_ms })
}

fn shared_config(draws: &mut Unstructured) -> Result<Table> {
    let (heartbeat_ms, misses) =
        (*draws.choose(&[250, 500, 1000, 2000])?, draws.int_in_range(3..=5)?);
    let (depth, in_flight) = (*draws.choose(&[1, 4, 8192])?, *draws.choose(&[1, 2, 8])?);
    let (coalesce_bytes, receiver_depth) =
        (*draws.choose(&[300, 4000, 8 << 20])?, *draws.choose(&[1, 1024])?);
    let (multiplier, hint_bytes) =
        (draws.int_in_range(0..=2)?, *draws.choose(&[0, 2000, 256 << 20, 256 << 20])?);
    // The smaller limit makes deletes go in slices.
    let transaction_bytes = *draws.choose(&[96 << 10, 512 << 20])?;
    let mut config = toml::toml! {
        [cluster]
        heartbeat_interval_ms = heartbeat_ms
        heartbeat_miss_threshold = misses
        replication_queue_depth = depth
        replication_max_inflight_batches = in_flight
        replication_max_coalesce_body_bytes = coalesce_bytes
        replicate_receiver_queue_depth = receiver_depth
        replication_truncate_stale_peer_multiplier = multiplier
        hinted_handoff_max_bytes = hint_bytes
        [storage]
        max_transaction_bytes = transaction_bytes
    };
    merge(&mut config, &chaos::storage(draws)?);
    Ok(config)
}

struct Plot<'a, 'b> {
    draws: &'a mut Unstructured<'b>,
    chaos: Chaos,
    names: &'static [&'static str],
    time: Span,
    steps: Vec<Step>,
}

impl Plot<'_, '_> {
    fn unfold(&mut self, end: Span) -> Result<()> {
        let longest_lull_millis = *self.draws.choose(&[3000, 8000, 16_000])?;
        let mut episodes: Vec<fn(&mut Self, &str) -> Result<()>> = vec![Self::fault, Self::fault];
        for episode in [
            Self::outage,
            Self::outage,
            Self::lost_origin,
            Self::broken_sync,
            Self::torn_hints,
            Self::departure,
        ] {
            if self.draws.ratio(2, 5)? {
                episodes.push(episode);
            }
        }
        loop {
            self.time.0 += span(self.draws, 500, longest_lull_millis)?.0;
            if self.time >= end {
                break;
            }
            let node = *self.draws.choose(self.names)?;
            self.draws.choose(&episodes)?(self, node)?;
        }
        self.steps.push(Step {
            start: Start::At(end),
            on: Vec::new(),
            action: Action::Wait {},
            lasts: None,
        });
        Ok(())
    }

    fn fault(&mut self, node: &str) -> Result<()> {
        self.steps.extend(self.chaos.fault(self.draws, self.time, node)?);
        Ok(())
    }

    fn outage(&mut self, node: &str) -> Result<()> {
        let outage = self.chaos.outage(self.draws, self.time, node)?;
        self.steps.push(outage.lasting(span(self.draws, 1000, 16_000)?));
        Ok(())
    }

    /// While one node is away, another loses its disk, and what it wrote must come from the rest.
    fn lost_origin(&mut self, away: &str) -> Result<()> {
        self.outage(away)?;
        self.time.0 += span(self.draws, 200, 4000)?.0;
        self.wipe_other_than(away)
    }

    /// An empty node starts to take a full sync over a slow link, and its source is lost.
    fn broken_sync(&mut self, empty: &str) -> Result<()> {
        let slow = Action::SlowNetwork {
            latency: Some(span(self.draws, 20, 200)?),
            bytes_per_second: None,
        };
        self.strike(empty, slow, Span::millis(6000));
        self.strike(empty, Action::Wipe {}, Span::millis(20));
        self.time.0 += span(self.draws, 1000, 5000)?.0;
        self.wipe_other_than(empty)
    }

    /// Power fails while a node writes hints.
    fn torn_hints(&mut self, away: &str) -> Result<()> {
        self.outage(away)?;
        let (writer, death) =
            (self.other_than(away)?, chaos::death(self.draws, Some(".hint"), true)?);
        let length = span(self.draws, 20, 3000)?;
        self.strike(writer, death, length);
        Ok(())
    }

    /// A node leaves or is removed, and joins again by a restart.
    fn departure(&mut self, node: &str) -> Result<()> {
        let id = 1 + self.names.iter().position(|name| *name == node).expect("it is a node");
        let (sql, asked) = match self.draws.int_in_range(0..=2)? {
            0 => ("CALL drain_mesh_node()".to_owned(), node),
            1 => (format!("CALL remove_mesh_node({id})"), node),
            _ => (format!("CALL remove_mesh_node({id})"), self.other_than(node)?),
        };
        self.steps.push(Step::new(Start::At(self.time), asked, Action::attempt(sql)));
        self.steps.push(Step::new(
            Start::After(span(self.draws, 100, 6000)?),
            node,
            Action::Restart {},
        ));
        Ok(())
    }

    fn wipe_other_than(&mut self, spared: &str) -> Result<()> {
        let (node, length) = (self.other_than(spared)?, span(self.draws, 100, 8000)?);
        self.strike(node, Action::Wipe {}, length);
        Ok(())
    }

    fn strike(&mut self, node: &str, action: Action, length: Span) {
        self.steps.push(Step::new(Start::At(self.time), node, action).lasting(length));
    }

    fn other_than(&mut self, node: &str) -> Result<&'static str> {
        let others: Vec<_> = self.names.iter().filter(|name| **name != node).collect();
        self.draws.choose(&others).map(|name| **name)
    }
}
