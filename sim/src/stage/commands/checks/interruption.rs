//! "No server starts on a restore that did not finish." A command that is killed may have finished all
//! the same, so a server that does start must hold what a second try gives.

use crate::stage::commands::record::{Commands, RestoreRun};
use crate::stage::equality;
use crate::story::{Check, Story};

const PROMISE: &str = "no server starts on a restore that did not finish";

pub(super) fn check(story: &Story, commands: &Commands, restore: &RestoreRun) -> Check {
    let Some(remains) = &restore.remains else { return Ok(()) };
    let fail = |how: String| {
        Err(commands.blame(PROMISE, story, restore, format!("was killed, and left a server {how}")))
    };
    let first = match &remains.contents {
        Ok(contents) => contents,
        Err(failure) => return fail(format!("that starts, but {failure}")),
    };
    let may_have_grown =
        commands.backups_behind(restore).any(|it| it.run.ended >= remains.first_try_started);
    let Some(Ok(second)) = restore.served.as_ref().filter(|_| !may_have_grown) else {
        return Ok(());
    };
    if first.position != second.position {
        return fail(format!("at position {}, in place of {}", first.position, second.position));
    }
    equality::check(("the second try", &second.dump), ("the first", &first.dump), restore.run.ended)
        .or_else(|violation| fail(format!("with other contents: {}", violation.evidence)))
}
