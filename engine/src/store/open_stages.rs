//! The stages of one history that this process is still filling. Any other stage in the catalog is
//! abandoned.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::pages::DatabaseId;

#[derive(Default)]
pub(super) struct OpenStages {
    /// Lock order: code that also needs the timeline's lock takes the timeline's lock first.
    pub ids: Mutex<BTreeSet<DatabaseId>>,
    /// Notified when an id is removed, to wake the task that discards abandoned stages.
    pub released: Notify,
}
