//! An operator's calls on the master. Each returns the commit that it must wait for.

use super::offers::{OFFERS, Offer, STOPPED_AT};
use super::{Master, receivers};
use crate::log::Position;
use crate::replication::cross_cluster::{CallError, ExecutionSet};
use crate::store::{Commit, StoreError};

impl Master {
    pub async fn set_enabled(&self, database: &str, is_enabled: bool) -> Result<Commit, CallError> {
        self.change_offer(database, |offer, position| {
            if is_enabled {
                offer.since.get_or_insert(position);
                offer.disabled_at = None;
            } else if offer.since.is_some() {
                offer.disabled_at.get_or_insert(position);
            }
        })
        .await
    }

    /// Whether `database` was enabled in the past and is disabled now.
    pub fn is_disabled(&self, database: &str) -> bool {
        let offer = OFFERS.at(database).get(self.store.latest().settings());
        offer.is_some_and(|offer| offer.disabled_at.is_some())
    }

    pub async fn set_execution_set(
        &self,
        database: &str,
        set: ExecutionSet,
    ) -> Result<Commit, CallError> {
        self.change_offer(database, |offer, _| offer.execution_set = set).await
    }

    async fn change_offer(
        &self,
        database: &str,
        change: impl FnOnce(&mut Offer, Position),
    ) -> Result<Commit, CallError> {
        let latest = self.store.latest();
        let change = |offer: &mut Offer, position| {
            match latest.database(database) {
                Some(name) => offer.name = name.to_owned(),
                None if offer.since.is_some() => {}
                None => return Err(StoreError::UnknownDatabase(database.to_owned()).into()),
            }
            change(offer, position);
            if offer.since.is_none() && offer.execution_set == ExecutionSet::default() {
                *offer = Offer::default();
            }
            Ok(())
        };
        OFFERS.at(database).try_update_or_default(&self.store.history(), change).await
    }

    pub async fn set_stopped(&self, is_stopped: bool) -> Result<Commit, CallError> {
        let change = |stopped_at: &mut Option<Position>, position| {
            *stopped_at = stopped_at.or(Some(position)).filter(|_| is_stopped);
        };
        Ok(STOPPED_AT.update(&self.store.history(), change).await?)
    }

    /// Stops keeping the log for a receiver, given by its id or its name, until it next reports.
    pub async fn forget_receiver(&self, receiver: &str) -> Result<Commit, CallError> {
        let latest = self.store.latest();
        let ids: Vec<u64> = receivers::all(&latest)
            .map(|known| known.report)
            .filter(|it| {
                it.name.as_deref() == Some(receiver) || format!("{:016x}", it.id) == receiver
            })
            .map(|report| report.id)
            .collect();
        let [id] = ids[..] else {
            return Err(CallError::Invalid(format!(
                "{} receivers are called '{receiver}'; give an id from cross_cluster_receivers()",
                ids.len()
            )));
        };
        self.last_heard.lock().remove(&id);
        Ok(self.store.history().commit_remarks(&receivers::forget(&latest, id)).await?)
    }
}
