//! Tracks which databases may have points to expire or a sweep to finish. Each round of maintenance looks
//! only at those, so a server with many databases need not keep a connection to each.

use std::sync::Arc;

use super::SeriesSchema;
use crate::log::Remarks;
use crate::store::{Commit, History, StoreError, View, marker_key};

/// The prefix of the settings that mark a database for maintenance. The rest of the key is the database's
/// name in lower case.
const PREFIX: &str = "series/tended/";

pub(super) fn ask_for(database: &str, remarks: &mut Remarks) {
    remarks.setting(&format!("{PREFIX}{}", database.to_ascii_lowercase()), "yes");
}

/// Marks a database that came from another server for maintenance, since that server's settings did not come
/// with it. Returns `None` if the database has no time series.
pub(crate) async fn take_over_maintenance(
    history: &Arc<History>,
    database: &str,
) -> Result<Option<Commit>, StoreError> {
    let (view, _) = history.view_latest().await?;
    let mut remarks = Remarks::default();
    let Ok(Some(_)) = (SeriesSchema { view: &view, database }).latest() else { return Ok(None) };
    ask_for(database, &mut remarks);
    history.commit_remarks(&remarks).await.map(Some)
}

/// The databases that may have points to expire or a sweep to finish.
pub(crate) fn maintained_databases(view: &View) -> Vec<String> {
    without_copies(view, view.settings_under(PREFIX).filter_map(|(name, _)| view.database(name)))
}

/// The databases that this server may change.
pub(crate) fn own_databases(view: &View) -> Vec<String> {
    without_copies(view, view.databases())
}

/// Leaves out the copies of another cluster's databases, because that cluster maintains them.
fn without_copies<'a>(view: &View, databases: impl Iterator<Item = &'a str>) -> Vec<String> {
    databases.filter(|name| view.setting(&marker_key(name)).is_none()).map(str::to_owned).collect()
}
