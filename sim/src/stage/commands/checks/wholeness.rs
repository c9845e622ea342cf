//! An import "appears whole or not at all": on every node, at every moment, and in every backup.

use crate::stage::commands::record::{Commands, ImportObservation, ImportState};
use crate::story::{Check, EntryKind, Story, Violation};
use crate::world::simulated::{IMPORTED_ROWS, IMPORTED_TABLE};

const PROMISE: &str = "an import appears whole or not at all";

pub(super) fn check(story: &Story, commands: &Commands) -> Check {
    for ImportObservation { node, time, database, sight, .. } in &commands.observations {
        let flaw = match sight {
            ImportState::Absent | ImportState::Whole => continue,
            // A failing disk or a flipped bit can make any database unreadable.
            ImportState::Unreadable(_) if story.was_flipped(*node, *time) => continue,
            ImportState::Unreadable(_) if story.may_be_halted(*node, &(*time..=*time)) => continue,
            ImportState::Partial(flaw) | ImportState::Unreadable(flaw) => flaw,
        };
        let evidence = format!("{} shows {database}, but {flaw}", story.name(*node));
        let look =
            story.entry(EntryKind::Seen, *node, *time, format!("shows {database}, but {flaw}"));
        let imports = commands.imports.iter().filter(|import| import.database == *database);
        let starts = imports.map(|import| import.tell(story));
        return Err(Violation::new(PROMISE, evidence, *time).telling(starts.chain([look])));
    }
    for restoration in commands.restorations() {
        let tables = &restoration.contents.dump.tables;
        for database in commands.imports.iter().map(|import| &import.database) {
            let rows =
                tables.get(&(database.clone(), IMPORTED_TABLE.to_owned())).map_or(0, Vec::len);
            if rows != IMPORTED_ROWS && tables.keys().any(|(name, _)| name == database) {
                return Err(commands.blame(
                    PROMISE,
                    story,
                    restoration.restore,
                    format!("has {rows} rows of {database}"),
                ));
            }
        }
    }
    Ok(())
}
