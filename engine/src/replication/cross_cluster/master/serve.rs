//! A receiver's sessions with the master's primary.

use std::convert::Infallible;

use serde::Serialize;

use super::{Master, offers, receivers};
use crate::log::Level;
use crate::replication::cross_cluster::protocol::{
    self, CopyPosition, MasterAnswer, MasterIdentity, ReceiverReport, ReceiverRequest, SeedHeader,
    TermPosition,
};
use crate::replication::peer::{Link, LinkSender, PeerError};
use crate::replication::stream::send_pages;
use crate::store::Commit;

/// The most receivers that a master records. Each one takes a setting, and anybody who holds the follower
/// secret can add one.
const RECEIVERS_MAX: usize = 256;
const RECEIVER_NAME_BYTES_MAX: usize = 256;

impl Master {
    pub(in crate::replication::cross_cluster) async fn serve(
        &self,
        link: &mut Link,
    ) -> Result<(), PeerError> {
        if !self.leadership.leads() {
            return protocol::refuse(link, "it is not its cluster's primary").await;
        }
        if link.level < Level::CURRENT {
            let outdated = PeerError::NeedsUpgrade { theirs: link.level, ours: Level::CURRENT };
            protocol::refuse(link, &outdated.to_string()).await?;
            return Err(outdated);
        }
        let served = self.leadership.while_leading(self.serve_request(link)).await;
        Err(served.map_or(PeerError::Superseded, |Err(error)| error))
    }

    async fn serve_request(&self, link: &mut Link) -> Result<Infallible, PeerError> {
        let Link { sender, receiver, .. } = link;
        match receiver.expect().await? {
            ReceiverRequest::Watch => loop {
                self.answer(sender, offers::plan_with_changes(&self.acknowledged().await?)).await?;
                if let Some(report) = receiver.expect().await? {
                    self.take_report(report, sender).await?;
                }
            },
            ReceiverRequest::Pull(places) => tokio::select! {
                biased;
                ended = protocol::read_heartbeats(receiver) => ended,
                ended = self.feed(sender, places) => ended,
            },
            ReceiverRequest::Seed { database, place } => {
                let seed = self.seed(sender, &database, place);
                // Wait for the receiver to close the connection first, so that a TCP reset cannot discard the
                // last pages.
                tokio::try_join!(biased; protocol::read_heartbeats(receiver), seed)
                    .map(|(never, ())| never)
            }
        }
    }

    /// The latest acknowledged state, which is the most that a peer may be told.
    pub(super) async fn acknowledged(&self) -> Result<Commit, PeerError> {
        let history = self.store.history();
        let shown = history.shown();
        history.log().wait_settled(shown.position()).await?;
        Ok(shown)
    }

    pub(super) async fn answer<T: Serialize + Sync>(
        &self,
        sender: &mut LinkSender,
        answer: T,
    ) -> Result<(), PeerError> {
        let identity = MasterIdentity::of(&self.store.history().log().lineage());
        sender.send(&MasterAnswer::Ok((identity, answer))).await
    }

    async fn take_report(
        &self,
        mut report: ReceiverReport,
        sender: &mut LinkSender,
    ) -> Result<(), PeerError> {
        let latest = self.store.latest();
        if !receivers::is_known(&latest, report.id)
            && receivers::all(&latest).count() >= RECEIVERS_MAX
        {
            let reason = format!(
                "it has {RECEIVERS_MAX} receivers already; CALL cross_cluster_forget_receiver there"
            );
            return decline(sender, reason).await;
        }
        report.databases.retain(|name, _| latest.setting(offers::OFFERS.at(name).key()).is_some());
        report.places.retain(|name, _| report.databases.contains_key(name));
        report.dropped.retain(|name| report.places.contains_key(name));
        report.name.take_if(|name| name.len() > RECEIVER_NAME_BYTES_MAX);
        let time = self.peers.host.wall_time();
        self.last_heard.lock().insert(report.id, time);
        let history = self.store.history();
        let log = (&history.log().lineage(), history.log().active_since());
        // Without a quorum the report cannot be logged. Skip it, so that the receiver still gets the
        // acknowledged tasks; it will report again.
        if let Some(news) = receivers::note(&latest, log, report, time)
            && self.store.check_quorum().is_ok()
        {
            drop(history.commit_remarks(&news).await?);
        }
        self.hold();
        Ok(())
    }

    async fn seed(
        &self,
        sender: &mut LinkSender,
        database: &str,
        theirs: Option<CopyPosition>,
    ) -> Result<(), PeerError> {
        let history = self.store.history();
        let mut snapshot = history.snapshot_of(database).await?;
        let latest = self.store.latest();
        let lineage = history.log().lineage();
        if offers::find(&offers::plan(&latest), database).is_none_or(|it| it.until.is_some()) {
            return decline(sender, format!("it does not replicate {database} now")).await;
        }
        let through = snapshot.view.position();
        let changed = latest.last_change(database).map_or(through, |changed| changed.min(through));
        let seed = SeedHeader {
            name: snapshot.view.database(database).map(str::to_owned),
            place: CopyPosition {
                changed: TermPosition::at(&lineage, changed),
                through: TermPosition::at(&lineage, through),
            },
            time: self.peers.host.wall_time(),
            has_forked: theirs.is_some_and(|place| place.resume_in(&lineage).is_none()),
        };
        self.answer(sender, seed).await?;
        let ending = send_pages(sender, &mut snapshot).await?.map_err(|error| {
            tracing::error!("cannot send {database} to a receiver: {error}");
            error.to_string()
        });
        sender.send(&ending).await
    }
}

async fn decline(sender: &mut LinkSender, reason: String) -> Result<(), PeerError> {
    sender.send(&MasterAnswer::<()>::Err(reason.clone())).await?;
    Err(PeerError::Refused(reason))
}
