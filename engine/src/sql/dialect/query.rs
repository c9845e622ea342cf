//! A statement that reads or writes rows, before and after its translation.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Context;
use super::catalog::{Basis, Catalog};
use super::cursor::Source;
use super::plan::{Plan, Survey};
use super::translator::Translator;
use crate::accounts::Privileges;
use crate::sql::error::{Result, SqlError};

/// SQLite attaches at most this many to a connection.
const MAX_DATABASES: usize = 10;

pub(in crate::sql) struct Query {
    source: Source,
    context: Context,
    pub survey: Survey,
    /// The last plan that can be kept.
    planned: Mutex<Option<(Basis, Arc<Plan>)>>,
}

impl Query {
    pub fn new(source: Source, context: &Context) -> Result<Query> {
        let mut translator = Translator::new(source.cursor(), context, None);
        translator.whole_query()?;
        let mut survey = translator.survey;
        let used = survey.tables.iter().map(|table| &table.database).chain(&survey.inspects);
        for database in used {
            if !survey.databases.iter().any(|known| known.eq_ignore_ascii_case(database)) {
                survey.databases.push(database.clone());
            }
            if survey.databases.len() > MAX_DATABASES {
                return Err(SqlError::unsupported(format!(
                    "a statement that uses more than {MAX_DATABASES} databases"
                )));
            }
        }
        let read = match survey.reads_unplaced {
            true => survey.databases.clone(),
            false => Vec::from_iter(survey.inspects.clone()),
        };
        read.iter().for_each(|database| survey.need(Privileges::SELECT, database));
        Ok(Query { source, context: context.clone(), survey, planned: Mutex::default() })
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// A query for the arguments of `log_records(...)`, and its first parameter.
    pub fn log_arguments(&self) -> Result<Option<(Query, usize)>> {
        let Some((text, first_parameter)) = &self.survey.log_arguments else { return Ok(None) };
        Ok(Some((self.source.cursor().row_query(text, &self.context)?, *first_parameter)))
    }

    /// The translation for the schema that `catalog` shows.
    pub fn plan(&self, catalog: &Catalog) -> Result<Arc<Plan>> {
        let basis = catalog.basis();
        if let Some((planned_for, plan)) = &*self.planned.lock()
            && basis == Some(*planned_for)
        {
            return Ok(plan.clone());
        }
        let mut translator = Translator::new(self.source.cursor(), &self.context, Some(catalog));
        let (sql, fields) = translator.whole_query()?;
        let mut plan = Plan { sql, ..translator.plan };
        if let Some(fields) = fields {
            plan.columns = catalog.describe(&plan.sql, &fields)?.into();
        }
        let plan = Arc::new(plan);
        *self.planned.lock() = basis.map(|basis| (basis, plan.clone()));
        Ok(plan)
    }
}
