//! An import "goes through the log", and is acknowledged as a write is. So if a later write on the same
//! server survives, the import must survive too, on every member of the cluster.

use crate::scenario::Topology;
use crate::stage::{Commands, ImportState};
use crate::story::{Check, EventKind, Story, Violation};
use crate::workloads::ledger::{FinalState, LedgerHistory};

const PROMISE: &str = "an import that succeeded survives as the writes after it do";

pub(super) fn check(
    story: &Story,
    topology: &Topology,
    history: &LedgerHistory,
    ending: &FinalState,
    commands: &Commands,
) -> Check {
    for import in commands.imports.iter().filter(|import| import.run.success().is_some()) {
        let run = &import.run;
        let target = import.target;
        let mut later = story.of(target).filter(|event| event.time >= run.started);
        let reign_end = later
            .find(|it| matches!(it.what, EventKind::Standing(_) | EventKind::Down))
            .map(|it| it.time);
        let survivors = ending.survivors();
        let witness = history.acknowledged().find(|(id, write)| {
            (write.node == target && write.started > run.ended && survivors.contains(id))
                && reign_end.is_none_or(|end| write.ended < end)
        });
        let members = topology.cluster_of(target);
        let lack = commands.observations.iter().find(|seen| {
            (seen.is_final && seen.database == import.database && seen.sight == ImportState::Absent)
                && members.contains(&seen.node)
        });
        if let Some(((id, _), lack)) = witness.zip(lack) {
            let name = story.name(lack.node);
            let database = &import.database;
            let evidence = format!("{name} ends without {database}, but with the later write {id}");
            return Err(Violation::new(PROMISE, evidence, lack.time)
                .telling([import.tell(story)])
                .telling(history.tell_write(story, id, Some(lack.node))));
        }
    }
    Ok(())
}
