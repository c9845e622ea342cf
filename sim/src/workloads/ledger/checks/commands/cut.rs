//! A restore "stops after `--position N`, or before the first commit after `--time`". So each of its
//! ledgers must equal that of a restore to the end, without exactly the entries that were logged after that
//! point.

use super::reads::entries;
use crate::stage::{Commands, Restoration};
use crate::story::{Check, Story};
use crate::workloads::ledger::database_name;

const PROMISE: &str = "a restore to a point has everything up to it, and nothing after it";

pub(super) fn check(story: &Story, commands: &Commands, part: Restoration) -> Check {
    let position = part.restored.position;
    // The backup may have grown since the whole of it was restored.
    let Some(whole) = commands.whole_of(part).filter(|it| it.restored.position >= position) else {
        return Ok(());
    };
    let has_database = |database: &usize| {
        whole.contents.dump.tables.keys().any(|(name, _)| *name == database_name(*database))
    };
    for database in (0..whole.contents.dump.tables.len()).filter(has_database) {
        let name = database_name(database);
        let mut due = entries(whole.contents, database);
        for record in whole.contents.log.iter().rev().take_while(|it| it.position > position) {
            let appends = record.database == name && record.mentions("ledger");
            due.pop_if(|last| appends && record.mentions(&last.to_string()));
        }
        let held = entries(part.contents, database);
        if held != due {
            let held = held.len();
            let due = due.len();
            let did = format!(
                "has {held} entries in {name} at position {position}, where the log has {due}"
            );
            return Err(commands.blame(PROMISE, story, part.restore, did));
        }
    }
    Ok(())
}
