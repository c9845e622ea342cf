//! `SHOW REPLICA STATUS`, in the columns that proxies and monitors read.

use crate::sql::Engine;
use crate::sql::error::Code;
use crate::sql::rows::Rows;
use crate::sql::types::DataType::{self, Any, Integer};
use crate::sql::types::Value;

/// `is_old_spelling` is for `SHOW SLAVE STATUS`, whose columns have other names.
pub(super) async fn replica_status(engine: &Engine, is_old_spelling: bool) -> Rows {
    let status = engine.replication.source_status().await;
    let status = status.as_ref();
    let is_streaming = status.is_some_and(|it| it.is_streaming);
    let address = status.and_then(|it| it.address.as_deref()).unwrap_or_default();
    let error = status.and_then(|it| it.error.as_deref()).unwrap_or_default();
    let lag_seconds = status.and_then(|it| it.lag).map(|lag| lag.as_secs());
    let history = engine.store.history();
    let state =
        if is_streaming { "Waiting for source to send event" } else { "Connecting to source" };
    let cells: [(&str, DataType, Value); 15] = [
        ("Replica_IO_State", Any, state.into()),
        ("Source_Host", Any, address.into()),
        ("Read_Source_Log_Pos", Integer, history.log().durable().0.into()),
        ("Replica_IO_Running", Any, if is_streaming { "Yes" } else { "Connecting" }.into()),
        ("Replica_SQL_Running", Any, "Yes".into()),
        ("Last_Errno", Integer, Value::Integer(0)),
        ("Last_Error", Any, "".into()),
        ("Exec_Source_Log_Pos", Integer, history.applied().0.into()),
        ("Seconds_Behind_Source", Integer, lag_seconds.into()),
        (
            "Last_IO_Errno",
            Integer,
            Value::Integer(if error.is_empty() { 0 } else { Code::Other as i64 }),
        ),
        ("Last_IO_Error", Any, error.into()),
        ("Last_SQL_Errno", Integer, Value::Integer(0)),
        ("Last_SQL_Error", Any, "".into()),
        ("Executed_Gtid_Set", Any, "".into()),
        ("Channel_Name", Any, "".into()),
    ];
    let names = cells.each_ref().map(|(name, ..)| match is_old_spelling {
        true => name.replace("Replica", "Slave").replace("Source", "Master"),
        false => (*name).to_owned(),
    });
    let columns = std::array::from_fn(|index| (names[index].as_str(), cells[index].1.clone()));
    Rows::of(columns, status.map(|_| cells.map(|(.., value)| value)))
}
