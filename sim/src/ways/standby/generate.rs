//! Random clusters, and an operator who is sometimes careful and sometimes not.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use super::assume_role;
use crate::chaos::{self, Chaos, span};
use crate::scenario::{Action, Scenario, Span, Start, Step, merge};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let names = &NAMES[..*draws.choose(&[2, 2, 2, 2, 3, 3, 3, 3, 4, 5])?];
    scenario.every_node = shared_config(draws, names.len() - 1)?;
    scenario.workload = chaos::workload(draws)?;
    let second_primary = draws.ratio(1, 25)?;
    for (index, name) in names.iter().enumerate() {
        let is_rival = index == 1 && second_primary;
        let epoch = if is_rival { draws.int_in_range(1..=2)? } else { 1 };
        let role = if index == 0 || is_rival { "primary" } else { "standby" };
        scenario.nodes.insert(name.to_string(), node_config(names, name, role, epoch));
    }
    let chaos = Chaos::new(draws, scenario.names())?;
    let epoch = 1 + u64::from(second_primary);
    let mut plot = Plot {
        draws,
        chaos,
        names,
        primary: names[0],
        epoch,
        time: Span::default(),
        steps: Vec::new(),
    };
    plot.unfold()?;
    scenario.timeline = plot.steps;
    Ok(())
}

pub(crate) fn node_config(names: &[&str], own: &str, role: &str, epoch: i64) -> Table {
    let remote = |name: &&str| {
        let (name, address) = (*name, format!("{name}:8086"));
        Value::from(toml::toml! { name = name address = address })
    };
    let remotes: Vec<Value> = names.iter().filter(|name| **name != own).map(remote).collect();
    toml::toml! {
        [cluster]
        bootstrap_role = role
        bootstrap_epoch = epoch
        standby_remotes = remotes
    }
}

pub(crate) fn shared_config(draws: &mut Unstructured, standbys: usize) -> Result<Table> {
    let mode = if draws.ratio(2, 3)? { "sync_quorum" } else { "async" };
    let count = Value::from(draws.int_in_range(1..=standbys as i64)?);
    let min_acks = if draws.arbitrary()? { count } else { "majority".into() };
    let ack_timeout_ms = *draws.choose(&[50, 1000, 5000])?;
    let heartbeat_interval_ms = *draws.choose(&[100, 500, 500, 1000])?;
    let peer_timeout_ms = heartbeat_interval_ms * draws.int_in_range(3..=6)?;
    let demotion_timeout_ms = *draws.choose(&[100, 2000, 9500])?;
    let lock_timeout_ms = *draws.choose(&[200, 30_000])?;
    let mut config = toml::toml! {
        [behavior]
        lock_wait_timeout_ms = lock_timeout_ms
        idle_lock_timeout_ms = lock_timeout_ms
        [cluster]
        heartbeat_interval_ms = heartbeat_interval_ms
        peer_timeout_ms = peer_timeout_ms
        demotion_timeout_ms = demotion_timeout_ms
        replication = { mode = mode, min_acks = min_acks, ack_timeout_ms = ack_timeout_ms }
    };
    merge(&mut config, &chaos::storage(draws)?);
    Ok(config)
}

/// A timeline in the making. It is fixed before the run, so `primary` is only what the operator
/// believes. Where a call has failed and the belief is wrong, later orders become mistakes, which
/// is welcome.
struct Plot<'a, 'b> {
    draws: &'a mut Unstructured<'b>,
    chaos: Chaos,
    names: &'static [&'static str],
    primary: &'static str,
    /// The highest that any order has used.
    epoch: u64,
    time: Span,
    steps: Vec<Step>,
}

impl Plot<'_, '_> {
    fn unfold(&mut self) -> Result<()> {
        let end = Span::millis(self.draws.int_in_range(30_000..=100_000)?);
        let longest_lull_millis = *self.draws.choose(&[6000, 15_000, 30_000])?;
        // Each kind of episode is on or off for the whole scenario, like the kinds of fault.
        let mut episodes: Vec<fn(&mut Self) -> Result<()>> = vec![Self::fault, Self::fault];
        for episode in [
            Self::planned_failover,
            Self::forced_failover,
            Self::forced_failover,
            Self::racing_promotions,
            Self::blunder,
            Self::policy_change,
        ] {
            if self.draws.arbitrary()? {
                episodes.push(episode);
            }
        }
        loop {
            self.time.0 += span(self.draws, 500, longest_lull_millis)?.0;
            if self.time >= end {
                break;
            }
            self.draws.choose(&episodes)?(self)?;
        }
        self.steps.push(Step {
            start: Start::At(end),
            on: Vec::new(),
            action: Action::Wait {},
            lasts: None,
        });
        Ok(())
    }

    fn fault(&mut self) -> Result<()> {
        let node = if self.draws.ratio(1, 3)? { self.primary } else { self.anyone()? };
        self.steps.extend(self.chaos.fault(self.draws, self.time, node)?);
        Ok(())
    }

