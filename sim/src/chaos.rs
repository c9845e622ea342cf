//! The random parts of a generated scenario that all ways share: faults, limits and workload.

use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};

use arbitrary::{Arbitrary, Result, Unstructured};
use toml::Table;
use understudy::bounds::Bound;

use crate::rng::Rng;
use crate::scenario::{
    Action, DiskOperations, Moment, Selector, Span, Start, Step, WorkloadSection,
};

/// Parts of the paths in a data directory, for faults that aim at one kind of file.
const FILES: [&str; 6] = [".log", ".sqlite", "journal", "manifest", "role", "history-"];

/// The highest limit on open files that a fault sets. Under the lower limits a node can open nothing. Under
/// the higher ones it refuses clients, and runs out of descriptors now and then.
const FILE_LIMIT_MAX: u64 = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Arbitrary)]
enum Kind {
    Crash,
    PowerLoss,
    Blackout,
    Stop,
    Pause,
    Partition,
    SlowNetwork,
    BrokenConnections,
    SlowDisk,
    DiskErrors,
    FewFiles,
    Clock,
    Wipe,
    Rollback,
    FlipBit,
}

/// The kinds of fault that are enabled in one scenario. Most are disabled, because a few kinds that recur
/// reach deeper states than all kinds at once, which mostly undo each other's work.
pub(crate) struct Chaos {
    kinds: Vec<Kind>,
    nodes: Vec<String>,
    /// The only node on whose disk bits are flipped, so that some copy stays undamaged.
    decaying: String,
}

/// Draws a duration from `least_millis` to `most_millis`, roughly uniformly on a logarithmic scale.
pub(crate) fn span(draws: &mut Unstructured, least_millis: u64, most_millis: u64) -> Result<Span> {
    let ceiling = most_millis >> draws.int_in_range(0..=(most_millis / least_millis).ilog2())?;
    Ok(Span::millis(draws.int_in_range((ceiling / 2).max(least_millis)..=ceiling)?))
}

/// A crash or a power loss, often in the middle of work on the disk.
pub(crate) fn death(draws: &mut Unstructured, file: Option<&str>, power: bool) -> Result<Action> {
    let moment = if file.is_some() || draws.ratio(2, 3)? {
        let within_operations = NonZeroU32::new(*draws.choose(&[2, 5, 20])?);
        Moment { file: file.map(String::from), within_operations }
    } else {
        Moment::default()
    };
    Ok(if power { Action::PowerLoss(moment) } else { Action::Crash(moment) })
}

impl Chaos {
    pub fn new(draws: &mut Unstructured, nodes: Vec<String>) -> Result<Chaos> {
        let mut kinds = Vec::new();
        for _ in 0..draws.int_in_range(1..=6)? {
            let kind = draws.arbitrary()?;
            // A lost disk excuses some losses, so most scenarios should have none.
            let loses_disk = matches!(kind, Kind::Wipe | Kind::Rollback | Kind::FlipBit);
            kinds.push(if loses_disk && draws.ratio(1, 2)? { Kind::PowerLoss } else { kind });
        }
        // Generators give the first name to the node that takes the writes, and damage matters most there.
        let decaying = if draws.ratio(1, 3)? { &nodes[0] } else { draws.choose(&nodes)? };
        Ok(Chaos { kinds, decaying: decaying.clone(), nodes })
    }

