//! The procedures of the replica tree.

use super::Procedure;
use super::call::{ProcedureCall, natural, position_argument, success};
use crate::log::Position;
use crate::replication::tree::NodeName;
use crate::replication::tree::metadb::{Metadb, MetadbError};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::types::DataType::{Any, Boolean, Integer};
use crate::sql::types::Value;

pub(super) const PROCEDURES: &[Procedure] = &[
    Procedure::new("start_replication", "", |call| Box::pin(set_stopped(call, false)))
        .also(&["sys.cmd.start_replication"]),
    Procedure::new("stop_replication", "", |call| Box::pin(set_stopped(call, true)))
        .also(&["sys.cmd.stop_replication"]),
    Procedure::new("tree_register", "dbname, host, lsn, source_dbname, source_hosts", |call| {
        Box::pin(register(call))
    })
    .also(&["sys.physrep.register_replicant"]),
    Procedure::new("tree_confirm", "dbname, host, source_dbname, source_host", |call| {
        Box::pin(confirm(call))
    })
    .also(&["sys.physrep.update_registry"]),
    Procedure::new("tree_keepalive", "dbname, host, file, offset[, firstfile]", |call| {
        Box::pin(keep_alive(call))
    })
    .also(&["sys.physrep.keepalive"]),
    Procedure::new("tree_reset_nodes", "dbname, hosts, state", |call| Box::pin(reset_nodes(call)))
        .also(&["sys.physrep.reset_nodes"]),
    Procedure::new("tree_set_fanout", "dbname, fanout", |call| Box::pin(set_fanout(call)))
        .also(&["physrep_fanout_override"]),
    Procedure::new("tree_topology", "", |call| Box::pin(topology(call)))
        .also(&["sys.physrep.topology"])
        .monitoring(),
    Procedure::new("tree_reverse_hosts", "source_dbname, source_host", |call| {
        Box::pin(reverse_hosts(call))
    })
    .also(&["sys.physrep.get_reverse_hosts"])
    .monitoring(),
    Procedure::new("tree_should_wait", "dbname, host", |call| Box::pin(should_wait(call)))
        .also(&["sys.physrep.should_wait_for_con"])
        .monitoring(),
    Procedure::new("tree_fanouts", "", |call| Box::pin(fanouts(call)))
        .also(&["physrep_fanout_dump"])
        .monitoring(),
];

async fn set_stopped(call: ProcedureCall<'_>, is_stopped: bool) -> Result<Rows> {
    let [] = call.exactly()?;
    let set = call.caller.engine.replication.tree.set_stopped(is_stopped).await;
    set.map(|()| success()).map_err(|error| Code::Other.error(error))
}

async fn register(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [name, host, position, source, source_hosts] = call.exactly()?;
    let node = node(name, host)?;
    let position = position_argument(position)?;
    let found =
        in_time(&call, metadb.register(node, position, text(source)?, &text(source_hosts)?))
            .await??;
    let rows = found
        .into_iter()
        .map(|it| [i64::from(it.tier).into(), it.node.name.into(), it.node.host.into()]);
    Ok(Rows::of([("tier", Integer), ("dbname", Any), ("host", Any)], rows))
}

async fn confirm(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [name, host, parent_name, parent_host] = call.exactly()?;
    in_time(&call, metadb.confirm(node(name, host)?, node(parent_name, parent_host)?)).await??;
    Ok(success())
}

async fn keep_alive(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let ([name, host, file, offset], first_file) = call.and_optional::<4>()?;
    let first = first_file.map(|file| joined(file, &Value::Integer(0))).transpose()?;
    in_time(&call, metadb.keep_alive(node(name, host)?, joined(file, offset)?, first)).await??;
    Ok(success())
}

async fn reset_nodes(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [name, hosts, state] = call.exactly()?;
    let state = text(state)?.parse().map_err(|error: String| Code::BadArguments.error(error))?;
    let count = in_time(&call, metadb.reset(&text(name)?, &text(hosts)?, state)).await??;
    Ok(Rows::of([("nodes", Integer)], [[count.into()]]))
}

