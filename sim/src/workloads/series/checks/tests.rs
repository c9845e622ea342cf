//! Each checker is shown what it must refuse, and the nearest thing that it must allow.

use super::*;
use crate::scenario::{NodeConfig, Scenario, Topology};
use crate::story::{Check, Harm, NodeId};
use crate::workloads::series::history::KeptPoint;

const ALONE: OperationOutcome = OperationOutcome::Acknowledged { peers: 0 };
const TWICE: OperationOutcome = OperationOutcome::Acknowledged { peers: 1 };

fn cell(time: i64, kind: &str) -> Cell {
    let database = "db".into();
    let measurement = DISPUTED.into();
    let host = String::new();
    let field = "f".into();
    Cell { database, measurement, host, time, field, kind: kind.into() }
}

/// An operation that starts at `second` and lasts half a second.
fn operation(
    second: u64,
    node: usize,
    outcome: OperationOutcome,
    effect: SeriesEffect,
) -> SeriesOperation {
    let node = NodeId(node);
    let started = Duration::from_secs(second);
    let ended = Some(started + Duration::from_millis(500));
    SeriesOperation {
        node,
        database: "db".into(),
        effect,
        exchange: Default::default(),
        started,
        ended,
        outcome,
        may_be_partial: false,
    }
}

fn write(second: u64, node: usize, outcome: OperationOutcome, times: &[i64]) -> SeriesOperation {
    operation(
        second,
        node,
        outcome,
        SeriesEffect::Write(times.iter().map(|&time| cell(time, "float")).collect()),
    )
}

fn delete(second: u64, node: usize) -> SeriesOperation {
    operation(
        second,
        node,
        ALONE,
        SeriesEffect::Remove { measurement: None, host: None, times: Some(0..=9) },
    )
}

/// Whether `check` passes when the cell of each time in `left` holds the number beside it.
fn passes(
    check: fn(&Model) -> Check,
    story: &Story,
    operations: &[SeriesOperation],
    left: &[(i64, usize)],
) -> bool {
    let cells = left.iter().map(|&(time, number)| (cell(time, "float"), number)).collect();
    let kinds = [(("db".into(), "f".into()), "float".into())].into();
    let history = SeriesHistory { operations: operations.to_vec(), ..SeriesHistory::default() };
    check(&Model::new(
        story,
        &Topology::default(),
        &history,
        &SeriesContents { cells, kinds, ..SeriesContents::default() },
    ))
    .is_ok()
}

fn wiped(nodes: &[usize]) -> Story {
    Story::made_of(nodes.iter().map(|&node| (9, node, EventKind::DiskHarmed(Harm::Wiped))))
}

#[test]
fn a_write_may_be_lost_only_with_every_disk_that_had_it() {
    let may_vanish = |outcome, nodes: &[usize]| {
        passes(durability::check, &wiped(nodes), &[write(1, 0, outcome, &[1])], &[])
    };
    assert!(
        may_vanish(OperationOutcome::Unknown, &[])
            && may_vanish(ALONE, &[0])
            && may_vanish(TWICE, &[0, 2])
    );
    assert!(!may_vanish(ALONE, &[]) && !may_vanish(ALONE, &[1, 2]) && !may_vanish(TWICE, &[0]));

    let calm = wiped(&[]);
    assert!(!passes(
        durability::check,
        &calm,
        &[write(1, 0, OperationOutcome::Unknown, &[1, 2])],
        &[(1, 0)]
    ));
    assert!(passes(durability::check, &calm, &[write(1, 0, ALONE, &[1]), delete(2, 1)], &[]));
    assert!(!passes(durability::check, &calm, &[delete(1, 1), write(2, 0, ALONE, &[1])], &[]));
}

#[test]
fn the_contents_need_one_order_that_agrees_with_time() {
    let calm = wiped(&[]);
    let explains =
        |operations: &[SeriesOperation], left: &[_]| passes(merge::check, &calm, operations, left);
    let in_turn = [write(1, 0, ALONE, &[1]), write(2, 1, ALONE, &[1])];
    assert!(explains(&in_turn, &[(1, 1)]) && !explains(&in_turn, &[(1, 0)]));
    let at_once = [write(1, 0, ALONE, &[1, 2]), write(1, 1, ALONE, &[1, 2])];
    assert!(explains(&at_once, &[(1, 0), (2, 0)]) && !explains(&at_once, &[(1, 0), (2, 1)]));
    assert!(!explains(&[write(1, 0, ALONE, &[1]), delete(2, 1)], &[(1, 0)]));
    assert!(
        !explains(&[write(1, 0, OperationOutcome::Refused, &[1])], &[(1, 0)])
            && !explains(&in_turn, &[(7, 0)])
    );

    let skewed = Story::made_of([(
        0,
        1,
        EventKind::Fault { step: 0, kind: Fault::Clock, text: String::new() },
    )]);
    assert!(passes(merge::check, &skewed, &in_turn, &[(1, 0)]));
    let heard_by_all =
        [write(1, 0, OperationOutcome::Acknowledged { peers: 2 }, &[1]), in_turn[1].clone()];
    assert!(!passes(merge::check, &skewed, &heard_by_all, &[(1, 0)]));
}

