//! The full sync, which merges all of one node's data into another's.
//!
//! The data is sent as entries with sequence 0, which are merged like any others. Only the end of the sync
//! raises the receiver's progress, so an interrupted sync leaves the receiver with data that its progress
//! does not show. If the sender never came back, no other node could get that data. The receiver therefore
//! logs a note before each sync starts, and if the sync stays unfinished, offers its peers a full sync of its
//! own.

use std::sync::atomic::Ordering;

use super::Mesh;
use super::entry::{EntryAction, MeshEntry};
use super::feed::EntryFeed;
use super::progress::{self, VersionVector};
use super::protocol::FeederMessage;
use super::settings::{DROPPED_PREFIX, UNFINISHED_SYNC, shared_settings, text_stamp};
use crate::log::{Position, Remarks};
use crate::marks::Mark;
use crate::replication::peer::PeerError;
use crate::series::{Export, Mutation, SeriesError, Stamp};
use crate::store::Setting;

impl EntryFeed<'_> {
    /// Sends a full sync. Returns the position in this node's log at which the data was read.
    pub async fn send_full_sync(&mut self) -> Result<Position, PeerError> {
        let Mesh { host, store, full_syncs_sent, .. } = self.mesh;
        let view = store.view().await;
        let progress = VersionVector::logged(view.settings_under(progress::KEY_PREFIX));
        let unfinished = UNFINISHED_SYNC.get(view.settings()).unwrap_or_default();
        tracing::info!("sending a full sync as of position {}", view.position());
        self.send_after_entries(&FeederMessage::SyncStart {
            progress: progress.clone(),
            unfinished,
        })
        .await?;

        let series = |database: &str, operation| EntryAction::Series {
            database: database.to_owned(),
            operation,
        };
        let drops = view.settings_under(DROPPED_PREFIX).map(|(database, stamp)| {
            MeshEntry::full_sync_piece(
                text_stamp(stamp),
                series(database, Mutation::DropDatabase {}.into()),
            )
        });
        let settings = shared_settings(&view)
            .map(|setting| MeshEntry::full_sync_piece(Stamp::default(), setting));
        for entry in settings.chain(drops).collect::<Vec<_>>() {
            self.push(entry.bytes).await?;
        }
        for database in view.databases().map(str::to_owned).collect::<Vec<_>>() {
            let mut export = Export::new(store, view.clone(), &database);
            while let Some(page) = export.next_page().map_err(SeriesError::into_store_error)? {
                for (stamp, operation) in page {
                    self.push(
                        MeshEntry::full_sync_piece(stamp, series(&database, operation)).bytes,
                    )
                    .await?;
                }
                host.yield_now().await;
            }
        }
        self.send_after_entries(&FeederMessage::SyncEnd).await?;
        self.outbox.sent_full_sync(&progress);
        full_syncs_sent.fetch_add(1, Ordering::Relaxed);
        Ok(view.position())
    }
}

impl Mesh {
    /// Logs a note that this node is about to merge a full sync, which may hold data up to the progress
    /// `coming`.
    pub(super) async fn open_sync(&self, mut coming: VersionVector) -> Result<(), SeriesError> {
        Mark::FullSyncBegun.hit();
        let mut merge_writer = self.merge_writer().await;
        coming.merge(&UNFINISHED_SYNC.get(self.store.latest().settings()).unwrap_or_default());
        let json = Setting::encode(&coming);
        merge_writer
            .log(VersionVector::default(), &[(UNFINISHED_SYNC.key(), &json)], Remarks::default())
            .await
    }

    pub(super) async fn finish_sync(&self, reached: VersionVector) -> Result<(), SeriesError> {
        Mark::FullSyncMerged.hit();
        self.merge_writer().await.log(reached, &[], Remarks::default()).await?;
        self.close_unfinished_sync(false).await
    }

    /// Removes the note of an unfinished sync once this node's progress covers the noted progress. If it does
    /// not, and the node `has_waited` long enough, removes the note and offers the peers a full sync instead.
    pub(super) async fn close_unfinished_sync(&self, has_waited: bool) -> Result<(), SeriesError> {
        if self.store.latest().setting(UNFINISHED_SYNC.key()).is_none() {
            return Ok(());
        }
        let mut merge_writer = self.merge_writer().await;
        let noted = UNFINISHED_SYNC.get(self.store.latest().settings()).unwrap_or_default();
        let no_note = [(UNFINISHED_SYNC.key(), "")];
        if self.head.read(|head| head.progress.covers(&noted)) {
            merge_writer.log(VersionVector::default(), &no_note, Remarks::default()).await
        } else if has_waited && self.inbound.read(|inbound| inbound.syncs == 0) {
            Mark::FullSyncOrphaned.hit();
            merge_writer.offer_full_sync(&no_note).await
        } else {
            Ok(())
        }
    }
}
