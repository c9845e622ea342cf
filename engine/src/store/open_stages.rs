//! The stages of one history that something in this process is filling. Any other is abandoned.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::pages::DatabaseId;

#[derive(Default)]
pub(super) struct OpenStages {
    /// Whoever needs the timeline's lock too takes that one first.
    pub ids: Mutex<BTreeSet<DatabaseId>>,
    /// Tells the sweep that an id has been removed.
    pub released: Notify,
}