#[test]
fn a_kept_point_may_expire_only_by_a_majority_of_clocks() {
    let may_vanish = |ahead: &[&str], story: &Story| {
        let text = format!(
            "way = 'mesh'
             story = ''
             every_node.cluster.peers = ['a:8086', 'b:8086', 'c:8086']
             nodes.a.cluster = {{ node_id = 1, cluster_addr = 'a:8086' }}
             nodes.b.cluster = {{ node_id = 2, cluster_addr = 'b:8086' }}
             nodes.c.cluster = {{ node_id = 3, cluster_addr = 'c:8086' }}
             timeline = [{{ do = 'clock', on = {ahead:?}, forward = '720h' }}]"
        );
        let kept = vec![KeptPoint {
            number: 0,
            node: NodeId(0),
            started: Duration::ZERO,
            told: Vec::new(),
        }];
        let history = SeriesHistory { kept, ..SeriesHistory::default() };
        let scenario = Scenario::parse(&text).unwrap();
        retention::check(&scenario, story, &history, &SeriesContents::default()).is_ok()
    };
    assert!(may_vanish(&["a", "b"], &wiped(&[])) && may_vanish(&["c"], &wiped(&[0])));
    assert!(!may_vanish(&["a"], &wiped(&[])) && !may_vanish(&["c"], &wiped(&[1, 2])));
}

#[test]
fn a_later_type_may_not_win() {
    let integer =
        |second| operation(second, 1, ALONE, SeriesEffect::Write(vec![cell(1, "integer")]));
    let float_wins =
        |rival| passes(types::check, &wiped(&[]), &[write(2, 0, ALONE, &[1]), rival], &[]);
    assert!(float_wins(integer(3)) && float_wins(integer(2)) && !float_wins(integer(1)));
}

#[test]
fn a_majority_shrinks_only_by_the_peers_that_may_be_away() {
    let may_acknowledge = |peers, deaths: &[usize]| {
        let config = toml::toml! { cluster.replication.mode = "sync_quorum" };
        let topology = Topology { nodes: vec![NodeConfig::new("a", config); 3] };
        let starts = (0..3).map(|node| (0, node, EventKind::Started));
        let story =
            Story::made_of(starts.chain(deaths.iter().map(|&node| (4, node, EventKind::Down))));
        let operations = vec![write(5, 0, OperationOutcome::Acknowledged { peers }, &[1])];
        let history =
            SeriesHistory { operations, receipts: vec![(0, peers)], ..SeriesHistory::default() };
        quorum::check(&story, &topology, &history).is_ok()
    };
    assert!(may_acknowledge(1, &[]) && may_acknowledge(0, &[1, 2]));
    assert!(!may_acknowledge(0, &[]) && !may_acknowledge(0, &[1]));
}

#[test]
fn a_difference_is_noticed_on_either_side() {
    let empty = SeriesContents::default();
    let full = SeriesContents { lines: ["a row".into()].into(), ..SeriesContents::default() };
    let is_equal = |left, right| {
        equality::check(
            &wiped(&[]),
            &SeriesHistory::default(),
            (NodeId(0), left),
            (NodeId(1), right),
            Duration::ZERO,
        )
        .is_ok()
    };
    assert!(is_equal(&full, &full) && !is_equal(&empty, &full) && !is_equal(&full, &empty));
}

#[test]
fn a_stale_value_is_blamed_on_two_writes_however_many_lie_between_them() {
    let between = (2..500).map(|second| write(second, 1, ALONE, &[second as i64]));
    let ends = [write(1, 0, ALONE, &[1]), write(500, 2, ALONE, &[1])];
    let operations = ends.into_iter().chain(between).collect();
    let history = SeriesHistory { operations, ..SeriesHistory::default() };
    let contents =
        SeriesContents { cells: [(cell(1, "float"), 0)].into(), ..SeriesContents::default() };
    let story = wiped(&[]);
    let broken = merge::check(&Model::new(&story, &Topology::default(), &history, &contents));
    let evidence = broken.unwrap_err().evidence;
    assert_eq!(evidence.lines().count(), 3, "{evidence}");
    assert!(evidence.contains("write 0 came after write 1, since its value is the one left in"));
    assert!(
        evidence.contains("write 1 came after write 0, since it began after write 0 had ended")
    );
}
