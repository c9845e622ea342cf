//! Finds the master's primary, tells it what this cluster has, and learns what it offers.

use std::collections::BTreeMap;
use std::convert::Infallible;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::activity::{JobKey, MasterServer};
use super::state::{MARKERS, Marker, Need, ReceiverSettings};
use super::{JobError, Receiver};
use crate::host::Address;
use crate::log::Position;
use crate::marks::Mark;
use crate::replication::cross_cluster::protocol::{
    self, Holding, MasterIdentity, Offers, ReceiverReport, ReceiverRequest,
};
use crate::replication::peer::{Link, PeerError};
use crate::store::Commit;

struct MasterSession {
    link: Link,
    source: MasterServer,
    plan: Offers,
}

/// The job that keeps a session with the master's primary, and finds the new primary after a failover.
pub(super) struct MasterWatch<'a> {
    receiver: &'a Receiver,
    /// The latest state that this cluster's policy has acknowledged. The master may remove from its log
    /// whatever this cluster reports that it has, so a report must include nothing that a failover here could
    /// undo.
    safe: Mutex<Option<Commit>>,
}

impl<'a> MasterWatch<'a> {
    pub fn new(receiver: &'a Receiver) -> MasterWatch<'a> {
        MasterWatch { receiver, safe: Mutex::new(None) }
    }

    pub async fn run(&self) {
        let watch = self.receiver.retry_forever(JobKey::Watch, || self.watch());
        tokio::join!(biased; self.keep_confirming(), watch);
    }

    /// Keeps `safe` up to date.
    async fn keep_confirming(&self) {
        loop {
            let latest = self.receiver.store.latest();
            if self.receiver.leadership.acknowledge(latest.clone()).await.is_ok() {
                *self.safe.lock() = Some(latest);
            }
            self.receiver.host.sleep(self.receiver.peers.heartbeat / 2).await;
        }
    }

    async fn watch(&self) -> Result<(), JobError> {
        let id = self.receiver.host.random_u64();
        drop(
            self.receiver
                .control
                .change(|control| control.id = control.id.or(Some(id)))
                .await
                .map_err(PeerError::from)?,
        );
        let mut found = self.find(self.receiver.config.master.iter()).await?;
        loop {
            let source = found.source.clone();
            found = tokio::select! {
                biased;
                Err(error) = self.exchange(found) => return Err(error.into()),
                successor = self.await_successor(&source) => successor,
            };
        }
    }

    /// The first of the servers to answer as a primary that is not known to be deposed.
    async fn find(
        &self,
        addresses: impl Iterator<Item = &Address>,
    ) -> Result<MasterSession, JobError> {
        let mut attempts = FuturesUnordered::new();
        let mut reasons = Vec::new();
        for address in addresses {
            attempts.push(async move { (address, self.greet(address).await) });
        }
        while let Some((address, attempt)) = attempts.next().await {
            match attempt {
                Ok(found) => return Ok(found),
                Err(error) => reasons.push(format!("{address}: {error}")),
            }
        }
        reasons.sort();
        Err(JobError::NoMaster(reasons.join("; ")))
    }

    async fn greet(&self, address: &Address) -> Result<MasterSession, PeerError> {
        let (link, identity, plan) =
            protocol::ask(&self.receiver.peers, address, &ReceiverRequest::Watch).await?;
        self.check_not_deposed(identity)?;
        Ok(MasterSession {
            link,
            source: MasterServer { address: address.clone(), identity },
            plan,
        })
    }

    fn check_not_deposed(&self, identity: MasterIdentity) -> Result<(), PeerError> {
        let known = self.receiver.control.settings.read(|control| control.master);
        if identity.is_deposed_by(known) {
            Mark::DeposedMasterRefused.hit();
            return Err(PeerError::Refused(format!(
                "it is a primary from before epoch {}, which this cluster has followed",
                known.epoch.unwrap_or_default()
            )));
        }
        Ok(())
    }

    /// Polls the master's other servers until one answers as the primary of a later epoch. The present
    /// primary cannot be relied on to say so: if it is cut off from its cluster, it does not know that it was
    /// replaced.
    async fn await_successor(&self, present: &MasterServer) -> MasterSession {
        loop {
            self.receiver.host.sleep(self.receiver.peers.patience).await;
            let others =
                self.receiver.config.master.iter().filter(|address| **address != present.address);
            let mut attempts: FuturesUnordered<_> = others.map(|other| self.greet(other)).collect();
            while let Some(attempt) = attempts.next().await {
                match attempt {
                    Ok(found) if found.source.identity.epoch > present.identity.epoch => {
                        return found;
                    }
                    _ => {}
                }
            }
        }
    }

    async fn exchange(&self, found: MasterSession) -> Result<Infallible, PeerError> {
        let MasterSession { mut link, mut source, mut plan } = found;
        loop {
            self.check_not_deposed(source.identity)?;
            self.take_changes(&mut plan);
            // Do not record a master that offers nothing, such as a server that was wiped, as the one to
            // follow.
            if !plan.is_empty()
                && self.receiver.control.settings.read(|control| control.master != source.identity)
            {
                drop(
                    self.receiver.control.change(|control| control.follow(source.identity)).await?,
                );
            }
            let master = Some((source.clone(), plan.clone()));
            if std::mem::replace(&mut self.receiver.activity.lock().master, master.clone())
                != master
            {
                self.receiver.control.reload();
            }
            self.receiver.host.sleep(self.receiver.peers.heartbeat / 2).await;
            let report = self.safe.lock().as_ref().and_then(|safe| self.report_on(safe, &plan));
            link.sender.send(&report).await?;
            (source.identity, plan) = protocol::hear(&mut link.receiver).await?;
            self.receiver.activity.lock().errors.remove(&JobKey::Watch);
        }
    }

    /// Takes each database's last change out of `plan`, and compares the copies with them to track the lag.
    fn take_changes(&self, plan: &mut Offers) {
        let latest = self.receiver.store.latest();
        let now = self.receiver.host.now();
        let mut lacking = BTreeMap::new();
        for offered in plan.iter_mut() {
            let Some(changed) =
                offered.changed.take().filter(|_| self.receiver.config.takes(&offered.name))
            else {
                continue;
            };
            let held = match Need::logged(&latest, &self.receiver.config, offered) {
                Need::Tasks(marker) => marker.place.through.0,
                _ => Position::ZERO,
            };
            if held < changed {
                lacking.insert(offered.name.clone(), held..changed);
            }
        }
        let has_copies = MARKERS.names(latest.settings()).next().is_some();
        self.receiver.activity.lock().lag_tracker.hear(now, lacking, has_copies);
    }

    fn report_on(&self, safe: &Commit, plan: &Offers) -> Option<ReceiverReport> {
        let markers = MARKERS.all(safe.settings());
        let mut report = ReceiverReport {
            id: ReceiverSettings::logged(safe).id?,
            name: self.receiver.name.clone(),
            last_finished: markers.map(|(_, marker)| marker.task).max(),
            ..ReceiverReport::default()
        };
        for offered in plan {
            let name = offered.name.to_ascii_lowercase();
            let holding = match Need::logged(safe, &self.receiver.config, offered) {
                Need::Nothing => {
                    report.excluded.extend(self.receiver.config.takes(&name).then(|| name.clone()));
                    Holding::Declined
                }
                Need::Seed | Need::SeedLater => Holding::AwaitsSeed,
                Need::Tasks(Marker { place, .. }) => {
                    report.places.insert(name.clone(), place);
                    report.dropped.extend(safe.database(&name).is_none().then(|| name.clone()));
                    Holding::Through(place.through.0)
                }
            };
            report.databases.insert(name, holding);
        }
        Some(report)
    }
}
