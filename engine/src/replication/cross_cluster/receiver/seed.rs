//! Copies one database whole. The old copy stays readable until the new one is complete.

use super::Receiver;
use super::activity::JobKey;
use super::jobs::SeedJob;
use super::state::{EXCLUSIONS, Exclusion, Marker};
use crate::marks::Mark;
use crate::replication::cross_cluster::protocol::{self, ReceiverRequest, SeedHeader};
use crate::replication::cross_cluster::task::ClusterTask;
use crate::replication::peer::{self, Link, PeerError};
use crate::replication::stream::receive_pages;
use crate::store::{Commit, Replacement, Setting, Stage, StoreError};

/// Leaves room for a suffix within the 64 characters of a database's name.
const KEPT_NAME_CHARACTERS: usize = 44;

impl Receiver {
    pub(super) async fn seed(&self, job: &SeedJob) -> Result<(), PeerError> {
        let latest = self.store.latest();
        let old = Marker::logged(&latest, &job.database);
        if old.is_some_and(|marker| !marker.stale)
            || Exclusion::logged(&latest, &job.database).is_some()
        {
            return Ok(());
        }
        let task = ClusterTask::seed(job.id, self.host.wall_time(), &job.database);
        let mut skips = self.control.settings.get().skips.into_iter();
        if old.is_none() && skips.any(|skip| skip.is_for_seed(job.id, &job.database)) {
            let exclude = |exclusion: &mut _, _| *exclusion = Some(Exclusion::Skipped);
            drop(EXCLUSIONS.at(&job.database).update(&self.store.history(), exclude).await?);
            return Ok(self.finish_skipped(job.set, task).await?);
        }
        self.activity.lock().seeds.insert(job.set, task.clone());
        let copied = match latest.database(&job.database).filter(|_| old.is_none()) {
            Some(own) => Err(StoreError::NameTaken(own.to_owned()).into()),
            None => self.copy(job, old, task.clone()).await,
        };
        match copied {
            Err(PeerError::Store(error @ StoreError::NameTaken(_))) => {
                Ok(self.control.fail(task, job.set, &error).await?)
            }
            copied => copied,
        }
    }

    async fn copy(
        &self,
        job: &SeedJob,
        old: Option<Marker>,
        task: ClusterTask,
    ) -> Result<(), PeerError> {
        let started = self.host.now();
        let history = self.store.history();
        let request = ReceiverRequest::Seed {
            database: job.database.clone(),
            place: old.map(|old| old.place),
        };
        let (Link { mut sender, mut receiver, .. }, identity, seed): (_, _, SeedHeader) =
            protocol::ask(&self.peers, &job.source.address, &request).await?;
        job.source.check(identity)?;
        self.activity.lock().errors.remove(&JobKey::Seed(job.set));
        let database = match &seed.name {
            Some(name) if name.eq_ignore_ascii_case(&job.database) => name,
            Some(_) => return Err(PeerError::Protocol("it sent another database".to_owned())),
            None if old.is_some() => &job.database,
            None => return Ok(()),
        };
        tracing::info!("receiving {database} at the master's position {}", seed.place.through.0);
        let with = tokio::select! {
            biased;
            Err(error) = protocol::stay_alive(&self.peers, &mut sender) => return Err(error),
            stage = self.stage(seed.name.as_deref(), &mut receiver) => stage?,
        };
        drop((sender, receiver));
        Mark::CopyStaged.hit();

        let latest = self.store.latest();
        let keep_as = (seed.has_forked && latest.database(database).is_some())
            .then(|| free_name(&latest, database));
        if seed.has_forked {
            // The master has reused the ids of its lost tasks, so forget the skips that name only an id.
            drop(
                self.control
                    .change(|control| control.skips.retain(|skip| skip.task.is_some()))
                    .await?,
            );
        }
        let marker =
            Setting::encode(&Marker { place: seed.place, task: job.id, ..Marker::default() });
        let expected = old.as_ref().map(Setting::encode);
        let replacement = Replacement {
            database,
            with,
            keep_as: keep_as.as_deref(),
            expected: expected.as_deref(),
            marker: &marker,
        };
        drop(history.replace_copy(replacement).await?);

        let mut details = format!("copied as of the master's position {}", seed.place.through.0);
        if let Some(name) = keep_as {
            Mark::CopySetAside.hit();
            details += &format!(
                "; the master has lost tasks of the old copy, which is set aside as {name}"
            );
            tracing::warn!("{database} is {details}");
        } else if old.is_some() {
            Mark::CopySeededAgain.hit();
        }
        self.activity.lock().seeds.remove(&job.set);
        let task = ClusterTask { submitted: seed.time, ..task };
        let cost = self.host.now().since(started);
        self.activity.lock().finish(&self.host, job.set, vec![task], cost, Some(details));
        Ok(())
    }

    async fn stage(
        &self,
        database: Option<&str>,
        receiver: &mut peer::LinkReceiver,
    ) -> Result<Option<Stage>, PeerError> {
        let Some(database) = database else { return Ok(None) };
        let mut stage = self.store.history().stage(database).await?;
        let ending: Result<(), String> = receive_pages(receiver, &mut stage).await?;
        ending.map(|()| Some(stage)).map_err(PeerError::Remote)
    }
}

fn free_name(latest: &Commit, database: &str) -> String {
    let stem: String = database.chars().take(KEPT_NAME_CHARACTERS).collect();
    let mut names = (1_u32..).map(|number| format!("{stem}_set_aside_{number}"));
    let is_free =
        |name: &String| latest.database(name).is_none() && Marker::logged(latest, name).is_none();
    names.find(is_free).expect("there are fewer databases than numbers")
}
