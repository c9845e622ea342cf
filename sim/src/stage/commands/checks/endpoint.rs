//! A restore "stops after `--position N`, or before the first commit after `--time`, or at the end",
//! and says where. The server that starts on it must be at exactly that position.

use understudy::admin::RestorePoint;

use crate::stage::commands::record::{Commands, Restoration};
use crate::story::{Check, Story, seconds};

const PROMISE: &str = "a restore ends exactly where it was told to, and where it says";

pub(super) fn check(story: &Story, commands: &Commands, restoration: Restoration) -> Check {
    let Restoration { restore, restored, contents } = restoration;
    let said = restored.position;
    let fail = |but: String| {
        Err(commands.blame(PROMISE, story, restore, format!("ended at position {said}, but {but}")))
    };
    if contents.position != said {
        return fail(format!("its server is at {}", contents.position));
    }
    let due = match restore.point {
        RestorePoint::Position(position) => Some(position),
        RestorePoint::Time(time) => commands.whole_of(restoration).and_then(|whole| {
            let first_later = whole.contents.log.iter().find(|it| it.time > time.to_string());
            // The backup may have grown since the whole of it was restored.
            let end =
                (whole.restored.from.last == restored.from.last).then_some(restored.from.last);
            first_later.map(|record| record.position - 1).or(end)
        }),
        RestorePoint::Latest => {
            let mut promises = commands.promises_to(restore);
            let further =
                promises.find(|(_, span)| (span.chain, span.last) > (restored.from.chain, said));
            if let Some((backup, span)) = further {
                let time = seconds(backup.run.ended);
                return fail(format!(
                    "the run at {time} had reached {} in chain {}",
                    span.last, span.chain
                ));
            }
            Some(restored.from.last)
        }
    };
    match due {
        Some(due) if due != said => fail(format!("its point is position {due}")),
        _ => Ok(()),
    }
}
