//! Conflict groups. A group is a run of one database's tasks in which no two tasks conflict.

use std::collections::BTreeSet;

use crate::bounds::Bound;
use crate::log::Position;

/// The hash of a chunk, of a key's value, or of a table's schema. A collision only ends a group early.
pub(super) type ConflictKey = u64;

/// What one task, or a group of tasks, reads and writes.
#[derive(Clone, Debug, Default)]
pub(super) struct Footprint {
    /// What the tasks depend on without changing it: the schemas of their tables.
    read: BTreeSet<ConflictKey>,
    written: BTreeSet<ConflictKey>,
    is_everything: bool,
}

impl Footprint {
    pub fn everything() -> Footprint {
        Footprint { is_everything: true, ..Footprint::default() }
    }

    pub fn read(&mut self, claim: ConflictKey) {
        self.read.insert(claim);
    }

    pub fn write(&mut self, claim: ConflictKey) {
        self.written.insert(claim);
    }

    pub fn is_too_large(&self) -> bool {
        self.written.len() > Bound::TaskClaims.get()
    }

    pub fn conflicts_with(&self, other: &Footprint) -> bool {
        self.is_everything
            || other.is_everything
            || !self.written.is_disjoint(&other.written)
            || !self.written.is_disjoint(&other.read)
            || !self.read.is_disjoint(&other.written)
    }
}

/// The group that a database's next task may join.
#[derive(Default)]
pub(super) struct OpenGroup {
    /// The first task's id; `None` until that has committed.
    id: Option<Position>,
    tasks: usize,
    footprint: Footprint,
}

impl OpenGroup {
    /// Returns the group that the task joins, or `None` if it starts a new one.
    pub fn admit(&mut self, task: Footprint) -> Option<Position> {
        let is_full = self.tasks == Bound::GroupTasks.get() || self.footprint.is_too_large();
        if self.id.is_none() || is_full || self.footprint.conflicts_with(&task) {
            *self = OpenGroup { id: None, tasks: 1, footprint: task };
        } else {
            self.tasks += 1;
            self.footprint.read.extend(task.read);
            self.footprint.written.extend(task.written);
        }
        self.id
    }

    /// Records the id with which the last admitted task has committed. A new group takes that id as its own.
    pub fn name(&mut self, task: Position) {
        self.id.get_or_insert(task);
    }
}

/// For the benchmark: groups tasks that each write one of 61 chunks, and counts the groups.
pub fn group_tasks(tasks: u64) -> usize {
    let mut group = OpenGroup::default();
    let starts_a_group = |&task: &u64| {
        let mut footprint = Footprint::default();
        footprint.read(ConflictKey::MAX);
        footprint.write(task % 61);
        let joined = group.admit(footprint);
        group.name(Position(task));
        joined.is_none()
    };
    (0..tasks).filter(starts_a_group).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the group of each task. A task is a string: it reads the keys that are its lower-case letters,
    /// and writes those that are its capitals.
    fn groups<'a>(tasks: impl IntoIterator<Item = &'a str>) -> Vec<u64> {
        let mut group = OpenGroup::default();
        let admit = |(id, task): (u64, &str)| {
            let mut footprint = Footprint { is_everything: task == "*", ..Footprint::default() };
            for letter in task.bytes() {
                let claim = letter.to_ascii_lowercase().into();
                if letter.is_ascii_uppercase() {
                    footprint.write(claim)
                } else {
                    footprint.read(claim)
                }
            }
            let joined = group.admit(footprint);
            group.name(Position(id));
            joined.map_or(id, |group| group.0)
        };
        (1..).zip(tasks).map(admit).collect()
    }

    #[test]
    fn a_group_ends_at_the_first_task_that_conflicts_with_any_in_it() {
        assert_eq!(groups(["A", "B", "C", "A", "B"]), [1, 1, 1, 4, 4]);
        assert_eq!(groups(["sA", "sB", "S", "sC"]), [1, 1, 3, 4]);
        assert_eq!(groups(["A", "*", "B"]), [1, 2, 3]);
    }

    #[test]
    fn a_group_is_bounded() {
        assert_eq!(
            groups(["s"; Bound::GroupTasks.usual() + 1]).last(),
            Some(&(Bound::GroupTasks.usual() as u64 + 1))
        );
    }
}
