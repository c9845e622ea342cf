//! What a table's triggers mean for a write to it. SQLite's triggers cannot change the new row, so
//! `SET NEW.x` becomes part of each write that fires the trigger.

use super::assign::{read_back, refuse_second_draw};
use super::{NewValue, WriteBinder};
use crate::sql::bind::scope::{Field, Relation, Scope, Scopes};
use crate::sql::bind::{Binder, Context, convert};
use crate::sql::emit::tree::Expr;
use crate::sql::error::{Result, SqlError};
use crate::sql::schema::StoredTrigger;
use crate::sql::syntax::tree::{Resolution, Trigger, TriggerStep};

impl WriteBinder<'_, '_> {
    /// The triggers that a write of the table may fire.
    pub(super) fn triggers(&self) -> Result<Vec<StoredTrigger>> {
        if self.binder.inputs.is_some_and(|inputs| !inputs.fires_triggers) {
            return Ok(Vec::new());
        }
        self.binder.catalog()?.triggers(&self.target.name)
    }

    /// Whether a trigger on this event writes rows. One without a source is taken to.
    pub(super) fn has_writing_trigger(&self, event: &str) -> Result<bool> {
        for trigger in self.triggers()?.iter().filter(|it| it.head.event == event) {
            if trigger.tree()?.is_none_or(|tree| tree.body.iter().any(writes)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// SQLite would ignore what goes wrong in the writes of a trigger too.
    pub(super) fn refuse_ignoring_in_triggers(&self) -> Result<()> {
        if self.target.resolution == Resolution::Ignore && self.has_writing_trigger("UPDATE")? {
            return Err(SqlError::unsupported(
                "UPDATE IGNORE of a table whose trigger writes rows",
            ));
        }
        Ok(())
    }

    /// The triggers that change the row which this write gives the table.
    pub(super) fn before_triggers(&self, event: &str) -> Result<Vec<(Trigger, Context)>> {
        if self.binder.inputs.is_some_and(|inputs| !inputs.fires_triggers) {
            return Ok(Vec::new());
        }
        self.binder.catalog()?.before_triggers(&self.target.name, event)
    }

    /// Carries out their `SET NEW.x` on `row`.
    pub(super) fn run_before_triggers(
        &mut self,
        event: &str,
        row: &mut Vec<NewValue>,
    ) -> Result<()> {
        let target = self.target;
        for (trigger, context) in self.before_triggers(event)? {
            let mut binder = Binder::new(&context, self.binder.catalog, None);
            // The trigger sees none of the write's names, but must not hide its aliases.
            binder.scopes = Scopes::beside(&self.binder.scopes, &target.relation);
            let old =
                Relation { name: "OLD".to_owned(), hidden: Vec::new(), ..target.relation.clone() };
            let mut new = Relation { name: "NEW".to_owned(), fields: Vec::new(), ..old.clone() };
            for field in &old.fields {
                let given = row.iter().find(|(column, _)| column.name == field.name);
                let value = given.map(|(column, value)| read_back(column, value));
                // A generated column has no value yet in a row that is being inserted.
                let value = value.or_else(|| (event == "UPDATE").then(|| field.value.clone()));
                new.fields.extend(value.map(|value| Field::new(&field.name, value)));
            }
            binder.scopes.push(Scope { relations: vec![new, old], ..Scope::default() });
            let condition =
                trigger.condition.as_ref().map(|it| binder.condition(it)).transpose()?;
            WriteBinder { binder: &mut binder, target }.set_new(&trigger.body, condition, row)?;
        }
        Ok(())
    }

    fn set_new(
        &mut self,
        steps: &[TriggerStep],
        mut guard: Option<Expr>,
        row: &mut Vec<NewValue>,
    ) -> Result<()> {
        for step in steps {
            match step {
                TriggerStep::SetNew(name, value) => {
                    refuse_second_draw(row, value)?;
                    let column = self.target.column(name)?;
                    let mut value = self.value_for(&column, value, 1)?;
                    let index = row
                        .iter()
                        .position(|(it, _)| it.name == column.name)
                        .unwrap_or_else(|| {
                            row.push((column.clone(), self.target.old_value(&column)));
                            row.len() - 1
                        });
                    if let Some(guard) = &guard {
                        value = convert::choose(guard.clone(), value, row[index].1.clone());
                    }
                    let fields = self.binder.scopes.current().relations[0].fields.iter_mut();
                    fields
                        .filter(|it| it.is_named(name))
                        .for_each(|it| it.value = read_back(&column, &value));
                    row[index].1 = value;
                }
                TriggerStep::If { branches, otherwise } => {
                    let outer = guard.clone();
                    let conditions = branches.iter().map(|(condition, _)| {
                        refuse_second_draw(row, condition)?;
                        self.binder.condition(condition)
                    });
                    for (condition, (_, steps)) in
                        conditions.collect::<Result<Vec<_>>>()?.into_iter().zip(branches)
                    {
                        self.set_new(
                            steps,
                            convert::all(guard.iter().cloned().chain([condition.clone()])),
                            row,
                        )?;
                        guard = convert::all(
                            guard.into_iter().chain([convert::is_not_true(condition)]),
                        );
                    }
                    self.set_new(otherwise, std::mem::replace(&mut guard, outer), row)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn writes(step: &TriggerStep) -> bool {
    match step {
        TriggerStep::If { branches, otherwise } => {
            branches.iter().flat_map(|(_, it)| it).chain(otherwise).any(writes)
        }
        other => matches!(other, TriggerStep::Rows(_)),
    }
}
