//! Random trees, and what happens to them.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use crate::chaos::{self, Chaos, span};
use crate::scenario::{Action, Scenario, Span, Start, Step, merge};

/// Until then the first row of the sources table is written, and the tree takes shape.
const CALM: u64 = 1200;

/// A single server or a pair, and who the operator believes leads it.
#[derive(Clone)]
struct Cluster {
    name: String,
    hosts: Vec<String>,
    primary: usize,
    epoch: u64,
}

impl Cluster {
    fn new(name: &str, host: &str, is_pair: bool) -> Cluster {
        let hosts = [host.to_owned()].into_iter().chain(is_pair.then(|| format!("{host}b")));
        Cluster { name: name.to_owned(), hosts: hosts.collect(), primary: 0, epoch: 1 }
    }

    /// As `replicate_from` or `metadb` names it.
    fn address(&self) -> String {
        let hosts: Vec<_> = self.hosts.iter().map(|host| format!("{host}:8086")).collect();
        format!("{} @{}", self.name, hosts.join(","))
    }

    fn add_to(&self, scenario: &mut Scenario, section: &Table) {
        for (index, host) in self.hosts.iter().enumerate() {
            let (name, physrep) = (self.name.as_str(), section.clone());
            let mut config = toml::toml! { name = name physrep = physrep };
            if let [first, second] = &self.hosts[..] {
                let (other, role) =
                    if index == 0 { (second, "primary") } else { (first, "standby") };
                let (other, address) = (other.as_str(), format!("{other}:8086"));
                let cluster = toml::toml! {
                    [cluster]
                    bootstrap_role = role
                    bootstrap_epoch = 1
                    standby_remotes = [{ name = other, address = address }]
                };
                merge(&mut config, &cluster);
            }
            scenario.nodes.insert(host.clone(), config);
        }
    }
}

fn set(section: &mut Table, key: &str, value: impl Into<Value>) {
    section.insert(key.to_owned(), value.into());
}

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    scenario.every_node = shared_config(draws)?;
    scenario.workload = chaos::workload(draws)?;
    let workload = &mut scenario.workload;
    (workload.writers, workload.readers) = (workload.writers.min(2), 1);
    (workload.row_bytes, workload.hard_sql) = (workload.row_bytes.min(2000), draws.ratio(1, 5)?);

    let source = Cluster::new("orders", "a", draws.arbitrary()?);
    let (mut source_section, mut section) = (Table::new(), Table::new());
    set(&mut section, "replicate_from", source.address());
    let (metadb, is_separate) = match draws.int_in_range(0..=5)? {
        0 => (None, false),
        1 => (Some(source.clone()), false),
        _ => (Some(Cluster::new("meta", "m", draws.ratio(1, 4)?)), true),
    };
    let mut clusters = vec![source.clone()];
    match &metadb {
        Some(metadb) if is_separate => {
            metadb.add_to(scenario, &toml::toml! { i_am_metadb = true });
            set(&mut section, "metadb", metadb.address());
            set(&mut source_section, "metadb", metadb.address());
            clusters.push(metadb.clone());
        }
        Some(_) => set(&mut source_section, "i_am_metadb", true),
        // Every replicant must find room at the source.
        None => merge(&mut scenario.every_node, &toml::toml! { physrep.fanout = 5 }),
    }
    if draws.ratio(1, 8)? {
        add_trigger(draws, &mut source_section, "orders", "a")?;
    }
    source.add_to(scenario, &source_section);

    let (mut steps, mut replicants, mut on_time) = (Vec::new(), Vec::new(), Vec::new());
    for number in 1..=draws.int_in_range(2..=4)? {
        let host = format!("r{number}");
        let replicant = Cluster::new(&host, &host, draws.ratio(1, 6)?);
        let mut own = section.clone();
        if draws.ratio(1, 5)? {
            set(&mut own, "replicate_wait", *draws.choose(&[0.5, 2.0])?);
            on_time.extend(source.hosts.iter().chain(&replicant.hosts).cloned());
        }
        if draws.ratio(1, 4)? {
            set(&mut own, "ignore", vec!["app.secrets", "shape0"]);
        }
        if draws.ratio(1, 3)? {
            add_trigger(draws, &mut own, &host, if is_separate { "m" } else { "a" })?;
        }
        replicant.add_to(scenario, &own);
        let on = replicant.hosts.clone();
        let held_back =
            Step { on, ..Step::new(Start::At(Span::default()), &host, Action::Stop {}) };
        if number == 1 && is_separate && draws.ratio(1, 3)? {
            let each = |host| format!("('r1', '{host}:8086', 'orders', 'sources')");
            let rows = Vec::from_iter(replicant.hosts.iter().map(each)).join(", ");
            let insert = Action::attempt(format!("INSERT INTO replica_tree.sources VALUES {rows}"));
            let group = source.hosts.iter().map(|host| format!("{host}:8086")).collect::<Vec<_>>();
            merge(&mut scenario.every_node, &toml::toml! { physrep.host_groups.sources = group });
            steps.push(held_back.lasting(Span::millis(CALM - 200)));
            steps.push(Step::new(Start::At(Span::millis(300)), "m", insert));
        } else if draws.ratio(1, 5)? {
            steps.push(held_back.lasting(span(draws, 2000, 12_000)?));
        }
        replicants.extend(replicant.hosts.clone());
        clusters.push(replicant);
    }
    let (chaos, hosts) = (Chaos::new(draws, scenario.names())?, scenario.names());
    let time = Span::millis(CALM);
    let mut plot = Plot { draws, chaos, hosts, replicants, on_time, metadb, clusters, time, steps };
    plot.unfold()?;
    scenario.timeline = plot.steps;
    Ok(())
}