    fn planned_failover(&mut self) -> Result<()> {
        let (old, new, epoch) = (self.primary, self.a_standby()?, self.next_epoch());
        let demotion = match self.draws.ratio(1, 3)? {
            true => format!("CALL transition_to_standby({epoch}, 1)"),
            false => assume_role("standby", epoch),
        };
        self.maybe_interfere(&[old, new])?;
        self.order(Start::At(self.time), old, demotion);
        let start =
            if self.draws.ratio(1, 4)? { self.soon()? } else { Start::After(Span::default()) };
        self.promote(start, new, epoch);
        Ok(())
    }

    fn forced_failover(&mut self) -> Result<()> {
        let (old, new, epoch) = (self.primary, self.a_standby()?, self.next_epoch());
        if self.draws.ratio(1, 3)? {
            // The successor has fallen behind by the time that it is needed.
            let lag = span(self.draws, 500, 8000)?;
            self.steps.push(self.chaos.outage(self.draws, self.time, new)?.lasting(lag));
            self.time.0 += lag.0;
        }
        let mut outage = self.chaos.outage(self.draws, self.time, old)?;
        if self.draws.ratio(1, 4)? {
            // Only the successor loses sight of the primary, so the others hear from both.
            let cut = Action::Partition { from: vec![new.to_owned()], one_way: false, flap: None };
            outage = Step::new(Start::At(self.time), old, cut);
        }
        self.steps.push(outage.lasting(span(self.draws, 1000, 16_000)?));
        self.time.0 += span(self.draws, 5, 4000)?.0;
        self.maybe_interfere(&[new])?;
        self.promote(Start::At(self.time), new, epoch);
        Ok(())
    }

    fn racing_promotions(&mut self) -> Result<()> {
        let (first, second, epoch) = (self.a_standby()?, self.anyone()?, self.next_epoch());
        let other_epoch = if self.draws.arbitrary()? { epoch } else { self.next_epoch() };
        if self.draws.arbitrary()? {
            let outage = self.chaos.outage(self.draws, self.time, self.primary)?;
            self.steps.push(outage.lasting(span(self.draws, 1000, 8000)?));
        }
        self.promote(Start::At(self.time), first, epoch);
        let start = self.soon()?;
        self.promote(start, second, other_epoch);
        self.rescue()
    }

    fn blunder(&mut self) -> Result<()> {
        let (node, role) = (self.anyone()?, *self.draws.choose(&["primary", "standby"])?);
        let epoch = self.draws.int_in_range(self.epoch.saturating_sub(2)..=self.epoch + 2)?;
        self.epoch = self.epoch.max(epoch);
        self.order(Start::At(self.time), node, assume_role(role, epoch));
        self.rescue()
    }

    fn policy_change(&mut self) -> Result<()> {
        let change = match self.draws.int_in_range(0..=4)? {
            0 => "cluster_ack_mode = 'async'".to_owned(),
            1 | 2 => "cluster_ack_mode = 'sync_quorum'".to_owned(),
            3 => {
                format!("cluster_min_acks = {}", self.draws.int_in_range(1..=self.names.len() - 1)?)
            }
            _ => "cluster_ack_all_timeout_secs = 1".to_owned(),
        };
        self.order(Start::At(self.time), self.primary, format!("SET GLOBAL {change}"));
        Ok(())
    }

    /// A proper promotion, so that the rest of the run is not spent without a primary.
    fn rescue(&mut self) -> Result<()> {
        self.time.0 += span(self.draws, 500, 8000)?.0;
        let (node, epoch) = (self.anyone()?, self.next_epoch());
        self.promote(Start::At(self.time), node, epoch);
        Ok(())
    }

    /// Sometimes sets a fault to land within the role change that comes next.
    fn maybe_interfere(&mut self, nodes: &[&str]) -> Result<()> {
        let node = *self.draws.choose(nodes)?;
        match self.draws.int_in_range(0..=7)? {
            0 => {
                let (power, length) = (self.draws.arbitrary()?, span(self.draws, 20, 3000)?);
                let death = chaos::death(self.draws, Some("role"), power)?;
                self.steps.push(Step::new(Start::At(self.time), node, death).lasting(length));
                self.time.0 += Span::millis(10).0;
            }
            1 => self.fault()?,
            _ => {}
        }
        Ok(())
    }

    fn promote(&mut self, start: Start, node: &'static str, epoch: u64) {
        self.primary = node;
        self.order(start, node, assume_role("primary", epoch));
    }

    fn order(&mut self, start: Start, node: &str, sql: String) {
        self.steps.push(Step::new(start, node, Action::attempt(sql)));
    }

    fn soon(&mut self) -> Result<Start> {
        let delay =
            if self.draws.arbitrary()? { Span::default() } else { span(self.draws, 1, 500)? };
        Ok(Start::At(Span(self.time.0 + delay.0)))
    }

    fn next_epoch(&mut self) -> u64 {
        self.epoch += 1;
        self.epoch
    }

    fn anyone(&mut self) -> Result<&'static str> {
        self.draws.choose(self.names).copied()
    }

    fn a_standby(&mut self) -> Result<&'static str> {
        let standbys: Vec<_> = self.names.iter().filter(|name| **name != self.primary).collect();
        self.draws.choose(&standbys).map(|name| **name)
    }
}
