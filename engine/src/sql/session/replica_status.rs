//! `SHOW REPLICA STATUS`, with MySQL's columns. Those about its binary log and its threads are empty.

use crate::sql::Engine;
use crate::sql::error::Code;
use crate::sql::rows::Rows;
use crate::sql::types::{DataType, Value};

/// A column's name, type and value.
type Cell<'a> = (&'static str, DataType, Value<'a>);

fn text<'a>(name: &'static str, value: &'a str) -> Cell<'a> {
    (name, DataType::Any, value.into())
}

fn number<'a>(name: &'static str, value: impl Into<Option<u64>>) -> Cell<'a> {
    (name, DataType::Integer, value.into().into())
}

/// `is_old_spelling` is for `SHOW SLAVE STATUS`, whose columns have other names.
pub(super) async fn replica_status(engine: &Engine, is_old_spelling: bool) -> Rows {
    let status = engine.replication.source_status().await;
    let status = status.as_ref();
    let is_streaming = status.is_some_and(|it| it.is_streaming);
    let address = status.and_then(|it| it.address.as_deref()).unwrap_or_default();
    let with_port =
        address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) = with_port.unwrap_or((address, 0u64));
    let error = status.and_then(|it| it.error.as_deref()).unwrap_or_default();
    let lag_seconds = status.and_then(|it| it.lag).map(|lag| lag.as_secs());
    let history = engine.store.history();
    let state =
        if is_streaming { "Waiting for source to send event" } else { "Connecting to source" };
    let cells = [
        text("Replica_IO_State", state),
        text("Source_Host", host),
        text("Source_User", ""),
        number("Source_Port", port),
        number("Connect_Retry", 0),
        text("Source_Log_File", ""),
        number("Read_Source_Log_Pos", history.log().durable().0),
        text("Relay_Log_File", ""),
        number("Relay_Log_Pos", 0),
        text("Relay_Source_Log_File", ""),
        text("Replica_IO_Running", if is_streaming { "Yes" } else { "Connecting" }),
        text("Replica_SQL_Running", "Yes"),
        text("Replicate_Do_DB", ""),
        text("Replicate_Ignore_DB", ""),
        text("Replicate_Do_Table", ""),
        text("Replicate_Ignore_Table", ""),
        text("Replicate_Wild_Do_Table", ""),
        text("Replicate_Wild_Ignore_Table", ""),
        number("Last_Errno", 0),
        text("Last_Error", ""),
        number("Skip_Counter", 0),
        number("Exec_Source_Log_Pos", history.applied().0),
        number("Relay_Log_Space", 0),
        text("Until_Condition", "None"),
        text("Until_Log_File", ""),
        number("Until_Log_Pos", 0),
        text("Source_SSL_Allowed", ""),
        text("Source_SSL_CA_File", ""),
        text("Source_SSL_CA_Path", ""),
        text("Source_SSL_Cert", ""),
        text("Source_SSL_Cipher", ""),
        text("Source_SSL_Key", ""),
        number("Seconds_Behind_Source", lag_seconds),
        text("Source_SSL_Verify_Server_Cert", ""),
        number("Last_IO_Errno", if error.is_empty() { 0 } else { Code::Other as u64 }),
        text("Last_IO_Error", error),
        number("Last_SQL_Errno", 0),
        text("Last_SQL_Error", ""),
        text("Replicate_Ignore_Server_Ids", ""),
        number("Source_Server_Id", 0),
        text("Source_UUID", ""),
        text("Source_Info_File", ""),
        number("SQL_Delay", 0),
        number("SQL_Remaining_Delay", None),
        text("Replica_SQL_Running_State", ""),
        number("Source_Retry_Count", 0),
        text("Source_Bind", ""),
        text("Last_IO_Error_Timestamp", ""),
        text("Last_SQL_Error_Timestamp", ""),
        text("Source_SSL_Crl", ""),
        text("Source_SSL_Crlpath", ""),
        text("Retrieved_Gtid_Set", ""),
        text("Executed_Gtid_Set", ""),
        number("Auto_Position", 0),
        text("Replicate_Rewrite_DB", ""),
        text("Channel_Name", ""),
        text("Source_TLS_Version", ""),
        text("Source_public_key_path", ""),
        number("Get_Source_public_key", 0),
        text("Network_Namespace", ""),
    ];
    let names = cells.each_ref().map(|(name, ..)| match is_old_spelling {
        true => {
            let name = name.replace("Replica_", "Slave_").replace("Get_Source", "Get_master");
            name.replace("Source", "Master")
        }
        false => (*name).to_owned(),
    });
    let columns = std::array::from_fn(|index| (names[index].as_str(), cells[index].1.clone()));
    Rows::of(columns, status.map(|_| cells.map(|(.., value)| value)))
}
