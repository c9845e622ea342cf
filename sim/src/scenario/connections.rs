//! The rules for steps on named connections.

use std::collections::BTreeMap;

use super::{Action, Step};
use crate::sql_tokens::Verb;

/// Checks that each named connection keeps to one node, and ends every transaction that it begins. An error
/// has the index of the step to blame.
pub(crate) fn check_connections(steps: &[Step]) -> Result<(), (usize, String)> {
    // For each connection, its `on`, and the step that began its open transaction.
    let mut connections = BTreeMap::new();
    for (index, step) in steps.iter().enumerate() {
        let Action::Sql(call) = &step.action else { continue };
        let Some(name) = &call.connection else { continue };
        let (on, user, began) = connections.entry(name).or_insert((&step.on, &call.user, None));
        if step.on.len() > 1 || step.names_several() {
            return Err((index, format!("the connection `{name}` is to one node, so `on` is one")));
        } else if **on != step.on {
            return Err((index, format!("the connection `{name}` is to {}", on[0])));
        } else if call.user.is_some() && call.user != **user {
            return Err((index, format!("`{name}` has logged in already, at its first step")));
        }
        for sql in &call.sql {
            match Verb::of(sql) {
                Verb::Begin => *began = Some(index),
                Verb::Commit | Verb::Rollback | Verb::Define => *began = None,
                _ => {}
            }
        }
    }
    let open = connections.into_iter().find_map(|(name, (.., began))| Some((began?, name)));
    open.map_or(Ok(()), |(index, name)| {
        let why = format!(
            "this transaction on `{name}` is left open; end it with a step that has `COMMIT` or \
             `ROLLBACK`"
        );
        Err((index, why))
    })
}
