//! Random trees, and what happens to them.

use std::ops::RangeInclusive;

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use crate::chaos::{self, span};
use crate::scenario::{Action, PRIMARY, Scenario, Span, Start, Step, WorkloadSection, merge};
use crate::schedule::{Episode, Schedule, Succession, choose_episodes};
use crate::ways::standby::generate::{mode, node_config};
use crate::ways::standby::{assume_role, promote_accepting_loss};
use crate::workloads::ledger;

/// The first milliseconds of a run, which have no episodes. In that time the first row of the sources table
/// is written, and the tree forms.
pub(crate) const CALM: u64 = 1200;

const EVENTS_FILE: &str = "events";

/// The choices that the caller fixes before the rest of a tree is drawn. The source is `a`, and its
/// standbys are `ab` and `ac`.
pub(crate) struct Outline {
    pub source_members: usize,
    /// The source has a trigger in one scenario out of this many.
    pub source_trigger_odds: i32,
    pub replicants: RangeInclusive<i32>,
    /// The table that triggers publish.
    pub published: &'static str,
    /// The tables that a filtered replicant leaves out.
    pub ignored: [&'static str; 2],
}

/// The tables that a filtered replicant ignores under the ledger workload.
pub(crate) const SECRETS: [&str; 2] = ["app.secrets", "shape0"];

/// A single server, or a primary with its standbys.
#[derive(Clone)]
struct DrawnCluster {
    name: String,
    hosts: Vec<String>,
}

impl DrawnCluster {
    fn new(name: &str, host: &str, members: usize) -> DrawnCluster {
        let hosts = ["", "b", "c"][..members].iter().map(|suffix| format!("{host}{suffix}"));
        DrawnCluster { name: name.to_owned(), hosts: hosts.collect() }
    }

    /// The cluster's name and hosts, in the form that `replicate_from` and `metadb` take.
    fn address(&self) -> String {
        let hosts: Vec<_> = self.hosts.iter().map(|host| format!("{host}:8086")).collect();
        format!("{} @{}", self.name, hosts.join(","))
    }

    fn add_to(
        &self,
        scenario: &mut Scenario,
        draws: &mut Unstructured,
        section: &Table,
    ) -> Result<()> {
        let mode = mode(draws)?;
        for (index, host) in self.hosts.iter().enumerate() {
            let name = self.name.as_str();
            let physrep = section.clone();
            let mut config = toml::toml! { name = name physrep = physrep };
            if self.hosts.len() > 1 {
                let hosts = Vec::from_iter(self.hosts.iter().map(String::as_str));
                let role = if index == 0 { "primary" } else { "standby" };
                merge(&mut config, &node_config(&hosts, host, role, 1));
                merge(&mut config, &mode);
            }
            scenario.configure(host, &config);
        }
        Ok(())
    }
}

fn set(section: &mut Table, key: &str, value: impl Into<Value>) {
    section.insert(key.to_owned(), value.into());
}

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    scenario.every_node = shared_config(draws)?;
    scenario.workload = workload(draws)?;
    let outline = Outline {
        source_members: 1 + usize::from(draws.arbitrary::<bool>()?),
        source_trigger_odds: 8,
        replicants: 2..=4,
        published: ledger::PUBLISHED,
        ignored: SECRETS,
    };
    plant(scenario, draws, &outline)?;
    let schedule = Schedule { time: Span::millis(CALM), ..Schedule::new(scenario, draws)? };
    let end = Span::millis(schedule.draws.int_in_range(8000..=16_000)?);
    let longest_lull_millis = *schedule.draws.choose(&[2000, 5000, 10_000])?;
    let episodes = episodes(schedule.draws)?;
    scenario.timeline =
        schedule.unfold(end, 300..=longest_lull_millis, |it| it.one_of(&episodes))?;
    Ok(())
}

/// Draws a light workload, since every node of the tree applies all of it.
pub(crate) fn workload(draws: &mut Unstructured) -> Result<WorkloadSection> {
    let mut workload = chaos::workload(draws)?;
    workload.writers = workload.writers.min(2);
    workload.readers = 1;
    workload.row_bytes = workload.row_bytes.min(2000);
    workload.hard_sql = draws.ratio(1, 5)?;
    Ok(workload)
}

