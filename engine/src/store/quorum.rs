//! What the store does for a node whose commits need a quorum: it takes no write that could not be
//! acknowledged, and shows none that has not been.

use std::sync::Arc;
use std::time::Duration;

use super::{History, Store, StoreContext, StoreError, View};
use crate::host::Instant;
use crate::log::{Halt, Position};
use crate::marks::Mark;

/// A read on a copy waits at most this long to hear that the records there are acknowledged.
const ANNOUNCEMENT_WAIT_MAX: Duration = Duration::from_secs(1);
/// Well below the time that a load balancer gives a health check.
const CONNECT_WAIT_MAX: Duration = Duration::from_millis(500);
/// A read of records that are in doubt waits this long before it fails.
const DOUBT_WAIT_MAX: Duration = Duration::from_secs(5);

/// Too few peers are connected for a commit to be acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stall {
    /// The message for a refused write: which peers are missing, and what the operator can do.
    pub reason: Arc<str>,
    /// How long a write waits for them before it is refused.
    pub patience: Duration,
}

impl Store {
    pub fn set_stall(&self, stall: Option<Stall>) {
        if self.context.stall.read(|old| *old != stall) {
            // Take a checkpoint when a stall begins, because the manifest records the acknowledged
            // position. If this node is then killed too, only the records that are unacknowledged now are
            // in doubt at its next start.
            if stall.is_some() && self.context.stall.read(Option::is_none) {
                self.history().checkpoint_due.notify_one();
            }
            self.context.stall.set(stall);
        }
    }

    /// Waits, however long that takes, until a write would not have to wait for peers.
    pub async fn wait_until_quorum(&self) {
        self.context.stall.wait_until(Option::is_none).await;
    }

    /// Gives standbys that are just connecting, as after a promotion, the time to do so.
    pub async fn wait_briefly_for_quorum(&self) {
        self.context.host.timeout(CONNECT_WAIT_MAX, self.wait_until_quorum()).await;
    }

    /// Fails if a write would have to wait for peers to come back.
    pub fn check_quorum(&self) -> Result<(), StoreError> {
        let reason = self.context.stall.read(|stall| Some(stall.as_ref()?.reason.clone()));
        reason.map_or(Ok(()), |reason| Err(StoreError::ReadOnly(reason)))
    }
}

impl StoreContext {
    /// Waits for a quorum to be connected, and fails once the write has waited for the stall's `patience`.
    /// `since` is when this write first met a stall. It is set here if this is the first time.
    pub(super) async fn wait_for_quorum(
        &self,
        since: &mut Option<Instant>,
    ) -> Result<(), StoreError> {
        let Some(Stall { patience, .. }) = self.stall.get() else { return Ok(()) };
        let now = self.host.now();
        let left = patience.saturating_sub(now.since(*since.get_or_insert(now)));
        if self.host.timeout(left, self.stall.wait_until(Option::is_none)).await.is_some() {
            return Ok(());
        }
        let Some(Stall { reason, .. }) = self.stall.get() else { return Ok(()) };
        Mark::WriteRefusedWithoutQuorum.hit();
        Err(StoreError::ReadOnly(reason))
    }
}

impl History {
    /// Marks every record now in the log as in doubt, unless it is known to be acknowledged. A primary that
    /// is gone may have acknowledged it. Hiding such a record could take back a write that a client was
    /// promised, so reads of it wait instead.
    pub fn doubt_tail(&self) {
        self.timeline.lock().doubted_until = self.log.tip().position;
    }

    /// Takes note that every record up to `position` is acknowledged, which lets readers see them.
    pub fn acknowledge(&self, position: Position) {
        self.log.acknowledge(position);
    }

    /// From here on, a new record counts only when [`History::acknowledge`] says so.
    pub fn require_acknowledgement(&self) {
        self.log.require_acknowledgement();
    }

    /// See [`LogWriter::offer_before_sync`](crate::log::LogWriter::offer_before_sync).
    pub fn offer_before_sync(&self, offers: bool) {
        self.log.offer_before_sync(offers);
    }

    /// Waits until readers see the record at `position`, and has it applied without delay.
    pub async fn hasten_to(&self, position: Position) -> Result<(), Halt> {
        self.log.wait_durable(position).await?;
        self.wait_applied(position).await?;
        // A delayed replicant holds some of its records back.
        self.wait_visible(position.min(self.applied())).await
    }

    /// Treats the records in doubt as acknowledged, so that reads of them no longer wait.
    pub fn end_doubt(&self) {
        let doubted = self.timeline.lock().doubted_until;
        self.log.acknowledge(doubted);
    }

    /// Applies the acknowledged position that the primary has announced. [`Position::MAX`] means that every
    /// record counts as acknowledged as soon as it is durable here.
    pub fn hear_announcement(&self, acknowledged: Position) {
        if acknowledged < Position::MAX {
            self.log.require_acknowledgement();
        }
        self.log.acknowledge(acknowledged);
        self.timeline.lock().expects_announcements = true;
    }

    /// A primary answers its client before its standbys hear that the commit is acknowledged. This
    /// waits a little for that, so that the client finds its write on a standby that holds it.
    ///
    /// It may have to wait although all that is durable here has been announced. Those records can still be
    /// applied in one batch with later ones, and are then shown only when the later ones are announced too.
    pub async fn wait_for_announcement(&self) {
        let durable = self.log.durable();
        let is_hidden = {
            let mut timeline = self.timeline.lock();
            self.raise_floor(&mut timeline);
            timeline.expects_announcements && timeline.shown.position < durable
        };
        if is_hidden {
            self.context.host.timeout(ANNOUNCEMENT_WAIT_MAX, self.hasten_to(durable)).await;
        }
    }

    /// Waits a little, and fails if the state that views show is still not known to be acknowledged.
    pub async fn check_not_in_doubt(&self) -> Result<(), StoreError> {
        let doubted = self.timeline.lock().doubted_until;
        self.wait_out_doubt(doubted).await
    }

    /// Whether the state that views show may hold records that a failover can remove.
    pub fn is_in_doubt(&self) -> bool {
        self.timeline.lock().doubted_until > self.log.acknowledged()
    }

    async fn wait_out_doubt(&self, position: Position) -> Result<(), StoreError> {
        if position <= self.log.acknowledged() {
            return Ok(());
        }
        Mark::ReadInDoubt.hit();
        let settled = self.context.host.timeout(DOUBT_WAIT_MAX, self.log.wait_settled(position));
        settled.await.and_then(Result::ok).ok_or(StoreError::InDoubt)
    }
}

impl View {
    /// Like [`History::check_not_in_doubt`], for what this view shows of one database.
    pub async fn check_not_in_doubt(&self, database: &str) -> Result<(), StoreError> {
        let position = self.position();
        if position <= self.history().log.acknowledged() {
            return Ok(());
        }
        // A database that is missing from the view may have been dropped by a record that is in doubt.
        let changed = self.catalog().get_visible(database).map(|it| it.pages.extent_at(position).0);
        self.history().wait_out_doubt(changed.unwrap_or(position)).await
    }
}
