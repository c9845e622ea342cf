//! Views and triggers. One that has a source is bound again whenever a table that it names changes.
//!
//! As in MySQL, such an object stays with the names in its source. While they lead nowhere it is invalid, and
//! fails the statements that use it. One without a source is only SQLite's text, and follows SQLite's rules.

use std::collections::BTreeSet;

use super::Changer;
use crate::sql::bind;
use crate::sql::error::{Code, Result, SqlError};
use crate::sql::schema::{ObjectKind, Origin, StoredTrigger, StoredView, name_list, same_name};
use crate::sql::syntax::definition::stored_text::one_piece;
use crate::sql::syntax::definition::{
    Action, Alteration, Body, Element, TriggerDefinition, TriggerOrder, ViewDefinition,
};
use crate::sql::syntax::quote_name;
use crate::sql::syntax::tree::{Item, Query, Term};
use crate::store::rowid_names::is_rowid_name;

impl Changer<'_> {
    pub(super) fn create_view(&mut self, name: &str, definition: &ViewDefinition) -> Result<()> {
        let mut view = StoredView {
            name: name.to_owned(),
            names: definition.columns.clone(),
            lists_names: !definition.columns.is_empty(),
            runs_as_invoker: definition.runs_as_invoker,
            ..StoredView::default()
        };
        match &definition.query {
            Body::Sqlite(text) => view.sql = one_piece("CREATE VIEW v AS", text)?,
            Body::Mysql(query) => {
                let context = self.context;
                let (sql, selected) =
                    self.look(|catalog| bind::view(&query.tree, context, catalog))?;
                if !view.lists_names {
                    view.names.extend(selected.iter().map(|(name, _)| name.clone()));
                } else if view.names.len() != selected.len() {
                    return Err(Code::ViewColumnCount
                        .error("The view's SELECT list and its list of column names have different column counts"));
                }
                view.set_query(sql, selected);
                view.origin = Some(Origin::new(&query.text, context)?);
            }
        }
        let mut names = BTreeSet::new();
        if let Some(name) = view.names.iter().find(|name| !names.insert(name.to_ascii_lowercase()))
        {
            return Err(super::columns::duplicate_column(name));
        }
        self.set_view(&view)
    }

    /// Makes a view or replaces it, and keeps its triggers.
    pub(super) fn set_view(&mut self, view: &StoredView) -> Result<()> {
        let name = quote_name(&view.name);
        let triggers = self.triggers(&view.name)?;
        self.run(&format!("DROP VIEW IF EXISTS {name}"))?;
        self.run(&view.definition())?;
        self.make_triggers(&triggers)?;
        // SQLite accepts a view that refers to itself, or to something which does not exist.
        self.look(|catalog| {
            Ok(catalog.connection.prepare(&format!("SELECT * FROM {name}")).map(drop)?)
        })
    }

    pub(super) fn create_trigger(
        &mut self,
        name: &str,
        definition: &TriggerDefinition,
    ) -> Result<()> {
        let table = &definition.head.table.name;
        match self.object(table, false)?.map(|object| object.kind) {
            Some(ObjectKind::View) if definition.head.timing != "INSTEAD OF" => {
                return Err(super::wrong_object(&self.database, table, "BASE TABLE"));
            }
            Some(ObjectKind::Table | ObjectKind::View) => {}
            _ => return Err(SqlError::unknown_table(&self.database, table)),
        }
        super::check_not_hidden(table)?;
        let head = definition.head.clone();
        let mut trigger =
            StoredTrigger { name: name.to_owned(), sql: head.text(), head, origin: None };
        match &definition.body {
            Body::Sqlite(text) => {
                trigger.sql =
                    format!("{} {}", trigger.sql, one_piece(&trigger.definition(), text)?);
            }
            Body::Mysql(body) => {
                trigger.origin = Some(Origin::new(&body.text, self.context)?);
                match self.bind_trigger(&mut trigger) {
                    // A dump makes a trigger right after its table, and before the others that it names.
                    Err(error) if error.code == Code::UnknownTable => {
                        trigger.invalidate(&error.to_string())
                    }
                    bound => bound?,
                }
            }
        }
        let mut triggers = self.triggers(table)?;
        let place = place_among(&triggers, definition)?;
        self.drop_triggers(&triggers)?;
        triggers.insert(place, trigger);
        self.make_triggers(&triggers)
    }

    /// In the order in which they fire.
    pub(super) fn triggers(&mut self, table: &str) -> Result<Vec<StoredTrigger>> {
        self.look(|catalog| catalog.triggers(&catalog.own(table)))
    }

    pub(super) fn drop_triggers(&mut self, triggers: &[StoredTrigger]) -> Result<()> {
        triggers
            .iter()
            .try_for_each(|it| self.run(&format!("DROP TRIGGER {}", quote_name(&it.name))))
    }

    /// Makes triggers that fire in this order. SQLite fires the newest first.
    pub(super) fn make_triggers(&mut self, triggers: &[StoredTrigger]) -> Result<()> {
        triggers.iter().rev().try_for_each(|trigger| self.run(&trigger.definition()))
    }

    /// Runs `work`, which carries out the change, and then binds again what the change concerns. Meanwhile
    /// those objects are invalid, since SQLite renames and drops nothing that would break one of them.
    pub(super) fn rebinding(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let mut names = BTreeSet::new();
        for (object, action) in &self.change.actions {
            match action {
                Action::Rename(to) => names.extend([object.name.clone(), to.name.clone()]),
                Action::Alter(alterations) if !alterations.iter().any(concerns_others) => {}
                Action::Maintain(_) | Action::Truncate | Action::Repartition(_) => {}
                Action::CreateTrigger { trigger, .. } => {
                    names.insert(trigger.head.table.name.clone());
                }
                Action::Drop { kind: ObjectKind::Trigger, .. } => {
                    names.extend(self.object(&object.name, true)?.map(|trigger| trigger.table));
                }
                _ => names.extend([object.name.clone()]),
            }
        }
        let is_sqlites = |action: &Action| matches!(action, Action::Alter(_) | Action::Rename(_));
        if self.change.actions.iter().any(|(_, action)| is_sqlites(action)) {
            let mut pending = names.clone();
            while let Some(name) = pending.pop_first() {
                let invalidated = self.update_dependents(&name, false)?;
                pending.extend(invalidated.iter().cloned());
                names.extend(invalidated);
            }
        }
        work(self)?;
        while let Some(name) = names.pop_first() {
            names.extend(self.update_dependents(&name, true)?);
        }
        Ok(())
    }

    /// Refuses to take away a column such as `rowid` from a view or a trigger. The name would then mean the
    /// rowid there, and not be an error.
    pub(super) fn check_not_taken_for_rowid(&mut self, table: &str, column: &str) -> Result<()> {
        // The binder never takes `oid` for the rowid there.
        if !is_rowid_name(column) || same_name(column, "oid") {
            return Ok(());
        }
        for object in self.look(|catalog| catalog.views_and_triggers())? {
            let origin = match object.kind {
                ObjectKind::Trigger => StoredTrigger::read(&object)?.origin,
                _ => StoredView::read(&object)?.origin,
            };
            if origin.is_some_and(|it| {
                it.mentions(column) && (same_name(&object.table, table) || it.mentions(table))
            }) {
                return Err(SqlError::unsupported(format!(
                    "dropping or renaming a column called {column} while '{}' uses it; drop that first",
                    object.name
                )));
            }
        }
        Ok(())
    }

    /// Binds or else invalidates each view and trigger whose source may concern the table `name`. Returns the
    /// views that this has changed.
    fn update_dependents(&mut self, name: &str, binds: bool) -> Result<Vec<String>> {
        let mut changed = Vec::new();
        let mut tables = BTreeSet::new();
        let mut children = BTreeSet::new();
        let is_concerned = |origin: &Option<Origin>, own_name: &str| {
            origin.as_ref().is_some_and(|origin| same_name(own_name, name) || origin.mentions(name))
        };
        for object in self.look(|catalog| catalog.views_and_triggers())? {
            if object.kind == ObjectKind::Trigger {
                // A trigger tells a cascade by looking for its row's parent.
                let references = self.look(|catalog| catalog.references(&object.table))?;
                if references.iter().any(|it| same_name(&it.parent, name)) {
                    children.insert(object.table.clone());
                }
                if children.contains(&object.table)
                    || is_concerned(&StoredTrigger::read(&object)?.origin, &object.table)
                {
                    tables.insert(object.table);
                }
                continue;
            }
            let old = StoredView::read(&object)?;
            if is_concerned(&old.origin, &old.name) && self.update_view(&old, binds)? {
                changed.push(old.name);
            }
        }
        for table in tables {
            let old = self.triggers(&table)?;
            let mut new = old.clone();
            let is_child = children.contains(&table);
            for trigger in new
                .iter_mut()
                .filter(|it| is_child && it.origin.is_some() || is_concerned(&it.origin, &table))
            {
                if !binds {
                    trigger.invalidate("the trigger is being bound again");
                } else if let Some(complaint) = complaint(self.bind_trigger(trigger))? {
                    trigger.invalidate(&complaint.to_string());
                }
            }
            if old.iter().zip(&new).any(|(old, new)| old.sql.trim() != new.sql.trim()) {
                self.drop_triggers(&old)?;
                self.make_triggers(&new)?;
            }
        }
        Ok(changed)
    }

    /// Returns whether the view has changed.
    fn update_view(&mut self, old: &StoredView, binds: bool) -> Result<bool> {
        let mut view = old.clone();
        let mut stored = old.clone();
        if binds && complaint(self.bind_view(&mut view))?.is_none() {
            if view.definition().trim() == old.definition().trim() {
                return Ok(false);
            } else if complaint(self.set_view(&view))?.is_none() {
                return Ok(true);
            }
        } else if old.is_invalid {
            return Ok(false);
        }
        stored.invalidate();
        self.set_view(&stored).map(|()| !old.is_invalid)
    }

    fn bind_view(&mut self, view: &mut StoredView) -> Result<()> {
        let Some(origin) = &mut view.origin else { return Ok(()) };
        let context = origin.context(&self.database);
        let query = origin.source()?.cursor().query()?;
        let (mut sql, mut selected) = self.look(|catalog| bind::view(&query, &context, catalog))?;
        let names = Vec::from_iter(view.selected.iter().map(|column| column.name.clone()));
        // In MySQL, `*` stands for the columns that there were when the view was made.
        if has_star(&query) && !names.iter().eq(selected.iter().map(|(name, _)| name)) {
            let list = name_list(&names);
            let list = &list[1..list.len() - 1];
            origin.text =
                format!("SELECT {list} FROM ({}) AS {}", origin.text, quote_name(&view.name));
            let query = origin.source()?.cursor().query()?;
            (sql, selected) = self.look(|catalog| bind::view(&query, &context, catalog))?;
        }
        view.set_query(sql, selected);
        Ok(())
    }

    fn bind_trigger(&mut self, trigger: &mut StoredTrigger) -> Result<()> {
        if let Some((tree, origin)) = trigger.tree()?.zip(trigger.origin.as_ref()) {
            let context = origin.context(&self.database);
            trigger.sql = self.look(|catalog| bind::trigger(&tree, &context, catalog))?;
        }
        Ok(())
    }
}

