//! Random meshes with mixed modes and tight limits, whose nodes fail, join, leave and are lost.

use arbitrary::{Result, Unstructured};
use toml::{Table, Value};

use crate::chaos::{self, span};
use crate::scenario::{Action, Moment, NodeConfig, Scenario, Span, Start, Step, merge};
use crate::schedule::{Schedule, choose_episodes};

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

pub(super) fn fill(scenario: &mut Scenario, draws: &mut Unstructured) -> Result<()> {
    let names = &NAMES[..*draws.choose(&[2, 2, 2, 3, 3, 3, 3, 3, 3, 4, 5])?];
    // The last node may join late. Its config then lists the others, but theirs do not list it.
    let founders = &names[..names.len() - usize::from(names.len() > 2 && draws.ratio(1, 3)?)];
    scenario.every_node = shared_config(draws)?;
    scenario.workload = chaos::workload(draws)?;
    scenario.workload.row_bytes = scenario.workload.row_bytes.min(2000);
    add_nodes(scenario, draws, names, founders)?;
    let mut schedule = Schedule::new(scenario, draws)?;
    let end = Span::millis(schedule.draws.int_in_range(10_000..=30_000)?);
    for late in &names[founders.len()..] {
        let delay = span(schedule.draws, 1000, 12_000)?;
        schedule.add_fault(late, Action::Stop {}, delay);
    }
    let longest_lull_millis = *schedule.draws.choose(&[3000, 8000, 16_000])?;
    let mishaps = mishaps(schedule.draws)?;
    scenario.timeline =
        schedule.unfold(end, 500..=longest_lull_millis, |it| add_member_episode(it, &mishaps))?;
    Ok(())
}

pub(crate) fn add_nodes(
    scenario: &mut Scenario,
    draws: &mut Unstructured,
    names: &[&str],
    founders: &[&str],
) -> Result<()> {
    let mut policy = replication(draws, founders.len() - 1)?;
    for (index, name) in names.iter().enumerate() {
        if draws.ratio(1, 4)? {
            policy = replication(draws, founders.len() - 1)?;
        }
        let peers: Vec<String> = founders.iter().map(|peer| format!("{peer}:8086")).collect();
        let node_id = index as i64 + 1;
        let address = format!("{name}:8086");
        let policy = policy.clone();
        let config = toml::toml! {
            [cluster]
            node_id = node_id
            cluster_addr = address
            peers = peers
            replication = policy
        };
        scenario.configure(name, &config);
    }
    Ok(())
}

fn replication(draws: &mut Unstructured, peers: usize) -> Result<Table> {
    let mode = if draws.ratio(2, 3)? { "sync_quorum" } else { "async" };
    let count = Value::from(draws.int_in_range(1..=peers as i64)?);
    let min_acks = if draws.arbitrary()? { count } else { "majority".into() };
    let ack_timeout_ms = *draws.choose(&[100, 500, 5000])?;
    Ok(toml::toml! { mode = mode min_acks = min_acks ack_timeout_ms = ack_timeout_ms })
}