fn add_trigger(
    draws: &mut Unstructured,
    section: &mut Table,
    topic: &str,
    broker: &str,
) -> Result<()> {
    let maxsize = draws.choose(&[0, 1, 1000])?;
    if draws.arbitrary()? {
        set(section, "qdump", format!("app.ledger /events {maxsize}"));
    } else {
        set(section, "qkafka", format!("app.ledger {topic} {maxsize}"));
        set(section, "kafka_brokers", format!("{broker}:9092"));
    }
    Ok(())
}

fn shared_config(draws: &mut Unstructured) -> Result<Table> {
    let fanout = *draws.choose(&[1, 1, 2, 2, 3])?;
    let keepalive = *draws.choose(&[1, 2])?;
    let hung_threshold = keepalive * draws.choose(&[4, 30])?;
    let reconnect_penalty = *draws.choose(&[0.0, 0.5, 3.0])?;
    let register_interval = *draws.choose(&[4, 3600, 3600])?;
    let max_candidates = *draws.choose(&[1, 6])?;
    let shuffle = draws.ratio(1, 4)?;
    let mut config = toml::toml! {
        http.host = "0.0.0.0"
        cluster = { heartbeat_interval_ms = 500, peer_timeout_ms = 1500, demotion_timeout_ms = 2000 }
        [physrep]
        fanout = fanout
        keepalive_freq_sec = keepalive
        check_minlog_freq_sec = keepalive
        revsql_host_refresh_freq_sec = keepalive
        revsql_connect_freq_sec = 1
        hung_replicant_check_freq_sec = 4
        hung_replicant_threshold = hung_threshold
        reconnect_penalty = reconnect_penalty
        register_interval = register_interval
        max_candidates = max_candidates
        shuffle_host_list = shuffle
    };
    merge(&mut config, &chaos::storage(draws)?);
    Ok(config)
}

/// A timeline in the making.
struct Plot<'a, 'b> {
    draws: &'a mut Unstructured<'b>,
    chaos: Chaos,
    hosts: Vec<String>,
    replicants: Vec<String>,
    /// A delay is measured from one calendar to another, so it means nothing if these are wrong.
    on_time: Vec<String>,
    metadb: Option<Cluster>,
    /// The source first.
    clusters: Vec<Cluster>,
    time: Span,
    steps: Vec<Step>,
}

