//! An import "goes through the log", and is acknowledged as a write is. So it survives whenever a write
//! that its server took after it does, on every member of the cluster.

use crate::scenario::Topology;
use crate::stage::{Commands, Sight};
use crate::story::{Check, Story, Violation, What};
use crate::workloads::ledger::{Ending, History};

const PROMISE: &str = "an import that succeeded survives as the writes after it do";

pub(super) fn check(
    story: &Story,
    topology: &Topology,
    history: &History,
    ending: &Ending,
    commands: &Commands,
) -> Check {
    for import in commands.imports.iter().filter(|import| import.run.success().is_some()) {
        let (run, target) = (&import.run, import.target);
        let mut later = story.of(target).filter(|event| event.time >= run.started);
        let reign_end =
            later.find(|it| matches!(it.what, What::Standing(_) | What::Down)).map(|it| it.time);
        let survivors = ending.survivors();
        let witness = history.acknowledged().find(|(id, write)| {
            (write.node == target && write.started > run.ended && survivors.contains(id))
                && reign_end.is_none_or(|end| write.ended < end)
        });
        let members = topology.cluster_of(target);
        let lack = commands.sightings.iter().find(|seen| {
            (seen.is_final && seen.database == import.database && seen.sight == Sight::Absent)
                && members.contains(&seen.node)
        });
        if let Some(((id, _), lack)) = witness.zip(lack) {
            let (name, database) = (story.name(lack.node), &import.database);
            let evidence = format!("{name} ends without {database}, but with the later write {id}");
            return Err(Violation { promise: PROMISE, evidence, time: lack.time });
        }
    }
    Ok(())
}
