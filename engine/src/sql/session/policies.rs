//! The statements that create and alter retention policies. Only an `ALTER` that names a duration
//! may change how long existing points are kept.

use super::Outcome;
use super::series::{PolicyVerb, SeriesWriter, duration_text};
use crate::series::{Mutation, RetentionPolicy, SeriesError, SeriesSchema};
use crate::sql::error::{Code, Result};
use crate::sql::syntax::PolicyClauses;
use crate::store::StoreError;

impl SeriesWriter<'_> {
    pub async fn set_policy(self, verb: PolicyVerb, clauses: &PolicyClauses) -> Result<Outcome> {
        let SeriesWriter { mut caller, database, lock_wait } = self;
        let engine = caller.engine;
        let replication = &engine.replication;
        let decide = async || {
            let history = engine.store.history();
            let (view, _) = history.view_latest().await.map_err(StoreError::from)?;
            if verb == PolicyVerb::CreateDatabase && view.database(database).is_none() {
                return Ok(Some(clauses.duration_ns.unwrap_or(0)));
            }
            duration_to_put(
                database,
                verb,
                clauses,
                &SeriesSchema { view: &view, database }.policies()?,
            )
        };
        let is_explicit = verb == PolicyVerb::Alter && clauses.duration_ns.is_some();
        if !is_explicit && matches!(decide().await?, Some(1..)) {
            replication.confirm_up_to_date().await?;
        }

        let turn = engine.policy_changes.lock().await;
        let duration_ns = decide().await?;
        if verb == PolicyVerb::CreateDatabase {
            drop(replication.create_database(database, true, lock_wait).await?);
        }
        if let Some(duration_ns) = duration_ns {
            let name = clauses.name.clone();
            let put = Mutation::PutPolicy { name, duration_ns, make_default: clauses.make_default };
            drop(replication.submit(database, put.into(), lock_wait).await?);
        }
        drop(turn);
        caller.acknowledge_latest().await.map(|()| Outcome::affected(0))
    }
}

/// Decides which duration to put for the policy, in a database that exists and has `policies`. Returns `None`
/// if the policy is already as the statement asks. Putting it again could undo a change that this node has
/// not heard of.
fn duration_to_put(
    database: &str,
    verb: PolicyVerb,
    clauses: &PolicyClauses,
    policies: &[RetentionPolicy],
) -> Result<Option<u64>> {
    let PolicyClauses { name, duration_ns, make_default } = clauses;
    let present = policies.iter().find(|policy| policy.name == *name);
    let has_duration =
        |policy: &RetentionPolicy| duration_ns.is_none_or(|it| it == policy.duration_ns);
    let has_place = |policy: &RetentionPolicy| policy.is_default || !make_default;
    match (verb, present) {
        (PolicyVerb::Alter, None) => Err(SeriesError::UnknownPolicy(name.clone()).into()),
        (PolicyVerb::Alter, Some(_)) | (PolicyVerb::Create, None) if duration_ns.is_some() => {
            Ok(*duration_ns)
        }
        (_, Some(policy)) if has_duration(policy) && has_place(policy) => Ok(None),
        (PolicyVerb::Alter | PolicyVerb::Create, Some(policy)) if has_duration(policy) => {
            Ok(Some(policy.duration_ns))
        }
        (PolicyVerb::Alter | PolicyVerb::Create, _) => Err(Code::Other
            .error(format!("retention policy already exists: {name}; use ALTER RETENTION POLICY"))),
        (PolicyVerb::CreateDatabase, _) => {
            let default = match policies.iter().find(|policy| policy.is_default) {
                Some(RetentionPolicy { name, duration_ns: 0, .. }) => {
                    format!("{name}, of DURATION INF")
                }
                Some(RetentionPolicy { name, duration_ns, .. }) => {
                    format!("{name}, of DURATION {}", duration_text(*duration_ns))
                }
                None => "none".to_owned(),
            };
            Err(Code::DatabaseExists.error(format!(
                "retention policy conflicts with an existing policy: {database} exists, and its \
                 default is {default}; use ALTER RETENTION POLICY or CREATE RETENTION POLICY"
            )))
        }
    }
}