    /// One fault that starts at `time` and ends by itself.
    pub fn fault(&self, draws: &mut Unstructured, time: Span, node: &str) -> Result<Vec<Step>> {
        let step = |action| Step::new(Start::At(time), node, action);
        // A role may have moved on by the time of a later step.
        let same = Selector::Same.to_string();
        let again = if node.parse::<Selector>().is_ok() { &same } else { node };
        let then = |delay, action| Step::new(Start::After(delay), again, action);
        let length = span(draws, 20, 12_000)?;
        let file = if draws.ratio(1, 3)? { Some(*draws.choose(&FILES)?) } else { None };
        let kind = *draws.choose(&self.kinds)?;
        Ok(match kind {
            Kind::Crash | Kind::PowerLoss => {
                let first = step(death(draws, file, kind == Kind::PowerLoss)?).lasting(length);
                // A second fault, a power loss, may follow. It interrupts recovery, or loses what the first
                // fault left unsynced in the page cache.
                let delay = Span(length.0 + Span::millis(draws.int_in_range(0..=5)?).0);
                let second = then(delay, death(draws, None, true)?).lasting(span(draws, 20, 2000)?);
                if draws.ratio(1, 3)? { vec![first, second] } else { vec![first] }
            }
            Kind::Blackout => {
                let step = step(Action::PowerLoss(Moment::default())).lasting(length);
                vec![Step { on: self.nodes.clone(), ..step }]
            }
            Kind::Stop => vec![step(Action::Stop {}).lasting(length)],
            Kind::Pause => vec![step(Action::Pause {}).lasting(length)],
            Kind::Partition => vec![self.partition(draws, time, node)?.lasting(length)],
            Kind::SlowNetwork => {
                let latency = span(draws, 5, 1500)?;
                let bytes_per_second = NonZeroU64::new(*draws.choose(&[0, 2000, 50_000])?);
                vec![step(Action::slow_network(latency, bytes_per_second)).lasting(length)]
            }
            Kind::BrokenConnections => match draws.int_in_range(0..=2)? {
                0 => vec![step(Action::Reset {})],
                1 => vec![step(Action::BlackHole {})],
                _ => vec![step(Action::MoveAddress {}).lasting(length)],
            },
            Kind::SlowDisk => {
                let mut steps =
                    vec![step(Action::SlowDisk { latency: span(draws, 5, 1500)? }).lasting(length)];
                if draws.ratio(1, 3)? {
                    // A slow disk leaves the longest time between a write and its sync.
                    let power_loss = then(length, Action::PowerLoss(Moment::default()));
                    steps.push(power_loss.lasting(span(draws, 20, 2000)?));
                }
                steps
            }
            Kind::DiskErrors => {
                use DiskOperations::{All, Reads, Syncs, Writes};
                let failing =
                    Action::FailDisk { fails: *draws.choose(&[All, Reads, Writes, Syncs, Syncs])? };
                let action = if draws.ratio(1, 4)? { Action::FillDisk {} } else { failing };
                // Most of these faults last long enough for a client's write to meet them.
                let least_millis = *draws.choose(&[5, 500, 500])?;
                let length = span(draws, least_millis, 3000)?;
                let restart = then(Span(length.0 + span(draws, 20, 3000)?.0), Action::Restart {});
                let mut steps = vec![step(action).lasting(length), restart];
                if draws.arbitrary()? {
                    // The restarted node may have recovered data that was only in the page cache. A power
                    // loss shows whether it has made that data durable.
                    let power_loss =
                        then(span(draws, 20, 3000)?, Action::PowerLoss(Moment::default()));
                    steps.push(power_loss.lasting(span(draws, 20, 2000)?));
                }
                steps
            }
            Kind::FewFiles => {
                let limit = draws.int_in_range(0..=FILE_LIMIT_MAX)?;
                vec![step(Action::LimitFiles { limit }).lasting(span(draws, 500, 12_000)?)]
            }
            Kind::Clock => {
                let jump = Some(span(draws, 100, 100_000_000)?);
                let (forward, back) = if draws.arbitrary()? { (jump, None) } else { (None, jump) };
                let rate = Some(*draws.choose(&[0.5, 0.99, 1.0, 1.01, 2.0])?);
                vec![step(Action::Clock { forward, back, rate })]
            }
            Kind::Wipe => vec![step(Action::Wipe {}).lasting(length)],
            Kind::Rollback => {
                let restore = then(length, Action::RestoreDisk {}).lasting(span(draws, 20, 2000)?);
                vec![step(Action::SaveDisk {}), restore]
            }
            Kind::FlipBit => {
                let file = *draws.choose(&[
                    Some(".log"),
                    Some(".log"),
                    Some(".sqlite"),
                    Some(".sqlite"),
                    None,
                ])?;
                let is_log = file == Some(".log");
                let flip = Action::FlipBit { file: file.map(String::from) };
                let steps = if draws.ratio(1, 4)? {
                    vec![step(flip), then(length, Action::Restart {})]
                } else {
                    // A running node tends to overwrite a damaged page before it reads it, so the bit is
                    // flipped while the node is down. After a clean stop the node needs all of its pages,
                    // and after a crash it needs the end of its log.
                    let end =
                        if is_log { Action::Crash(Moment::default()) } else { Action::Stop {} };
                    vec![step(end), then(Span::default(), flip), then(length, Action::Start {})]
                };
                let on_decaying = |step| Step { on: vec![self.decaying.clone()], ..step };
                steps.into_iter().map(on_decaying).collect()
            }
        })
    }

    /// A fault that takes `node` away from its peers. It does not depend on which kinds of fault are
    /// enabled.
    pub fn outage(&self, draws: &mut Unstructured, time: Span, node: &str) -> Result<Step> {
        let action = match draws.int_in_range(0..=5)? {
            0 => Action::Crash(Moment::default()),
            1 => Action::PowerLoss(Moment::default()),
            2 => Action::Pause {},
            3 => return self.partition(draws, time, node),
            _ => cut_from_all(),
        };
        Ok(Step::new(Start::At(time), node, action))
    }

