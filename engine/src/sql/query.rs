//! A statement that reads or writes rows, and the plans that have been made for it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::bind::{Context, Inputs, Plan, Survey};
use super::error::Result;
use super::schema::{Basis, Catalog, LoadedTables, TableName, TemporaryTable, same_name};
use super::syntax::tree::{Expr, RowStatement};
use super::types::DataType;

/// A plan is good for parameters of certain types, and most statements are sent with few kinds of them.
const MAX_PLANS: usize = 8;

pub(super) struct Query {
    pub statement: RowStatement,
    context: Context,
    pub survey: Survey,
    /// The rows of its system tables, if it was made for one run that reads those beside other tables.
    pub system_tables: Option<Arc<LoadedTables>>,
    /// It is run only to learn why a write failed, so it uses up no generated key.
    pub is_trial: bool,
    /// The plans for the schema that it last ran on.
    plans: Mutex<(Option<Basis>, Vec<Arc<Plan>>)>,
}

impl Query {
    pub fn new(statement: RowStatement, context: &Context) -> Result<Query> {
        Query::over(statement, context, &[])
    }

    fn over(statement: RowStatement, context: &Context, temporary: &[TableName]) -> Result<Query> {
        let survey = Survey::of(&statement, context, temporary)?;
        Ok(Query {
            statement,
            context: context.clone(),
            survey,
            system_tables: None,
            is_trial: false,
            plans: Mutex::default(),
        })
    }

    /// The same statement, without its plans.
    pub fn duplicate(&self) -> Result<Query> {
        Query::over(self.statement.clone(), &self.context, &self.survey.temporary)
    }

    /// The statement as it is meant in a session with these temporary tables, if they make a difference.
    pub fn over_temporary(&self, tables: &[TemporaryTable]) -> Result<Option<Query>> {
        let is_named =
            |table: &&TemporaryTable| self.survey.tables.iter().any(|it| it.is_same(&table.name));
        let named = Vec::from_iter(tables.iter().filter(is_named).map(|table| table.name.clone()));
        if named.is_empty() {
            return Ok(None);
        }
        let query = Query::over(self.statement.clone(), &self.context, &named)?;
        Ok(Some(query.with_system_tables(self.system_tables.clone())))
    }

    pub fn written_temporary(&self) -> Option<&TableName> {
        self.survey.temporary.first().filter(|_| self.survey.writes_temporary)
    }

    /// A variant of this write, for a trial run.
    pub fn trial(&self, statement: RowStatement) -> Result<Query> {
        let query = Query::over(statement, &self.context, &self.survey.temporary)?;
        Ok(Query { is_trial: true, ..query.with_system_tables(self.system_tables.clone()) })
    }

    /// Gives a new query the rows of its system tables. It then uses only the other databases.
    pub fn with_system_tables(mut self, system_tables: Option<Arc<LoadedTables>>) -> Query {
        for system in system_tables.iter().flat_map(|it| &it.databases) {
            self.survey.databases.retain(|name| !same_name(name, system));
        }
        Query { system_tables, ..self }
    }

    /// A query for one row, with the values of these expressions.
    pub fn of_row(values: Vec<Expr>, context: &Context) -> Result<Query> {
        Query::new(RowStatement::of_values(values), context)
    }

    /// A query for the arguments of `log_records(...)`, if it has any.
    pub fn log_arguments(&self) -> Result<Option<Query>> {
        let arguments = self.survey.log_arguments.clone().filter(|it| !it.is_empty());
        arguments.map(|it| Query::of_row(it, &self.context)).transpose()
    }

    /// The plan for the schema that `catalog` shows.
    pub fn plan(&self, catalog: &Catalog, inputs: Inputs) -> Result<Arc<Plan>> {
        let basis = catalog.basis();
        let fits = |plan: &&Arc<Plan>| {
            let mut slots = plan.slots.iter();
            plan.fires_triggers == inputs.fires_triggers
                && slots.all(|slot| (inputs.type_of)(&slot.input).is_ok_and(|of| slot.takes(&of)))
        };
        if let (planned_for, plans) = &*self.plans.lock()
            && *planned_for == basis
            && let Some(plan) = plans.iter().find(fits)
        {
            return Ok(plan.clone());
        }
        let plan = Arc::new(Plan::new(&self.statement, &self.context, catalog, inputs)?);
        // A plan that was made before the parameters' types were known only describes the result.
        let is_unknown =
            |input| (inputs.type_of)(input).is_ok_and(|of| of.data_type == DataType::Any);
        if plan.slots.iter().any(|slot| is_unknown(&slot.input)) {
            return Ok(plan);
        }
        let (planned_for, plans) = &mut *self.plans.lock();
        if std::mem::replace(planned_for, basis) != basis || plans.len() == MAX_PLANS {
            plans.clear();
        }
        plans.extend(basis.map(|_| plan.clone()));
        Ok(plan)
    }
}

/// A query for `values`, unless there are none.
pub(super) fn row_of(values: Vec<Expr>, context: &Context) -> Result<Option<Query>> {
    (!values.is_empty()).then(|| Query::of_row(values, context)).transpose()
}
