//! The procedures of the replica tree.

use super::Session;
use super::arguments::{exactly, natural, success};
use super::system::position_argument;
use crate::log::Position;
use crate::replication::tree::NodeName;
use crate::replication::tree::metadb::{Metadb, MetadbError};
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::rows::Rows;
use crate::sql::types::DataType::{Any, Boolean, Integer};
use crate::sql::types::Value;

impl Session {
    /// Runs a procedure of the replica tree, or returns `None` if there is no such procedure. `ours` is our
    /// own name for it, and `called` is the name that the client used.
    pub(super) async fn call_tree(
        &mut self,
        ours: &str,
        called: &str,
        arguments: &[Value<'_>],
    ) -> Result<Option<Rows>> {
        let engine = self.engine.clone();
        let tree = &engine.replication.tree;
        if let "stop_replication" | "start_replication" = ours {
            let [] = exactly(arguments, &format!("{called}()"))?;
            let set = tree.set_stopped(ours == "stop_replication").await;
            return set.map(|()| Some(success())).map_err(|error| Code::Other.error(error));
        }
        let Some(procedure) = ours.strip_prefix("tree_") else { return Ok(None) };
        let metadb = tree.metadb().ok_or_else(|| {
            Code::Other.error("this server is not a metadb: its config has no physrep.i_am_metadb")
        })?;
        let call = call_metadb(metadb, procedure, called, arguments);
        self.unless_killed(engine.lock_wait_timeout, call).await?.ok_or_else(|| {
            Code::LockWaitTimeout
                .error("Lock wait timeout exceeded; the metadb's tables are locked")
        })?
    }
}

async fn call_metadb(
    metadb: &Metadb,
    procedure: &str,
    called: &str,
    arguments: &[Value<'_>],
) -> Result<Option<Rows>> {
    let usage = |parameters: &str| format!("{called}({parameters})");
    Ok(Some(match procedure {
        "register" => {
            let [name, host, position, source, source_hosts] =
                exactly(arguments, &usage("dbname, host, lsn, source_dbname, source_hosts"))?;
            let node = node(name, host)?;
            let position = position_argument(position)?;
            let found =
                metadb.register(node, position, text(source)?, &text(source_hosts)?).await?;
            let rows = found
                .into_iter()
                .map(|it| [i64::from(it.tier).into(), it.node.name.into(), it.node.host.into()]);
            Rows::of([("tier", Integer), ("dbname", Any), ("host", Any)], rows)
        }
        "confirm" => {
            let [name, host, parent_name, parent_host] =
                exactly(arguments, &usage("dbname, host, source_dbname, source_host"))?;
            metadb.confirm(node(name, host)?, node(parent_name, parent_host)?).await?;
            success()
        }
        "keepalive" => {
            let (required, first_file) = arguments.split_at(arguments.len().min(4));
            let usage = usage("dbname, host, file, offset[, firstfile]");
            let [name, host, file, offset] =
                exactly(if first_file.len() > 1 { arguments } else { required }, &usage)?;
            let first =
                first_file.first().map(|file| joined(file, &Value::Integer(0))).transpose()?;
            metadb.keep_alive(node(name, host)?, joined(file, offset)?, first).await?;
            success()
        }
        "reset_nodes" => {
            let [name, hosts, state] = exactly(arguments, &usage("dbname, hosts, state"))?;
            let state =
                text(state)?.parse().map_err(|error: String| Code::BadArguments.error(error))?;
            let count = metadb.reset(&text(name)?, &text(hosts)?, state).await?;
            Rows::of([("nodes", Integer)], [[count.into()]])
        }
        "topology" => {
            let [] = exactly(arguments, &usage(""))?;
            let rows = metadb.topology().await?.into_iter().map(|place| {
                let (parent_name, parent_host) = place.parent.map(|it| (it.name, it.host)).unzip();
                let NodeName { name, host } = place.node;
                let tier = i64::from(place.tier);
                [name.into(), host.into(), parent_name.into(), parent_host.into(), tier.into()]
            });
            let names = ["dbname", "host", "source_dbname", "source_host", "tier"];
            Rows::of(names.map(|name| (name, if name == "tier" { Integer } else { Any })), rows)
        }
        "reverse_hosts" => {
            let [name, host] = exactly(arguments, &usage("source_dbname, source_host"))?;
            let targets = metadb.targets(node(name, host)?).await?.into_iter();
            Rows::of(
                [("dbname", Any), ("host", Any)],
                targets.map(|it| [it.name.into(), it.host.into()]),
            )
        }
        "should_wait" => {
            let [name, host] = exactly(arguments, &usage("dbname, host"))?;
            Rows::of([("should_wait", Boolean)], [[metadb.waits(node(name, host)?).await?.into()]])
        }
        "set_fanout" => {
            let [name, fanout] = exactly(arguments, &usage("dbname, fanout"))?;
            let count = fanout.whole().and_then(|it| u32::try_from(it).ok()).filter(|&it| it > 0);
            if count.is_none() && !matches!(fanout, Value::Null) {
                let given = fanout.excerpt();
                return Err(Code::BadArguments.error(format!(
                    "a fanout is a positive number, or NULL for none, not '{given}'"
                )));
            }
            metadb.set_fanout(text(name)?, count).await?;
            success()
        }
        "fanouts" => {
            let [] = exactly(arguments, &usage(""))?;
            let overrides = metadb.fanout_overrides().await?.into_iter();
            let rows = overrides.map(|(name, fanout)| [name.into(), i64::from(fanout).into()]);
            Rows::of([("dbname", Any), ("fanout", Integer)], rows)
        }
        _ => return Ok(None),
    }))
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
