//! An operator's calls on a receiver. Each returns the commit that it must wait for.

use super::Receiver;
use super::state::{EXCLUSIONS, Exclusion, MARKERS, Marker, RECEIVING, ReceiverSettings, Skip};
use crate::config::CrossClusterConfig;
use crate::log::Position;
use crate::replication::cross_cluster::CallError;
use crate::series::take_over_maintenance;
use crate::store::{Commit, Store, StoreError};

const SKIPS_MAX: usize = 1000;

impl Receiver {
    /// Stops or starts replication. Starting also retries a failed task.
    pub async fn set_stopped(&self, is_stopped: bool) -> Result<Commit, CallError> {
        let change = |control: &mut ReceiverSettings| {
            control.is_stopped = is_stopped;
            control.failure.take_if(|_| !is_stopped);
        };
        Ok(self.control.change(change).await?)
    }

    /// Sets the number of workers. Zero restores the number in the config.
    pub async fn set_workers(&self, workers: u64) -> Result<Commit, CallError> {
        let most = CrossClusterConfig::WORKERS_MAX;
        if workers > most as u64 {
            return Err(CallError::Invalid(format!(
                "there can be at most {most} workers, not {workers}"
            )));
        }
        Ok(self
            .control
            .change(|control| control.workers = (workers > 0).then_some(workers as usize))
            .await?)
    }

    /// Marks the tasks with these ids to be skipped. They need not have been pulled yet.
    pub async fn skip(&self, ids: &[Position]) -> Result<Commit, CallError> {
        self.store.check_writable()?;
        let latest = self.store.latest();
        let markers = MARKERS.all(latest.settings());
        let passed = markers.map(|(_, marker)| marker.place.through.0).min().unwrap_or_default();
        let recent = |id| self.activity.lock().finished.iter().any(|it| it.task.id == id);
        let finished: Vec<_> = ids.iter().filter(|&&id| id <= passed || recent(id)).collect();
        let pulled = self.activity.lock().unfinished(&ReceiverSettings::logged(&latest));
        let task = |id| pulled.iter().map(|it| &it.task).find(|task| task.id == id).cloned();
        let skips: Vec<_> = ids.iter().map(|&id| Skip { id, task: task(id) }).collect();
        let change = |control: &mut ReceiverSettings, _| {
            let failed = control.failure.as_ref().map(|failure| failure.task.id);
            if let Some(id) = finished.iter().find(|&&&id| Some(id) != failed) {
                return Err(CallError::Invalid(format!(
                    "task {id} cannot be skipped: this cluster is past it"
                )));
            }
            let is_pending = |id| (id > passed || Some(id) == failed) && !ids.contains(&id);
            control.skips.retain(|skip| is_pending(skip.id));
            control.skips.extend(skips);
            if control.skips.len() > SKIPS_MAX {
                return Err(CallError::Invalid(format!(
                    "at most {SKIPS_MAX} tasks can wait to be skipped; CALL cross_cluster_reseed instead"
                )));
            }
            Ok(())
        };
        RECEIVING
            .try_update_or_default(&self.store.history(), change)
            .await
            .inspect(|_| self.control.reload())
    }

    /// Has the database copied from the master again, in place of the present copy.
    pub async fn reseed(&self, database: &str) -> Result<Commit, CallError> {
        self.store.check_writable()?;
        let latest = self.store.latest();
        if Marker::logged(&latest, database).is_none() {
            if Exclusion::logged(&latest, database).is_none() {
                return Err(no_copy(database));
            } else if let Some(own) = latest.database(database) {
                return Err(CallError::Invalid(format!(
                    "{}; drop it first",
                    StoreError::NameTaken(own.to_owned())
                )));
            }
        }
        let outdate =
            |marker: &mut Option<Marker>, _| marker.iter_mut().for_each(|it| it.stale = true);
        drop(MARKERS.at(database).update(&self.store.history(), outdate).await?);
        let include = |exclusion: &mut Option<Exclusion>, _| *exclusion = None;
        let commit = EXCLUSIONS.at(database).update(&self.store.history(), include).await?;
        self.control.reload();
        Ok(commit)
    }
}

/// Makes a copy this cluster's own database. It needs no master, and no `cross_cluster` section.
pub(crate) async fn detach(store: &Store, database: &str) -> Result<Commit, CallError> {
    store.check_writable()?;
    let latest = store.latest();
    if Marker::logged(&latest, database).is_none() {
        let is_repeated = Exclusion::logged(&latest, database) == Some(Exclusion::Detached);
        return if is_repeated { Ok(latest) } else { Err(no_copy(database)) };
    }
    // Log the exclusion before removing the marker. A crash in between then leaves a copy that is still
    // read-only. In the other order, the receiver would try to seed the database again.
    let exclude = |exclusion: &mut _, _| *exclusion = Some(Exclusion::Detached);
    drop(EXCLUSIONS.at(database).update(&store.history(), exclude).await?);
    drop(take_over_maintenance(&store.history(), database).await?);
    drop(
        MARKERS
            .at(database)
            .update(&store.history(), |marker: &mut Option<Marker>, _| *marker = None)
            .await?,
    );
    store.history().discard_stage(database).await?;
    Ok(store.latest())
}

fn no_copy(database: &str) -> CallError {
    CallError::Invalid(format!(
        "'{database}' is not a copy from another cluster; see cross_cluster_databases()"
    ))
}
