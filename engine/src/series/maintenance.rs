//! Which databases may have points to expire or a sweep to finish. Looking only at those spares a
//! server of many databases a connection to each.

use std::sync::Arc;

use super::SeriesSchema;
use crate::log::Remarks;
use crate::store::{Commit, History, StoreError, View, marker_key};

/// The rest of the key is a database's name in lower case.
const PREFIX: &str = "series/tended/";

pub(super) fn ask_for(database: &str, remarks: &mut Remarks) {
    remarks.setting(&format!("{PREFIX}{}", database.to_ascii_lowercase()), "yes");
}

/// For a database that came from another server, whose settings did not come with it. `None` if it
/// has no time series.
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

/// A copy from another cluster is tended there.
pub(crate) fn maintained_databases(view: &View) -> Vec<String> {
    view.settings_under(PREFIX)
        .filter(|(name, _)| view.setting(&marker_key(name)).is_none())
        .filter_map(|(name, _)| view.database(name))
        .map(str::to_owned)
        .collect()
}
