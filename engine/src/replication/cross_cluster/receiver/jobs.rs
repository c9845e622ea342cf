//! Which pulls and seeds should run, and keeping exactly those running.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::state::Need;
use super::{Receiver, Role, Source};
use crate::host::Task;
use crate::log::Position;
use crate::replication::cross_cluster::ExecutionSet;

/// All that a job depends on. When any of it changes, the job is replaced.
#[derive(Clone, PartialEq)]
enum Job {
    Pull(Pull),
    Seed(Seeding),
}

#[derive(Clone, PartialEq)]
pub(super) struct Pull {
    pub source: Source,
    pub set: ExecutionSet,
    pub databases: Vec<String>,
    pub workers: usize,
}

#[derive(Clone, PartialEq)]
pub(super) struct Seeding {
    pub source: Source,
    pub set: ExecutionSet,
    pub database: String,
    pub id: Position,
}

impl Receiver {
    pub(super) async fn keep_jobs_running(self: &Arc<Receiver>) {
        let mut running: BTreeMap<Role, (Job, Task)> = BTreeMap::new();
        loop {
            self.reload_control();
            let wanted = self.wanted_jobs();
            for (role, _) in running.extract_if(.., |role, (job, _)| wanted.get(role) != Some(job))
            {
                let mut board = self.board.lock();
                board.errors.remove(&role);
                match role {
                    Role::Pull(set) => drop(board.lanes.remove(&set)),
                    Role::Seed(set) => drop(board.seeds.remove(&set)),
                    Role::Watch => {}
                }
            }
            for (role, job) in wanted {
                let start = || (job.clone(), self.host.spawn(self.clone().run_job(role, job)));
                running.entry(role).or_insert_with(start);
            }
            self.host.timeout(self.peers.patience, self.stirred.notified()).await;
        }
    }

    /// A set seeds one database at a time, while its others go on taking tasks.
    fn wanted_jobs(&self) -> BTreeMap<Role, Job> {
        let (mut jobs, latest, control) =
            (BTreeMap::new(), self.store.latest(), self.control.get());
        let Some((source, plan)) = self.board.lock().master.clone() else { return jobs };
        let workers = control.workers.unwrap_or(self.config.workers());
        for set in ExecutionSet::ALL {
            let mut databases = Vec::new();
            for offered in plan.iter().filter(|offered| offered.execution_set == set) {
                let (database, id) = (offered.name.clone(), offered.since);
                match Need::logged(&latest, &self.config, offered) {
                    Need::Tasks(_) => databases.push(database),
                    Need::Seed if control.pulls() => {
                        let seeding = Seeding { source: source.clone(), set, database, id };
                        jobs.entry(Role::Seed(set)).or_insert(Job::Seed(seeding));
                    }
                    _ => {}
                }
            }
            if !databases.is_empty() {
                let pull = Pull { source: source.clone(), set, databases, workers };
                jobs.insert(Role::Pull(set), Job::Pull(pull));
            }
        }
        jobs
    }

    async fn run_job(self: Arc<Receiver>, role: Role, job: Job) {
        match &job {
            Job::Pull(pull) => self.persist(role, || self.pull(pull)).await,
            Job::Seed(seeding) => self.persist(role, || self.seed(seeding)).await,
        }
    }
}