    fn partition(&self, draws: &mut Unstructured, time: Span, node: &str) -> Result<Step> {
        let mut near = vec![node.to_owned()];
        let mut far = Vec::new();
        for other in self.nodes.iter().filter(|other| *other != node) {
            match draws.int_in_range(0..=5)? {
                0 => near.push(other.clone()),
                // This node is on neither side of the partition, so it reaches both.
                1 => {}
                _ => far.push(other.clone()),
            }
        }
        if !far.is_empty() && draws.arbitrary()? {
            std::mem::swap(&mut near, &mut far);
        }
        let flap = if draws.ratio(1, 5)? { Some(span(draws, 50, 4000)?) } else { None };
        let action =
            Action::Partition { from: far, one_way: draws.ratio(1, 4)?, flap, clients: false };
        Ok(Step { on: near, ..Step::new(Start::At(time), node, action) })
    }
}

/// Draws a fault of one node, from the kinds that can last for ever.
pub(crate) fn lasting_fault(draws: &mut Unstructured) -> Result<Action> {
    let partition =
        |one_way, flap| Action::Partition { from: Vec::new(), one_way, flap, clients: false };
    Ok(match draws.int_in_range(0..=10)? {
        0 => Action::Crash(Moment::default()),
        1 => Action::PowerLoss(Moment::default()),
        2 => Action::Pause {},
        3 => cut_from_all(),
        4 => partition(true, None),
        5 => partition(false, Some(span(draws, 200, 4000)?)),
        6 => Action::slow_network(span(draws, 500, 10_000)?, None),
        7 => Action::SlowDisk { latency: span(draws, 2000, 300_000)? },
        8 => Action::FailDisk { fails: DiskOperations::All },
        9 => Action::LimitFiles { limit: draws.int_in_range(0..=FILE_LIMIT_MAX)? },
        _ => Action::FillDisk {},
    })
}

pub(crate) fn cut_from_all() -> Action {
    Action::partition(Vec::new())
}

/// Cuts a node off from `other` only. The remaining nodes still reach both.
pub(crate) fn cut_from(other: &str) -> Action {
    Action::partition(vec![other.to_owned()])
}

/// Draws a `storage` section. Its limits are mostly so small that a few hundred writes reach all of them.
pub(crate) fn storage(draws: &mut Unstructured) -> Result<Table> {
    let segment_bytes = *draws.choose(&[1 << 10, 4 << 10, 16 << 10, 256 << 10])?;
    let log_max_bytes = segment_bytes * draws.choose(&[4, 8, 64, 4096])?;
    let log_cache_bytes = *draws.choose(&[0, 2 << 10, 4 << 20])?;
    let checkpoint_bytes = *draws.choose(&[4 << 10, 32 << 10, 32 << 20])?;
    let checkpoint_interval_ms = *draws.choose(&[1500, 10_000, 60_000])?;
    let page_memory_bytes = *draws.choose(&[32 << 10, 256 << 10, 64 << 20, 64 << 20])?;
    Ok(toml::toml! {
        [storage]
        segment_bytes = segment_bytes
        log_max_bytes = log_max_bytes
        log_cache_bytes = log_cache_bytes
        checkpoint_bytes = checkpoint_bytes
        checkpoint_interval_ms = checkpoint_interval_ms
        page_memory_bytes = page_memory_bytes
    })
}

/// Chooses which of the engine's bounds take their small value. In half of all scenarios none does, as in
/// production. In the others a few or most do: the subset varies, because one small bound can keep the
/// workload from reaching another.
pub(crate) fn small_bounds(rng: &mut Rng) -> Vec<Bound> {
    let chance = *rng.pick(&[0, 0, 0, 15, 50, 85]);
    Bound::ALL.iter().copied().filter(|_| rng.percent(chance)).collect()
}

pub(crate) fn workload(draws: &mut Unstructured) -> Result<WorkloadSection> {
    let writers = draws.int_in_range(1..=5)?;
    Ok(WorkloadSection {
        writers,
        readers: *draws.choose(&[1, 1, 2])?,
        databases: NonZeroUsize::MIN.saturating_add(*draws.choose(&[0, 0, 0, 0, 0, 1, 1, 2])?),
        rest: Span::millis(250 + writers as u64 * draws.int_in_range(100..=200)?),
        row_bytes: *draws.choose(&[20, 200, 200, 2000, 20_000])?,
        hard_sql: draws.arbitrary()?,
        ..WorkloadSection::default()
    })
}
