//! The database that a schema change is made in, and the rights that it takes.

use crate::accounts::Privileges;
use crate::sql::bind::{Context, Survey};
use crate::sql::error::{Result, SqlError};
use crate::sql::query::Query;
use crate::sql::schema::{ObjectKind, same_name};
use crate::sql::syntax::definition::{
    Action, Alteration, Body, Change, Contents, Element, Repartition, Replacement,
};
use crate::sql::syntax::tree::RowStatement;

pub(in crate::sql::session) struct Needs {
    pub database: String,
    /// What it needs on that database to change its schema.
    pub privileges: Privileges,
    /// What it needs on the rows of that database, for text in `SQLITE('…')` that could do anything to them.
    pub row_privileges: Privileges,
    /// The database of the table that `CREATE TABLE … LIKE` reads.
    pub model: Option<String>,
    /// The query of `CREATE TABLE … SELECT`.
    pub query: Option<Query>,
    /// What a new view does when it is read.
    pub view: Option<Survey>,
    /// What a new trigger does, whatever the rights of the account that will fire it.
    pub trigger: Option<Survey>,
}

/// The one database that a change may be made in.
pub(in crate::sql::session) fn database_of(change: &Change, context: &Context) -> Result<String> {
    let mut names = Vec::new();
    for (object, action) in &change.actions {
        match action {
            // One name is enough to place a trigger and its table.
            Action::CreateTrigger { trigger, .. } => {
                let both = [object, &trigger.head.table];
                names.extend(both.into_iter().filter(|name| name.database.is_some()));
            }
            Action::Rename(to) => names.extend([object, to]),
            _ => names.push(object),
        }
    }
    let databases = names.into_iter().map(|name| Ok(context.table_name(name)?.database));
    let databases = databases.collect::<Result<Vec<_>>>()?;
    let Some(first) = databases.first() else {
        return Ok(context.table_name(&change.actions[0].0)?.database);
    };
    match databases.iter().find(|other| !same_name(other, first)) {
        Some(other) => Err(SqlError::unsupported(format!(
            "a statement that changes two databases, {first} and {other}"
        ))),
        None => Ok(first.clone()),
    }
}

/// The names in a trigger are in its own database, as are all names when the session has chosen none.
pub(super) fn context_for(change: &Change, context: &Context, database: &str) -> Context {
    let is_trigger = matches!(change.actions[..], [(_, Action::CreateTrigger { .. })]);
    let chosen = context.database.as_deref().filter(|_| !is_trigger);
    Context { database: Some(chosen.unwrap_or(database).to_owned()), ..context.clone() }
}

impl Needs {
    pub fn of(change: &Change, context: &Context) -> Result<Needs> {
        let database = database_of(change, context)?;
        let context = &context_for(change, context, &database);
        let mut needs = Needs {
            database,
            privileges: change.actions.iter().map(|(_, action)| privileges(action)).collect(),
            row_privileges: Privileges::empty(),
            model: None,
            query: None,
            view: None,
            trigger: None,
        };
        if change.has_escape {
            needs.row_privileges =
                Privileges::SELECT | Privileges::INSERT | Privileges::UPDATE | Privileges::DELETE;
        }
        match &change.actions[0].1 {
            Action::CreateTable { contents: Contents::Like(model), .. } => {
                needs.model = Some(context.table_name(model)?.database);
            }
            Action::CreateTable { contents: Contents::Defined(table), .. }
                if let Some((query, _)) = &table.query =>
            {
                needs.query =
                    Some(Query::new(RowStatement::Select(query.clone().into()), context)?);
            }
            Action::CreateView { view, .. } if let Body::Mysql(query) = &view.query => {
                needs.view = Some(Survey::of_view(&query.tree, context)?);
            }
            Action::CreateTrigger { trigger, .. } if let Body::Mysql(body) = &trigger.body => {
                needs.trigger = Some(Survey::of_trigger(&body.tree, context)?);
            }
            _ => {}
        }
        Ok(needs)
    }
}

fn privileges(action: &Action) -> Privileges {
    let of_element = |element: &Element| match element {
        Element::ForeignKey(_) => Privileges::REFERENCES,
        _ => Privileges::empty(),
    };
    match action {
        Action::CreateTable { contents: Contents::Defined(table), .. } => {
            let filling = table.query.as_ref().map(|_| Privileges::INSERT);
            table
                .elements
                .iter()
                .map(of_element)
                .chain(filling)
                .chain([Privileges::CREATE])
                .collect()
        }
        Action::CreateTable { .. } | Action::CreateVirtualTable { .. } => Privileges::CREATE,
        Action::CreateView { replaces: Replacement::Never, .. } => Privileges::CREATE_VIEW,
        Action::CreateView { .. } => Privileges::CREATE_VIEW | Privileges::DROP,
        Action::CreateTrigger { .. } | Action::Drop { kind: ObjectKind::Trigger, .. } => {
            Privileges::TRIGGER
        }
        Action::CreateIndex(_) | Action::DropIndex { .. } => Privileges::INDEX,
        Action::Drop { .. } | Action::Truncate => Privileges::DROP,
        Action::Rename(_) => {
            Privileges::ALTER | Privileges::DROP | Privileges::CREATE | Privileges::INSERT
        }
        Action::Repartition(change) => match **change {
            Repartition::Truncate(_) => Privileges::DROP,
            Repartition::Drop(_) => Privileges::ALTER | Privileges::DROP,
            _ => Privileges::ALTER,
        },
        Action::Alter(alterations) => {
            let added = alterations.iter().filter_map(|alteration| match alteration {
                Alteration::Add(element) => Some(of_element(element)),
                _ => None,
            });
            added.chain([Privileges::ALTER]).collect()
        }
        Action::Maintain("ANALYZE") => Privileges::SELECT | Privileges::INSERT,
        Action::Maintain(_) => Privileges::INDEX,
    }
}