impl Plot<'_, '_> {
    fn unfold(&mut self) -> Result<()> {
        let end = Span::millis(self.draws.int_in_range(8000..=16_000)?);
        let longest_lull_millis = *self.draws.choose(&[2000, 5000, 10_000])?;
        let mut episodes: Vec<fn(&mut Self) -> Result<()>> = vec![Self::fault, Self::fault];
        for episode in [Self::failover, Self::failover, Self::pause, Self::new_fanout, Self::rename]
        {
            if self.draws.arbitrary()? {
                episodes.push(episode);
            }
        }
        loop {
            self.time.0 += span(self.draws, 300, longest_lull_millis)?.0;
            if self.time >= end {
                break;
            }
            self.draws.choose(&episodes)?(self)?;
        }
        let start = Start::At(end);
        self.steps.push(Step { start, on: Vec::new(), action: Action::Wait {}, lasts: None });
        Ok(())
    }

    fn fault(&mut self) -> Result<()> {
        let node = self.draws.choose(&self.hosts)?;
        let steps = self.chaos.fault(self.draws, self.time, node)?;
        let is_clock = steps.iter().any(|step| matches!(step.action, Action::Clock { .. }));
        if !(is_clock && self.on_time.contains(node)) {
            self.steps.extend(steps);
        }
        Ok(())
    }

    fn failover(&mut self) -> Result<()> {
        let pairs = (0..self.clusters.len()).filter(|&index| self.clusters[index].hosts.len() == 2);
        let Ok(&index) = self.draws.choose(&Vec::from_iter(pairs)) else { return self.fault() };
        let cluster = &mut self.clusters[index];
        let old = cluster.hosts[cluster.primary].clone();
        (cluster.primary, cluster.epoch) = (1 - cluster.primary, cluster.epoch + 1);
        let (new, epoch) = (cluster.hosts[cluster.primary].clone(), cluster.epoch);
        let assume = |role| format!("CALL assume_role('{role}', {epoch})");
        match self.draws.int_in_range(0..=2)? {
            0 => self.order(&old, assume("standby")),
            1 => {
                let outage = self.chaos.outage(self.draws, self.time, &old)?;
                self.steps.push(outage.lasting(span(self.draws, 1000, 8000)?));
            }
            // The replicants go on taking records that the successor will never see.
            _ => {
                let split =
                    Action::Partition { from: vec![new.clone()], one_way: false, flap: None };
                let split = Step::new(Start::At(self.time), &old, split);
                self.steps.push(split.lasting(span(self.draws, 3000, 8000)?));
            }
        }
        self.time.0 += span(self.draws, 100, 2000)?.0;
        self.order(&new, assume("primary"));
        Ok(())
    }

    fn pause(&mut self) -> Result<()> {
        let node = self.draws.choose(&self.replicants)?.clone();
        self.order(&node, "CALL stop_replication()".to_owned());
        let start = Start::After(span(self.draws, 500, 10_000)?);
        self.steps.push(Step::new(start, &node, Action::attempt("CALL start_replication()")));
        Ok(())
    }

    fn new_fanout(&mut self) -> Result<()> {
        let fanout = self.draws.int_in_range(1..=3)?;
        for host in self.metadb.clone().into_iter().flat_map(|metadb| metadb.hosts) {
            self.order(&host, format!("CALL tree_set_fanout('orders', {fanout})"));
        }
        Ok(())
    }

    /// Takes a table out of the filters.
    fn rename(&mut self) -> Result<()> {
        let (source, name) = (&self.clusters[0], format!("told{}", self.steps.len()));
        let host = source.hosts[source.primary].clone();
        self.order(&host, format!("ALTER TABLE app.secrets RENAME TO app.{name}"));
        Ok(())
    }

    fn order(&mut self, node: &str, sql: String) {
        self.steps.push(Step::new(Start::At(self.time), node, Action::attempt(sql)));
    }
}
