//! The variables that tell where a server is and what its role is, and those of the acknowledgement policy.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::Handler::{Cluster, Computed, Policy};
use super::VariableValue::{Number, Switch};
use super::{Given, MAX_SECONDS, SystemVariable};
use crate::config::ReplicationConfig;
use crate::replication::standby::PolicyChange;
use crate::sql::error::{Code, Result};

pub(super) const VARIABLES: &[SystemVariable] = &[
    SystemVariable::new("hostname", Computed(|it| it.engine.host_name.clone().into())),
    SystemVariable::new("port", Computed(|it| Number(it.engine.port.into()))),
    SystemVariable::new("max_connections", Computed(|it| Number(it.engine.max_connections as u64))),
    SystemVariable::new("read_only", Computed(|it| Switch(it.engine.replication.is_read_only())))
        .also(&["innodb_read_only", "super_read_only"]),
    SystemVariable::new("cluster_alone", Cluster(|it| Switch(it.quorum.alone().is_some()))),
    SystemVariable::new("cluster_epoch", Cluster(|it| Number(it.standing().epoch.0)))
        .also(&["dolt_cluster_role_epoch"]),
    SystemVariable::new(
        "cluster_failover_mode",
        Cluster(|it| it.failover_mode().to_string().into()),
    ),
    SystemVariable::new("cluster_role", Cluster(|it| it.standing().role.to_string().into()))
        .also(&["dolt_cluster_role"]),
    SystemVariable::new(
        "cluster_ack_all_timeout_secs",
        Policy(|it| Number(it.quorum.policy().wait_for_all.as_secs()), wait_for_all),
    )
    .also(&["dolt_cluster_ack_writes_timeout_secs"]),
    SystemVariable::new(
        "cluster_ack_mode",
        Policy(|it| it.quorum.policy().mode().to_string().into(), mode),
    ),
    SystemVariable::new(
        "cluster_ack_timeout_ms",
        Policy(|it| Number(it.quorum.policy().ack_timeout.as_millis() as u64), ack_timeout),
    ),
    SystemVariable::new(
        "cluster_min_acks",
        Policy(
            |it| {
                let shown = it.quorum.policy().min_acks.to_string();
                shown.parse().map_or_else(|_| shown.clone().into(), Number)
            },
            min_acks,
        ),
    ),
];

fn wait_for_all(given: Option<Given>) -> Result<PolicyChange> {
    let seconds = given.map_or(Ok(0), |given| within(&given, 0..=MAX_SECONDS))?;
    Ok(PolicyChange::WaitForAll(Duration::from_secs(seconds)))
}

fn mode(given: Option<Given>) -> Result<PolicyChange> {
    given.as_ref().map(parsed).transpose().map(PolicyChange::Mode)
}

fn ack_timeout(given: Option<Given>) -> Result<PolicyChange> {
    Ok(PolicyChange::AckTimeout(match given {
        Some(given) => Duration::from_millis(within(&given, 1..=1000 * MAX_SECONDS)?),
        None => ReplicationConfig::default().ack_timeout_ms.get(),
    }))
}

fn min_acks(given: Option<Given>) -> Result<PolicyChange> {
    given
        .as_ref()
        .map_or(Ok(ReplicationConfig::default().min_acks), parsed)
        .map(PolicyChange::MinAcks)
}

/// A number outside `range` is refused, because a policy must not become one that nobody asked for.
fn within(given: &Given, range: RangeInclusive<u64>) -> Result<u64> {
    let number = given.text()?.parse().ok();
    number.filter(|number| range.contains(number)).ok_or_else(|| given.refusal())
}

fn parsed<T: FromStr<Err: std::fmt::Display>>(given: &Given) -> Result<T> {
    given.text.as_deref().unwrap_or("NULL").parse().map_err(|reason| {
        Code::BadVariableValue.error(format!("Variable '{}' can't be set: {reason}", given.name))
    })
}
