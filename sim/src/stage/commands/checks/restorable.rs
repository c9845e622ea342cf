//! "The first run takes a snapshot, and later runs add the records since, so any position in between can be
//! restored." "Nothing is ever removed from a backup." So what a run of `backup` has reported stays
//! restorable, even if later runs fail or the machine loses power.

use understudy::admin::{RestorePoint, Span};

use crate::stage::commands::record::{CommandEnding, Commands, RestoreRun};
use crate::story::{Check, EventKind, Fault, Story, seconds};

const PROMISE: &str = "what a backup has reported can be restored, and a server starts on it";

pub(super) fn check(story: &Story, commands: &Commands, restore: &RestoreRun) -> Check {
    if let Some(Err(failure)) = &restore.served {
        return Err(commands.blame(
            PROMISE,
            story,
            restore,
            format!("made a server, but {failure}"),
        ));
    }
    let error = match &restore.run.ending {
        CommandEnding::Succeeded(_) => return Ok(()),
        CommandEnding::Failed(error) => error,
        CommandEnding::Killed => "it never ended",
    };
    match commands.promises_to(restore).find(|(_, span)| holds(span, restore.point)) {
        Some((backup, _)) if !lost_its_input(story, restore) => {
            let time = seconds(backup.run.ended);
            Err(commands.blame(
                PROMISE,
                story,
                restore,
                format!("failed, though the run at {time} had it: {error}"),
            ))
        }
        _ => Ok(()),
    }
}

fn holds(span: &Span, point: RestorePoint) -> bool {
    match point {
        RestorePoint::Latest => true,
        RestorePoint::Position(position) => (span.first..=span.last).contains(&position),
        RestorePoint::Time(time) => {
            span.until.is_some_and(|until| (span.since..=until).contains(&time))
        }
    }
}

/// Whether the backup's disk failed or was taken away while the restore read it.
fn lost_its_input(story: &Story, restore: &RestoreRun) -> bool {
    let holder = restore.run.node;
    let during = restore.run.started..=restore.run.ended;
    let mut events = story.of(holder).filter(|event| during.contains(&event.time));
    events.any(|event| matches!(event.what, EventKind::Down))
        || story.faults(holder, &during).any(|it| matches!(it, Fault::Instant | Fault::DiskErrors))
}