/// Adds the nodes of a tree, and the steps that make some of them start late.
pub(crate) fn plant(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    outline: &Outline,
) -> Result<()> {
    let source = DrawnCluster::new("orders", "a", outline.source_members);
    let mut source_section = Table::new();
    let mut section = Table::new();
    set(&mut section, "replicate_from", source.address());
    let (metadb, is_separate) = match draws.int_in_range(0..=5)? {
        0 => (None, false),
        1 => (Some(source.clone()), false),
        _ => (Some(DrawnCluster::new("meta", "m", 1 + usize::from(draws.ratio(1, 4)?))), true),
    };
    match &metadb {
        Some(metadb) if is_separate => {
            metadb.add_to(scenario, draws, &toml::toml! { i_am_metadb = true })?;
            set(&mut section, "metadb", metadb.address());
            set(&mut source_section, "metadb", metadb.address());
        }
        Some(_) => set(&mut source_section, "i_am_metadb", true),
        // Without a metadb, every replicant must find room at the source.
        None => merge(&mut scenario.every_node, &toml::toml! { physrep.fanout = 5 }),
    }
    if draws.ratio(1, outline.source_trigger_odds)? {
        add_trigger(draws, &mut source_section, outline.published, "orders", "a")?;
    }
    source.add_to(scenario, draws, &source_section)?;

    for number in 1..=draws.int_in_range(outline.replicants.clone())? {
        let host = format!("r{number}");
        let replicant = DrawnCluster::new(&host, &host, 1 + usize::from(draws.ratio(1, 6)?));
        let mut own = section.clone();
        if draws.ratio(1, 5)? {
            set(&mut own, "replicate_wait", *draws.choose(&[0.5, 2.0])?);
        }
        if draws.ratio(1, 4)? {
            set(&mut own, "ignore", outline.ignored.to_vec());
        }
        if draws.ratio(1, 3)? {
            add_trigger(
                draws,
                &mut own,
                outline.published,
                &host,
                if is_separate { "m" } else { "a" },
            )?;
        }
        replicant.add_to(scenario, draws, &own)?;
        let on = replicant.hosts.clone();
        let held_back =
            Step { on, ..Step::new(Start::At(Span::default()), &host, Action::Stop {}) };
        if number == 1 && is_separate && draws.ratio(1, 3)? {
            let each = |host| format!("('r1', '{host}:8086', 'orders', 'sources')");
            let rows = Vec::from_iter(replicant.hosts.iter().map(each)).join(", ");
            let insert = Action::attempt(format!("INSERT INTO replica_tree.sources VALUES {rows}"));
            let group = source.hosts.iter().map(|host| format!("{host}:8086")).collect::<Vec<_>>();
            merge(&mut scenario.every_node, &toml::toml! { physrep.host_groups.sources = group });
            scenario.timeline.push(held_back.lasting(Span::millis(CALM - 200)));
            scenario.timeline.push(Step::new(Start::At(Span::millis(300)), "m", insert));
        } else if draws.ratio(1, 5)? {
            scenario.timeline.push(held_back.lasting(span(draws, 2000, 12_000)?));
        }
    }
    Ok(())
}

fn add_trigger(
    draws: &mut Unstructured,
    section: &mut Table,
    table: &str,
    topic: &str,
    broker: &str,
) -> Result<()> {
    let maxsize = draws.choose(&[0, 1, 1000])?;
    if draws.arbitrary()? {
        set(section, "qdump", format!("{table} /{EVENTS_FILE} {maxsize}"));
    } else {
        set(section, "qkafka", format!("{table} {topic} {maxsize}"));
        set(section, "kafka_brokers", format!("{broker}:9092"));
    }
    Ok(())
}