pub(crate) fn shared_config(draws: &mut Unstructured) -> Result<Table> {
    let heartbeat_ms = *draws.choose(&[250, 500, 1000, 2000])?;
    let misses = draws.int_in_range(3..=5)?;
    let depth = *draws.choose(&[1, 4, 8192])?;
    let in_flight = *draws.choose(&[1, 2, 8])?;
    let coalesce_bytes = *draws.choose(&[300, 4000, 8 << 20])?;
    let receiver_depth = *draws.choose(&[1, 1024])?;
    let multiplier = draws.int_in_range(0..=2)?;
    let hint_bytes = *draws.choose(&[0, 2000, 256 << 20, 256 << 20])?;
    // Under the smaller limit, a delete is split into several transactions.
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

/// An episode that happens to one member of a mesh, whose name it is given.
pub(crate) type MemberEpisode = fn(&mut Schedule, &str) -> Result<()>;

pub(crate) fn mishaps(draws: &mut Unstructured) -> Result<Vec<MemberEpisode>> {
    let fault: MemberEpisode = |schedule, node| schedule.fault(node);
    let others: [MemberEpisode; 9] = [
        outage,
        outage,
        lost_origin,
        unsynced_copies,
        broken_sync,
        torn_hints,
        departure,
        retirement,
        clock_far_ahead,
    ];
    choose_episodes(fault, &others, || draws.ratio(2, 5))
}

pub(crate) fn add_member_episode(schedule: &mut Schedule, mishaps: &[MemberEpisode]) -> Result<()> {
    let members = schedule.hosts_where(NodeConfig::is_in_mesh);
    let node = *schedule.draws.choose(&members)?;
    schedule.draws.choose(mishaps)?(schedule, node)
}

fn outage(schedule: &mut Schedule, node: &str) -> Result<()> {
    schedule.outage(node, 1000, 16_000)
}

/// While one node is away, another loses its disk. What the wiped node wrote must then come from the
/// remaining nodes.
fn lost_origin(schedule: &mut Schedule, away: &str) -> Result<()> {
    outage(schedule, away)?;
    schedule.pass(200, 4000)?;
    wipe_other_than(schedule, away)
}

/// A node's disk is wiped as its peers lose power, so its writes survive only if the peers had synced them.
fn unsynced_copies(schedule: &mut Schedule, origin: &str) -> Result<()> {
    schedule.lose_unsynced_copies(origin, Action::Wipe {}, &peers_of(schedule, origin))
}

/// An empty node starts to take a full sync over a slow link, and its source is lost.
fn broken_sync(schedule: &mut Schedule, empty: &str) -> Result<()> {
    let latency = span(schedule.draws, 20, 200)?;
    schedule.add_fault(empty, Action::slow_network(latency, None), Span::millis(6000));
    schedule.add_fault(empty, Action::Wipe {}, Span::millis(20));
    schedule.pass(1000, 5000)?;
    wipe_other_than(schedule, empty)
}

/// Power fails while a node writes hints.
fn torn_hints(schedule: &mut Schedule, away: &str) -> Result<()> {
    outage(schedule, away)?;
    let writer = other_than(schedule, away)?;
    let death = chaos::death(schedule.draws, Some(".hint"), true)?;
    let length = span(schedule.draws, 20, 3000)?;
    schedule.add_fault(writer, death, length);
    Ok(())
}

/// A node's wall clock jumps a month ahead, sometimes while the node cannot reach its peers.
fn clock_far_ahead(schedule: &mut Schedule, node: &str) -> Result<()> {
    // All jumps hit the same node, since a majority of wrong clocks is allowed to expire any point.
    let is_jump = |step: &&Step| matches!(step.action, Action::Clock { .. });
    let node = schedule.steps.iter().find(is_jump).map_or(node, |step| &step.on[0]).to_owned();
    if schedule.draws.arbitrary()? {
        outage(schedule, &node)?;
    }
    let forward = Some(Span::millis(30 * 86_400_000));
    let jump = Action::Clock { forward, back: None, rate: None };
    schedule.steps.push(Step::new(Start::At(schedule.time), &node, jump));
    Ok(())
}

/// A node leaves or is removed, and joins again by a restart.
fn departure(schedule: &mut Schedule, node: &str) -> Result<()> {
    let id = 1 + schedule
        .hosts_where(NodeConfig::is_in_mesh)
        .iter()
        .position(|it| *it == node)
        .expect("a member");
    let (sql, asked) = match schedule.draws.int_in_range(0..=2)? {
        0 => ("CALL drain_mesh_node()".to_owned(), node),
        1 => (format!("CALL remove_mesh_node({id})"), node),
        _ => (format!("CALL remove_mesh_node({id})"), other_than(schedule, node)?),
    };
    schedule.order(asked, sql);
    let start = Start::After(span(schedule.draws, 100, 6000)?);
    schedule.steps.push(Step::new(start, node, Action::Restart {}));
    Ok(())
}

/// A node is drained while its last writes are still being sent, and its disk is wiped as soon as the drain
/// returns.
fn retirement(schedule: &mut Schedule, node: &str) -> Result<()> {
    let latency = span(schedule.draws, 40, 300)?;
    schedule.add_fault(node, Action::slow_network(latency, None), Span::millis(3000));
    schedule.pass(20, 500)?;
    // A `wait` step wakes the clients, so there are fresh writes.
    schedule.steps.push(Step {
        on: Vec::new(),
        ..Step::new(Start::At(schedule.time), node, Action::Wait {})
    });
    schedule.order_at(Start::After(Span::millis(20)), node, "CALL drain_mesh_node()");
    let at_once = |action| Step::new(Start::After(Span::default()), node, action);
    let away = span(schedule.draws, 100, 4000)?;
    schedule.steps.extend([
        at_once(Action::PowerLoss(Moment::default())),
        at_once(Action::Wipe {}).lasting(away),
    ]);
    Ok(())
}

fn wipe_other_than(schedule: &mut Schedule, spared: &str) -> Result<()> {
    let node = other_than(schedule, spared)?;
    let length = span(schedule.draws, 100, 8000)?;
    schedule.add_fault(node, Action::Wipe {}, length);
    Ok(())
}

fn other_than<'a>(schedule: &mut Schedule<'a, '_>, node: &str) -> Result<&'a str> {
    schedule.draws.choose(&peers_of(schedule, node)).copied()
}

fn peers_of<'a>(schedule: &Schedule<'a, '_>, node: &str) -> Vec<&'a str> {
    schedule.hosts_where(NodeConfig::is_in_mesh).into_iter().filter(|name| *name != node).collect()
}