fn place_among(triggers: &[StoredTrigger], new: &TriggerDefinition) -> Result<usize> {
    let Some(TriggerOrder { follows, other }) = &new.order else { return Ok(triggers.len()) };
    let is_other = |it: &StoredTrigger| {
        same_name(&it.name, other)
            && (it.head.timing, it.head.event) == (new.head.timing, new.head.event)
    };
    triggers.iter().position(is_other).map(|at| at + usize::from(*follows)).ok_or_else(|| {
        Code::UnknownAnchorTrigger.error(format!(
            "Referenced trigger '{other}' for the given action time and event type does not exist."
        ))
    })
}

/// Separates what is wrong with a source from a failure of the statement itself.
fn complaint(outcome: Result<()>) -> Result<Option<SqlError>> {
    use Code::{CapacityExceeded, Interrupted, TransactionTooLarge};
    match outcome {
        Err(error)
            if matches!(error.code, Interrupted | CapacityExceeded | TransactionTooLarge) =>
        {
            Err(error)
        }
        outcome => Ok(outcome.err()),
    }
}

fn concerns_others(alteration: &Alteration) -> bool {
    !matches!(alteration, Alteration::Options(_) | Alteration::Add(Element::Check { .. }))
}

fn has_star(mut query: &Query) -> bool {
    loop {
        match &query.first {
            Term::Nested(inner) => query = inner,
            Term::Select(select) => {
                return select.items.iter().any(|it| matches!(it, Item::All(_)));
            }
            Term::Values { .. } => return false,
        }
    }
}
