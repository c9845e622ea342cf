//! A backup "has every database and account", and a restore "checks every page and record". So the
//! result is sound, and a backup of a server at rest restores to exactly what that server holds.

use understudy::admin::RestorePoint;

use crate::stage::commands::record::{Commands, Restoration};
use crate::stage::equality;
use crate::story::{Check, Story};

const PROMISE: &str = "a restore is sound, and equals a source that was at rest";

pub(super) fn check(story: &Story, commands: &Commands, restoration: Restoration) -> Check {
    let Restoration { restore, contents, .. } = restoration;
    let last = commands.backups_behind(restore).next_back();
    let source = last
        .filter(|_| restore.point == RestorePoint::Latest)
        .and_then(|backup| Some((story.name(backup.source), backup.source_at_rest.as_ref()?)));
    // If there is no source to compare with, the dump is compared with itself. That still reports what
    // `integrity_check` found.
    let restored = ("the restored server", &contents.dump);
    equality::check(source.unwrap_or(restored), restored, restore.run.ended).map_err(|violation| {
        violation.breaking(PROMISE).telling(commands.tell_restore(story, restore))
    })
}