async fn set_fanout(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [name, fanout] = call.exactly()?;
    let count = fanout.whole().and_then(|it| u32::try_from(it).ok()).filter(|&it| it > 0);
    if count.is_none() && !matches!(fanout, Value::Null) {
        let given = fanout.excerpt();
        return Err(Code::BadArguments
            .error(format!("a fanout is a positive number, or NULL for none, not '{given}'")));
    }
    in_time(&call, metadb.set_fanout(text(name)?, count)).await??;
    Ok(success())
}

async fn topology(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [] = call.exactly()?;
    let rows = in_time(&call, metadb.topology()).await??.into_iter().map(|place| {
        let (parent_name, parent_host) = place.parent.map(|it| (it.name, it.host)).unzip();
        let NodeName { name, host } = place.node;
        let tier = i64::from(place.tier);
        [name.into(), host.into(), parent_name.into(), parent_host.into(), tier.into()]
    });
    let names = ["dbname", "host", "source_dbname", "source_host", "tier"];
    Ok(Rows::of(names.map(|name| (name, if name == "tier" { Integer } else { Any })), rows))
}

async fn reverse_hosts(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [name, host] = call.exactly()?;
    let targets = in_time(&call, metadb.targets(node(name, host)?)).await??;
    let rows = targets.into_iter().map(|it| [it.name.into(), it.host.into()]);
    Ok(Rows::of([("dbname", Any), ("host", Any)], rows))
}

async fn should_wait(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [name, host] = call.exactly()?;
    let waits = in_time(&call, metadb.waits(node(name, host)?)).await??;
    Ok(Rows::of([("should_wait", Boolean)], [[waits.into()]]))
}

async fn fanouts(call: ProcedureCall<'_>) -> Result<Rows> {
    let metadb = metadb(&call)?;
    let [] = call.exactly()?;
    let overrides = in_time(&call, metadb.fanout_overrides()).await??;
    let rows = overrides.into_iter().map(|(name, fanout)| [name.into(), i64::from(fanout).into()]);
    Ok(Rows::of([("dbname", Any), ("fanout", Integer)], rows))
}

fn metadb<'a>(call: &ProcedureCall<'a>) -> Result<&'a Metadb> {
    let engine = call.caller.engine;
    engine.replication.tree.metadb().ok_or_else(|| {
        Code::Other.error("this server is not a metadb: its config has no physrep.i_am_metadb")
    })
}

/// Waits for `work` on the metadb's tables, which another client may have locked.
async fn in_time<T>(call: &ProcedureCall<'_>, work: impl Future<Output = T>) -> Result<T> {
    let done = call.caller.unless_killed(call.caller.engine.lock_wait_timeout, work).await?;
    done.ok_or_else(|| {
        Code::LockWaitTimeout.error("Lock wait timeout exceeded; the metadb's tables are locked")
    })
}

fn text(value: &Value) -> Result<String> {
    let text = value.text().filter(|text| !text.is_empty()).map(String::from);
    text.ok_or_else(|| {
        Code::BadArguments.error("a name, a host or a state cannot be empty or NULL")
    })
}

fn node(name: &Value, host: &Value) -> Result<NodeName> {
    Ok(NodeName { name: text(name)?, host: text(host)? })
}

fn joined(file: &Value, offset: &Value) -> Result<Position> {
    let file = natural(file, "the file")?;
    let offset = natural(offset, "the offset")?;
    Position::join(file, offset).ok_or_else(|| {
        Code::BadArguments.error(format!(
            "{file}:{offset} is no position: files count from 1, and offsets stay below 1000000"
        ))
    })
}

impl From<MetadbError> for SqlError {
    fn from(error: MetadbError) -> SqlError {
        match error {
            MetadbError::Store(error) => error.into(),
            MetadbError::Unacknowledged(error) => Code::OutcomeUnknown.error(error),
            error => Code::BadArguments.error(error),
        }
    }
}
