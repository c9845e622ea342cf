//! Which pulls and seeds should run, and keeping exactly those running.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Receiver;
use super::activity::{JobKey, MasterServer};
use super::state::Need;
use crate::host::Task;
use crate::log::Position;
use crate::replication::cross_cluster::ExecutionSet;

/// A job, with everything that it depends on. When any of that changes, the job is replaced.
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
            self.control.refresh();
            let wanted = self.wanted_jobs();
            for (key, _) in running.extract_if(.., |key, (job, _)| wanted.get(key) != Some(job)) {
                let mut activity = self.activity.lock();
                activity.errors.remove(&key);
                match key {
                    JobKey::Pull(set) => drop(activity.lanes.remove(&set)),
                    JobKey::Seed(set) => drop(activity.seeds.remove(&set)),
                    JobKey::Watch => {}
                }
            }
            for (key, job) in wanted {
                let start = || (job.clone(), self.host.spawn(self.clone().run_job(key, job)));
                running.entry(key).or_insert_with(start);
            }
            self.host.timeout(self.peers.patience, self.control.jobs_changed.notified()).await;
        }
    }

    /// The jobs that should be running now. An execution set seeds one database at a time, while its other
    /// databases go on pulling tasks.
    fn wanted_jobs(&self) -> BTreeMap<JobKey, Job> {
        let mut jobs = BTreeMap::new();
        let latest = self.store.latest();
        let control = self.control.settings.get();
        let Some((source, plan)) = self.activity.lock().master.clone() else { return jobs };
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

    async fn run_job(self: Arc<Receiver>, key: JobKey, job: Job) {
        match &job {
            Job::Pull(pull) => self.retry_forever(key, || self.pull(pull)).await,
            Job::Seed(seeding) => self.retry_forever(key, || self.seed(seeding)).await,
        }
    }
}
