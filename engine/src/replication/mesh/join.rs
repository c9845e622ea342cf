//! Joining the mesh, and keeping up with who else has. Each node announces itself in a setting that
//! reaches all the others, so a new node needs to know only one of them.

use std::sync::Arc;

use super::feed::Feeder;
use super::intake::Intake;
use super::merge_writer::Author;
use super::roster::Roster;
use super::settings::{MEMBER_PREFIX, Member, stamp_text};
use super::{HOLD, Mesh, hints};
use crate::host::Address;
use crate::log::Level;
use crate::series::{Mutation, Origin, SeriesError, SeriesSchema, Stamp};
use crate::store::{Commit, Setting};

impl Mesh {
    /// Announces `member` for the id `node`, with a stamp that wins over every announcement of that id that
    /// this node has heard of.
    pub(super) async fn put_member(
        &self,
        node: u32,
        member: &Member,
    ) -> Result<Commit, SeriesError> {
        let json = Setting::encode(member);
        let key = format!("{MEMBER_PREFIX}{node}");
        let mut merge_writer = self.merge_writer().await;
        let present = self.members.get(node).map(|(stamp, _)| stamp);
        let rival = self.members.roster.read(Roster::rival).filter(|_| node == self.origin.node);
        let after = present.max(rival).unwrap_or_default();
        merge_writer.share(&key, after, |stamp| stamp_text(stamp) + &json).await
    }

    /// Finishes what a crash interrupted, announces this node, and starts to feed its peers.
    pub(super) async fn join(self: &Arc<Mesh>) -> Result<(), SeriesError> {
        self.merge_writer().await.settle().await?;
        self.adopt_earlier_data().await?;
        self.announce().await?;
        self.follow_members().await;
        let kept: Vec<Address> = self.feeders.lock().keys().cloned().collect();
        hints::remove_all_but(&self.host, self.store.root(), &kept).await;
        Ok(())
    }

    /// Offers the peers a full sync of whatever this data directory took before it joined a mesh. No entries
    /// exist for that data.
    async fn adopt_earlier_data(self: &Arc<Mesh>) -> Result<(), SeriesError> {
        self.store.latest().wait_durable().await?;
        let view = self.store.view().await;
        let mut unshared = Vec::new();
        for database in view.databases() {
            let latest = SeriesSchema { view: &view, database }.latest()?;
            if latest.is_none_or(|Stamp { node, .. }| node == Origin::ALONE.node) {
                unshared.push(database);
            }
        }
        let has_accounts = self.members.all().is_empty()
            && super::settings::shared_settings(&view).next().is_some();
        if has_accounts || !unshared.is_empty() {
            self.merge_writer().await.offer_full_sync(&[]).await?;
        }
        for database in unshared {
            tracing::warn!(
                "{database} was written outside the mesh: its measurements will reach the peers, \
                 but tables made by SQL stay on this node, read-only"
            );
            drop(self.make(database, Mutation::CreateDatabase {}.into(), Author::Client).await?);
        }
        Ok(())
    }

    /// Announces this process, unless its announcement is already the latest. This is repeated, because an
    /// announcement of another process with this node's id can arrive at any time and may win, either here or
    /// on a peer, which then does not feed this process.
    async fn announce(&self) -> Result<(), SeriesError> {
        let Origin { node, incarnation } = self.origin;
        let address = self.config.address.to_string();
        let level = Level::CURRENT;
        let rival = self.members.roster.read(Roster::rival);
        match self.members.get(node).filter(|(_, member)| member.incarnation == incarnation) {
            Some((_, Member { is_removed: true, .. })) => self.close_intake(Intake::Removed),
            // A peer has reported that this node was removed. Announcing would undo that removal, which has
            // not reached this node's log.
            _ if self.intake.get() == Intake::Removed => {}
            // Check the address too, because a peer that readmits this node announces it with the address of
            // an earlier process.
            Some((stamp, member))
                if member.address == address && member.level == level && rival < Some(stamp) => {}
            _ => {
                let member = Member { address, incarnation, is_removed: false, level };
                drop(self.put_member(node, &member).await?);
            }
        }
        Ok(())
    }

    /// Starts a feeder for each new peer, and ends those of peers that were removed.
    async fn follow_members(self: &Arc<Mesh>) {
        let members = self.members.all();
        let now = self.host.now();
        let (added, removed) =
            self.members.roster.update(|roster| roster.follow(&self.config, &members, now));
        for address in added {
            let feeder = self.host.spawn(Feeder::run(self.clone(), address.clone()));
            self.feeders.lock().insert(address, feeder);
        }
        for address in removed {
            self.feeders.lock().remove(&address);
            hints::remove(&self.host, self.store.root(), &address).await;
        }
        self.store.holds().set(HOLD, self.members.roster.read(|roster| roster.floor(now)));
    }

    /// The task that keeps the peers, the log's hold and unfinished syncs up to date.
    pub(super) async fn maintain(self: Arc<Mesh>) {
        let mut last_sync = self.host.now();
        let mut outdated = self.members.outdated();
        loop {
            let was_timer = self
                .host
                .timeout(self.config.heartbeat, self.members.changed.notified())
                .await
                .is_none();
            self.follow_members().await;
            if self.inbound.read(|inbound| inbound.syncs > 0) {
                last_sync = self.host.now();
            }
            let has_waited = self.host.now().since(last_sync) >= self.config.patience;
            // Announce only on the timer, not after each change. Otherwise two nodes with one id would
            // override each other's announcements as fast as they could.
            let maintained = async {
                if was_timer {
                    self.announce().await?;
                }
                self.close_unfinished_sync(has_waited).await?;
                Ok::<_, SeriesError>(self.welcome_upgraded(&mut outdated).await?)
            };
            if let Err(error) = maintained.await {
                tracing::debug!("the mesh cannot log: {error}");
            }
        }
    }
}
