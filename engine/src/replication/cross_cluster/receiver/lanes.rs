//! Queues an execution set's tasks from their pull to their commit, and decides which worker gets each task
//! and when.
//!
//! Each database has a *lane*, which holds its tasks in order. Lanes hash to queues, and queues to workers.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::bounds::Bound;
use crate::replication::cross_cluster::protocol::{TermId, TermPosition};
use crate::replication::cross_cluster::task::ClusterTask;
use crate::store::StoreError;

/// Roughly how much memory a waiting task takes apart from its body.
const TASK_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Pulled {
    pub task: ClusterTask,
    pub term: TermId,
    pub body: Bytes,
    /// Whether the task changes rows or tables, as opposed to creating, dropping or replacing a database.
    pub is_transaction: bool,
}

impl Pulled {
    fn size_bytes(&self) -> usize {
        TASK_BYTES + self.body.len()
    }
}

#[derive(Default)]
pub(super) struct Lane {
    pub queue: usize,
    pub tasks: VecDeque<Pulled>,
    /// How many tasks at the front are with the worker.
    pub executing: usize,
    /// The position that the copy will have reached once the lane's tasks are done.
    passed: Option<TermPosition>,
}

#[derive(Default)]
pub(super) struct Lanes {
    /// The lane of each database, by its name in lower case.
    pub lanes: BTreeMap<String, Lane>,
    workers: usize,
    held_bytes: usize,
    /// Why a worker gave up, which ends the pull.
    pub broken: Option<StoreError>,
}

pub(super) enum LaneWork {
    /// Whole conflict groups, in order, or one task that must be applied by itself.
    Batch(Vec<Pulled>),
    Pass(TermPosition),
}

pub(super) fn queue_of(database: &str, queues: usize) -> usize {
    (xxh3_64(database.to_ascii_lowercase().as_bytes()) % queues as u64) as usize
}

impl Lanes {
    pub fn new(databases: &[String], queues: usize, workers: usize) -> Lanes {
        let lane = |name: &String| {
            (name.to_ascii_lowercase(), Lane { queue: queue_of(name, queues), ..Lane::default() })
        };
        Lanes { lanes: databases.iter().map(lane).collect(), workers, ..Lanes::default() }
    }

    pub fn worker_of(&self, database: &str) -> Option<usize> {
        Some(self.lanes.get(database)?.queue % self.workers)
    }

    pub fn has_room(&self) -> bool {
        self.held_bytes < Bound::HeldTaskBytes.get()
    }

    pub fn is_drained(&self) -> bool {
        self.lanes.values().all(|lane| lane.tasks.is_empty() && lane.passed.is_none())
    }

    /// Queues a task. Returns false if the task is for none of the set's databases.
    pub fn push(&mut self, pulled: Pulled) -> bool {
        let Some(lane) = self.lanes.get_mut(&pulled.task.database.to_ascii_lowercase()) else {
            return false;
        };
        self.held_bytes += pulled.size_bytes();
        lane.passed = None;
        lane.tasks.push_back(pulled);
        true
    }

    pub fn pass(&mut self, database: &str, mark: TermPosition) {
        self.lanes.get_mut(database).into_iter().for_each(|lane| lane.passed = Some(mark));
    }

    /// The database that has the worker's oldest work.
    pub fn next_for(&self, worker: usize) -> Option<&str> {
        let own = self.lanes.iter().filter(|(_, lane)| lane.queue % self.workers == worker);
        let oldest =
            |lane: &Lane| lane.tasks.front().map(|it| it.task.id).or(lane.passed.map(|it| it.0));
        let (_, name) = own.filter_map(|(name, lane)| Some((oldest(lane)?, name))).min()?;
        Some(name)
    }

    /// Hands out the work at the front of a lane. Tasks stay there until they are finished.
    pub fn take(
        &mut self,
        database: &str,
        goes_alone: impl Fn(&ClusterTask) -> bool,
    ) -> Option<LaneWork> {
        let lane = self.lanes.get_mut(database)?;
        let Some(first) = lane.tasks.front() else { return lane.passed.take().map(LaneWork::Pass) };
        let joins = |pulled: &Pulled| pulled.is_transaction && !goes_alone(&pulled.task);
        let mut batch = vec![first.clone()];
        let mut bytes = first.body.len();
        for next in lane.tasks.iter().skip(1).take_while(|next| joins(first) && joins(next)) {
            let is_full =
                batch.len() >= Bound::BatchTasks.get() || bytes >= Bound::BatchTaskBytes.get();
            if is_full && batch.last().is_some_and(|last| last.task.group != next.task.group) {
                break;
            }
            bytes += next.body.len();
            batch.push(next.clone());
        }
        lane.executing = batch.len();
        Some(LaneWork::Batch(batch))
    }

    /// Ends the work that was handed out. If it is not finished, it will be handed out again.
    pub fn settle(&mut self, database: &str, is_finished: bool) {
        let Some(lane) = self.lanes.get_mut(database) else { return };
        let count = std::mem::take(&mut lane.executing);
        if is_finished {
            self.held_bytes -= lane.tasks.drain(..count).map(|it| it.size_bytes()).sum::<usize>();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::log::Position;

    fn lanes(tasks: impl IntoIterator<Item = (&'static str, u64)>) -> Lanes {
        let mut lanes = Lanes::new(&["a".to_owned(), "b".to_owned()], 16, 1);
        for (id, (database, group)) in (1..).zip(tasks) {
            let task = ClusterTask {
                group: Position(group),
                ..ClusterTask::seed(Position(id), Default::default(), database)
            };
            assert!(lanes.push(Pulled {
                task,
                term: TermId::default(),
                body: Bytes::new(),
                is_transaction: true
            }));
        }
        lanes
    }

    fn batches(mut lanes: Lanes, alone: u64) -> Vec<Vec<u64>> {
        let mut batches = Vec::new();
        while let Some(database) = lanes.next_for(0).map(str::to_owned) {
            if let Some(LaneWork::Batch(batch)) = lanes.take(&database, |task| task.id.0 == alone) {
                batches.push(batch.iter().map(|pulled| pulled.task.id.0).collect());
            }
            lanes.settle(&database, true);
        }
        assert!(lanes.is_drained() && lanes.held_bytes == 0);
        batches
    }

    #[test]
    fn a_batch_is_one_databases_tasks_in_order_and_the_oldest_goes_first() {
        let tasks = [("b", 1), ("a", 2), ("b", 3), ("b", 4), ("b", 5)];
        assert_eq!(batches(lanes(tasks), 0), [vec![1, 3, 4, 5], vec![2]]);
        assert_eq!(batches(lanes(tasks), 4), [vec![1, 3], vec![2], vec![4], vec![5]]);
    }

    #[test]
    fn a_batch_never_ends_inside_a_group() {
        let sizes = batches(lanes((0..400).map(|index| ("a", index / 50))), 0);
        assert_eq!(sizes.iter().map(Vec::len).collect::<Vec<_>>(), [300, 100]);
    }
}
