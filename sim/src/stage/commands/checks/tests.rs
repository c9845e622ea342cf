//! Each checker passes a sound record of commands, and fails it with one thing wrong.

use std::time::Duration;

use understudy::admin::{Finding, RestorePoint, Restored, Span, Verdict};
use understudy::host::Timestamp;

use crate::stage::Dump;
use crate::stage::commands::record::*;
use crate::story::{EventKind, Harm, NodeId, Story};

const SPAN: Span =
    Span { chain: 1, first: 3, last: 9, since: Timestamp(3), until: Some(Timestamp(9)) };

fn run<T>(second: u64, output: T) -> CommandRun<T> {
    let started = Duration::from_secs(second);
    let ended = Duration::from_secs(second + 1);
    CommandRun {
        step: 0,
        node: NodeId(0),
        started,
        ended,
        ending: CommandEnding::Succeeded(output),
    }
}

fn contents(position: u64) -> ServerContents {
    ServerContents { position, dump: Dump::default(), log: Vec::new() }
}

/// Records a backup at 1 s and a restore at 4 s, and lets `spoil` change that record. Returns the first
/// promise that is then broken, or an empty string.
fn broken(events: Vec<(u64, usize, EventKind)>, spoil: impl FnOnce(&mut Commands)) -> &'static str {
    let mut commands = Commands::default();
    let source_at_rest = Some(Dump::default());
    commands.backups.push(BackupRun { run: run(1, SPAN), source: NodeId(1), source_at_rest });
    commands.restores.push(RestoreRun {
        run: run(4, Restored { position: 9, from: SPAN, lost_fork_at: None, is_empty: false }),
        point: RestorePoint::Latest,
        time: None,
        served: Some(Ok(contents(9))),
        remains: None,
        whole: None,
    });
    spoil(&mut commands);
    let checks = super::all(&Story::made_of(events), &commands);
    checks.into_iter().find_map(Result::err).map_or("", |violation| violation.promise)
}

#[test]
fn a_restore_fails_only_for_a_point_that_was_not_promised_or_with_its_disk() {
    let failing = |point| {
        move |commands: &mut Commands| {
            let restore = &mut commands.restores[0];
            restore.run.ending = CommandEnding::Failed(String::new());
            restore.served = None;
            restore.point = point;
        }
    };
    assert_eq!(broken(vec![], |_| {}), "");
    assert!(broken(vec![], failing(RestorePoint::Position(3))).contains("can be restored"));
    assert_eq!(broken(vec![], failing(RestorePoint::Position(2))), "");
    assert_eq!(broken(vec![(4, 0, EventKind::Down)], failing(RestorePoint::Latest)), "");
    assert_ne!(broken(vec![(3, 0, EventKind::Down)], failing(RestorePoint::Latest)), "");
}

#[test]
fn a_restore_is_held_to_its_own_word_and_to_the_backups() {
    let one_short = |it: &mut Commands| it.restores[0].served = Some(Ok(contents(8)));
    assert!(broken(vec![], one_short).contains("ends exactly"));
    let forgotten = |it: &mut Commands| it.backups[0].run = run(1, Span { last: 10, ..SPAN });
    assert!(broken(vec![], forgotten).contains("ends exactly"));
    let tables = [(("app".to_owned(), "t".to_owned()), Vec::new())].into();
    let richer =
        |it: &mut Commands| it.backups[0].source_at_rest = Some(Dump { tables, ..Dump::default() });
    assert!(broken(vec![], richer).contains("equals a source"));
}

#[test]
fn a_killed_restore_serves_all_or_nothing() {
    let leaving = |position| {
        let remains = RestoredContents {
            first_try_started: Duration::from_secs(3),
            contents: Ok(contents(position)),
        };
        move |it: &mut Commands| it.restores[0].remains = Some(remains)
    };
    assert_eq!(broken(vec![], leaving(9)), "");
    assert!(broken(vec![], leaving(3)).contains("did not finish"));
}

#[test]
fn only_a_bad_disk_excuses_an_import_that_cannot_be_read() {
    let seeing = |sight| {
        let node = NodeId(1);
        let time = Duration::from_secs(2);
        let database = String::new();
        move |it: &mut Commands| {
            it.observations.push(ImportObservation { node, time, database, sight, is_final: false })
        }
    };
    let flipped = || vec![(1, 1, EventKind::DiskHarmed(Harm::FlippedBit))];
    assert_ne!(broken(vec![], seeing(ImportState::Unreadable(String::new()))), "");
    assert_eq!(broken(flipped(), seeing(ImportState::Unreadable(String::new()))), "");
    assert_ne!(broken(flipped(), seeing(ImportState::Partial(String::new()))), "");
}

#[test]
fn a_difference_is_reported_if_and_only_if_there_is_one() {
    let is_right = |finding: fn(String) -> Finding, has_difference| {
        let verdict =
            Some(Verdict { problems: vec![finding(String::new())], ..Verdict::default() });
        let run = VerifyRun { node: NodeId(0), time: Duration::ZERO, verdict, has_difference };
        broken(vec![], |it| it.verifications.push(run)).is_empty()
    };
    assert!(is_right(Finding::Difference, true) && is_right(Finding::NotCompared, false));
    assert!(!is_right(Finding::Difference, false) && !is_right(Finding::NotCompared, true));
}
