//! Which pulls and seeds should run, and keeping exactly those running.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::state::Need;
use super::{JobKey, MasterServer, Receiver};
use crate::host::Task;
use crate::log::Position;
use crate::replication::cross_cluster::ExecutionSet;

/// All that a job depends on. When any of it changes, the job is replaced.
#[derive(Clone, PartialEq)]
enum Job {
    Pull(PullJob),
    Seed(SeedJob),
}

#[derive(Clone, PartialEq)]
pub(super) struct PullJob {
    pub source: MasterServer,
    pub set: ExecutionSet,
    pub databases: Vec<String>,
    pub workers: usize,
}

#[derive(Clone, PartialEq)]
pub(super) struct SeedJob {
    pub source: MasterServer,
    pub set: ExecutionSet,
    pub database: String,
    pub id: Position,
}

impl Receiver {
    pub(super) async fn keep_jobs_running(self: &Arc<Receiver>) {
        let mut running: BTreeMap<JobKey, (Job, Task)> = BTreeMap::new();
        loop {
            self.reload_control();
            let wanted = self.wanted_jobs();
            for (role, _) in running.extract_if(.., |role, (job, _)| wanted.get(role) != Some(job))
            {
                let mut board = self.board.lock();
                board.errors.remove(&role);
                match role {
                    JobKey::Pull(set) => drop(board.lanes.remove(&set)),
                    JobKey::Seed(set) => drop(board.seeds.remove(&set)),
                    JobKey::Watch => {}
                }
            }
            for (role, job) in wanted {
                let start = || (job.clone(), self.host.spawn(self.clone().run_job(role, job)));
                running.entry(role).or_insert_with(start);
            }
            self.host.timeout(self.peers.patience, self.jobs_changed.notified()).await;
        }
    }

    /// A set seeds one database at a time, while its others go on taking tasks.
    fn wanted_jobs(&self) -> BTreeMap<JobKey, Job> {
        let mut jobs = BTreeMap::new();
        let latest = self.store.latest();
        let control = self.control.get();
        let Some((source, plan)) = self.board.lock().master.clone() else { return jobs };
        let workers = control.workers.unwrap_or(self.config.workers());
        for set in ExecutionSet::ALL {
            let mut databases = Vec::new();
            for offered in plan.iter().filter(|offered| offered.execution_set == set) {
                let database = offered.name.clone();
                let id = offered.since;
                match Need::logged(&latest, &self.config, offered) {
                    Need::Tasks(_) => databases.push(database),
                    Need::Seed if control.pulls() => {
                        let seeding = SeedJob { source: source.clone(), set, database, id };
                        jobs.entry(JobKey::Seed(set)).or_insert(Job::Seed(seeding));
                    }
                    _ => {}
                }
            }
            if !databases.is_empty() {
                let pull = PullJob { source: source.clone(), set, databases, workers };
                jobs.insert(JobKey::Pull(set), Job::Pull(pull));
            }
        }
        jobs
    }

    async fn run_job(self: Arc<Receiver>, role: JobKey, job: Job) {
        match &job {
            Job::Pull(pull) => self.persist(role, || self.pull(pull)).await,
            Job::Seed(seeding) => self.persist(role, || self.seed(seeding)).await,
        }
    }
}