pub(crate) fn shared_config(draws: &mut Unstructured) -> Result<Table> {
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

/// Chooses a scenario's episodes. They take the schedule's first cluster to be the source.
pub(crate) fn episodes(draws: &mut Unstructured) -> Result<Vec<Episode>> {
    let others: [Episode; 7] =
        [failover, failover, straggler, torn_events, pause, new_fanout, rename];
    choose_episodes(fault as Episode, &others, || draws.arbitrary())
}

/// Removes the clock faults of delayed replicants and of their source. A delay is measured from the
/// source's wall clock to the replicant's, so it cannot be checked if either is wrong.
pub(crate) fn drop_clock_faults_of_delayed(schedule: &mut Schedule) {
    let mut on_time = schedule
        .hosts_where(|node| node.physrep.as_ref().is_some_and(|own| !own.delay().is_zero()));
    if !on_time.is_empty() {
        on_time.extend(&schedule.clusters[0].hosts);
        on_time.push(PRIMARY);
    }
    schedule.steps.retain(|step| {
        !(matches!(step.action, Action::Clock { .. }) && on_time.contains(&step.on[0].as_str()))
    });
}

fn fault(schedule: &mut Schedule) -> Result<()> {
    let node = schedule.draws.choose(&schedule.scenario.names())?.clone();
    schedule.fault(&node)?;
    drop_clock_faults_of_delayed(schedule);
    Ok(())
}

fn failover(schedule: &mut Schedule) -> Result<()> {
    let Some(Succession { old, new, epoch }) = schedule.succession()? else {
        return fault(schedule);
    };
    match schedule.draws.int_in_range(0..=2)? {
        0 => schedule.order(old, assume_role("standby", epoch)),
        1 => schedule.outage(old, 1000, 8000)?,
        // Under `async` the replicants go on taking records that the successor will never see.
        _ => {
            let length = span(schedule.draws, 3000, 8000)?;
            schedule.add_fault(old, chaos::cut_from(new), length);
        }
    }
    schedule.pass(100, 2000)?;
    schedule.order(new, promote_accepting_loss(epoch));
    Ok(())
}

/// A replicant has to find a new parent, and the only node within its reach has fallen behind it.
fn straggler(schedule: &mut Schedule) -> Result<()> {
    let mut others = schedule.hosts_where(|node| node.replicates().is_some());
    let seeker = others.remove(schedule.draws.choose_index(others.len())?);
    others.extend(schedule.clusters[0].standbys());
    let Ok(&slow) = schedule.draws.choose(&others) else { return fault(schedule) };
    let latency = span(schedule.draws, 1000, 8000)?;
    let length = span(schedule.draws, 6000, 12_000)?;
    schedule.add_fault(slow, Action::SlowDisk { latency }, length);
    schedule.pass(500, 3000)?;
    let mut near =
        schedule.hosts_where(|node| node.physrep.as_ref().is_some_and(|it| it.i_am_metadb));
    near.extend([seeker, slow]);
    let far = schedule.scenario.names().into_iter().filter(|name| !near.contains(&name.as_str()));
    schedule.add_fault(seeker, Action::partition(far.collect()), length);
    Ok(())
}

/// Power fails while a trigger writes to its file.
fn torn_events(schedule: &mut Schedule) -> Result<()> {
    let writers =
        schedule.hosts_where(|node| node.physrep.as_ref().is_some_and(|own| own.writes_files()));
    let Ok(&node) = schedule.draws.choose(&writers) else { return fault(schedule) };
    let death = chaos::death(schedule.draws, Some(EVENTS_FILE), true)?;
    let length = span(schedule.draws, 20, 3000)?;
    schedule.add_fault(node, death, length);
    Ok(())
}

fn pause(schedule: &mut Schedule) -> Result<()> {
    let replicants = schedule.hosts_where(|node| node.replicates().is_some());
    let node = *schedule.draws.choose(&replicants)?;
    schedule.order(node, "CALL stop_replication()");
    let start = Start::After(span(schedule.draws, 500, 10_000)?);
    schedule.order_at(start, node, "CALL start_replication()");
    Ok(())
}

fn new_fanout(schedule: &mut Schedule) -> Result<()> {
    let fanout = schedule.draws.int_in_range(1..=3)?;
    for host in
        schedule.hosts_where(|node| node.physrep.as_ref().is_some_and(|own| own.i_am_metadb))
    {
        schedule.order(host, format!("CALL tree_set_fanout('orders', {fanout})"));
    }
    Ok(())
}

/// Renames an ignored table, so that the replicants' filters no longer match it.
fn rename(schedule: &mut Schedule) -> Result<()> {
    let source = schedule.clusters[0].primary;
    let name = format!("told{}", schedule.steps.len());
    schedule.order(source, format!("ALTER TABLE app.secrets RENAME TO app.{name}"));
    Ok(())
}
