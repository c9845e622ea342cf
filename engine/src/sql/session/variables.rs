//! `SET`.

use super::Session;
use crate::sql::builtins::{Assigned, SystemVariable, cluster_of};
use crate::sql::error::{Code, Result};
use crate::sql::statement::NewValue;
use crate::sql::syntax::tree::{Variable, VariableScope};
use crate::sql::types::{DataType, Severity, Type, Value};

/// As in MySQL, no variable is set unless every system variable takes its value.
pub(super) async fn set(
    session: &mut Session,
    assignments: &[(Variable, NewValue)],
    computed: Vec<(Value<'static>, Type)>,
) -> Result<()> {
    let mut computed = computed.into_iter();
    let mut settings = session.settings.clone();
    let mut user_variables = Vec::new();
    let mut policy_changes = Vec::new();
    for (variable, new_value) in assignments {
        let typed = match new_value {
            NewValue::Default => None,
            NewValue::Constant(value) => Some((value.clone(), Type::of_value(value))),
            NewValue::Computed => computed.next(),
        };
        let (scope, name) = match variable {
            Variable::System(scope, name) => (*scope, name),
            Variable::User(name) => {
                user_variables
                    .push((name, typed.unwrap_or((Value::Null, Type::of(DataType::Null)))));
                continue;
            }
        };
        let variable = SystemVariable::named(name, &session.engine)?;
        let usual = settings.transactions;
        if scope == VariableScope::NextTransaction {
            if session.transaction.is_some() {
                return Err(Code::InTransaction.error(
                        "Transaction characteristics can't be changed while a transaction is in progress",
                    ));
            }
            settings.transactions = settings.next_transaction.unwrap_or(usual);
        }
        let value = typed.as_ref().map(|(value, _)| value);
        let assigned = Assigned { name, is_global: scope == VariableScope::Global, value };
        policy_changes.extend(variable.set(
            assigned,
            &mut settings,
            &session.engine,
            &mut session.warnings,
        )?);
        if scope == VariableScope::NextTransaction {
            settings.next_transaction = Some(std::mem::replace(&mut settings.transactions, usual));
        }
    }
    if settings.autocommit && !session.settings.autocommit {
        session.commit().await?;
    }
    session.settings = settings;
    session.update_context();
    for (name, (value, of)) in user_variables {
        session.user_variables.set(name, value, of)?;
    }
    if !policy_changes.is_empty() {
        let cluster = cluster_of(&session.engine)?;
        let changed = cluster.set_policy(&policy_changes).await;
        if let Some(warning) = changed.map_err(|error| Code::Other.error(error))? {
            session.warn(Severity::Warning, Code::Other.error(warning));
        }
    }
    Ok(())
}
