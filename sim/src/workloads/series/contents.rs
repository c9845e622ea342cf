//! All that one node holds, as its clients can read it.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value as Json;

use super::history::{Cell, DISPUTED, KEPT_DATABASE};
use super::http::{self, Language};
use crate::stage::{CHECKER, METADB_DATABASE, Stage};
use crate::story::{NodeId, Trouble};

const MODELLED: [&str; 3] = ["receipts", "cpu", DISPUTED];

#[derive(Debug, Default)]
pub(crate) struct SeriesContents {
    /// A line for each member, policy, column, row, value that is set aside, and account.
    pub lines: BTreeSet<String>,
    /// The number in each cell of the workload's measurements.
    pub(super) cells: BTreeMap<Cell, usize>,
    /// The numbers of the points that the retention client wrote.
    pub(super) kept: BTreeSet<usize>,
    /// The type of each field of [`DISPUTED`], by database and name.
    pub kinds: BTreeMap<(String, String), String>,
}

fn items(list: &Json) -> &[Json] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Json) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// Whether both languages show the column alike. Only SQL has `_rp`, and only SQL writes `1.0` for a float.
fn reads_alike(column: &Json) -> bool {
    column["name"] != "_rp" && column["kind"] != "float"
}

impl SeriesContents {
    pub async fn read(stage: &Stage<'_>, node: NodeId) -> Result<SeriesContents, String> {
        let query = async |database: &str, language, sql: &str| {
            let started = stage.world.now();
            let response = http::query(stage, CHECKER, node, database, language, sql)
                .await
                .map_err(|it| it.to_string())?;
            let body = &response.body;
            let answer: Json = serde_json::from_str(body).unwrap_or_default();
            let result = &answer["results"][0];
            if result.is_null() || !result["error"].is_null() {
                stage.complain(CHECKER, node, started, sql, Trouble::Status(response.message()));
                return Err(format!("`{sql}`: {body}"));
            }
            Ok(items(&result["series"][0]["values"]).to_vec())
        };
        let select = async |database: &str, sql: &str| query(database, Language::Sql, sql).await;
        // Every other node is asked in InfluxQL, so the nodes agree only if the two languages do.
        let speaks_influxql = node.0 % 2 == 1 && !stage.world.has_old_nodes();
        let mut contents = SeriesContents::default();
        let metadata = http::fetch(stage, node, "metadata").await?;
        contents.add("the members", [&metadata["members"]]);
        contents.add("the account", &select("", "SELECT * FROM understudy.accounts").await?);
        let is_shared = |described: &&Json| described["name"] != METADB_DATABASE;
        for described in items(&metadata["databases"]).iter().filter(is_shared) {
            let database = text(&described["name"]);
            contents
                .add(&format!("in {database}, the policies"), [&described["retention_policies"]]);
            let verdict = select(&database, "PRAGMA integrity_check").await?;
            if verdict.first().is_none_or(|row| row[0] != "ok") {
                return Err(format!(
                    "{database} fails its integrity check: {}",
                    Json::from(verdict)
                ));
            }
            let policies = items(&described["retention_policies"]);
            let has_first_policy = policies.iter().any(|policy| policy["name"] == "autogen");
            for described in items(&described["measurements"]) {
                let measurement = text(&described["name"]);
                let columns = items(&described["columns"]);
                contents.add(&format!("in {database}.{measurement}, the column"), columns);
                let list: String = columns
                    .iter()
                    .map(|column| format!(", \"{}\"", text(&column["name"])))
                    .collect();
                let (language, policy) =
                    match speaks_influxql && has_first_policy && columns.iter().all(reads_alike) {
                        true => (Language::Influxql, "autogen."),
                        false => (Language::Sql, ""),
                    };
                let statement = format!("SELECT time{list} FROM {policy}\"{measurement}\"");
                let rows = query(&database, language, &statement).await?;
                if contents.add(&format!("in {database}.{measurement}, the row"), &rows)
                    < rows.len()
                {
                    return Err(format!("{database}.{measurement} has a row twice"));
                }
                contents.add_cells(&database, &measurement, columns, &rows)?;
            }
            let list = "measurement, tags ->> '$.host', time, field, kind, value";
            let set_aside =
                select(&database, &format!("SELECT {list} FROM _series_set_aside")).await?;
            contents.add(&format!("in {database}, the value set aside"), &set_aside);
            for row in &set_aside {
                contents.put(&database, [&row[0], &row[1], &row[2], &row[3], &row[4]], &row[5])?;
            }
        }
        Ok(contents)
    }

    /// Adds a line for each value, and returns how many of the lines were new.
    fn add<'a>(&mut self, label: &str, values: impl IntoIterator<Item = &'a Json>) -> usize {
        values.into_iter().filter(|value| self.lines.insert(format!("{label} {value}"))).count()
    }

    fn add_cells(
        &mut self,
        database: &str,
        measurement: &str,
        columns: &[Json],
        rows: &[Json],
    ) -> Result<(), String> {
        let host = columns.iter().position(|column| column["name"] == "host");
        for (index, column) in
            columns.iter().enumerate().filter(|(_, column)| column["kind"] != "tag")
        {
            if measurement == DISPUTED {
                self.kinds
                    .insert((database.to_owned(), text(&column["name"])), text(&column["kind"]));
            }
            for row in rows.iter().filter(|row| !row[index + 1].is_null()) {
                let host = host.map_or(&Json::Null, |host| &row[host + 1]);
                self.put(
                    database,
                    [&measurement.into(), host, &row[0], &column["name"], &column["kind"]],
                    &row[index + 1],
                )?;
            }
        }
        Ok(())
    }

    fn put(
        &mut self,
        database: &str,
        [measurement, host, time, field, kind]: [&Json; 5],
        value: &Json,
    ) -> Result<(), String> {
        let cell = Cell {
            database: database.to_owned(),
            measurement: text(measurement),
            host: text(host),
            time: time.as_i64().unwrap_or(-1),
            field: text(field),
            kind: text(kind),
        };
        if database == KEPT_DATABASE {
            self.kept.extend(value.as_u64().map(|number| number as usize));
        }
        // Only the workload's databases and measurements are modelled. The others belong to a scenario's
        // own steps.
        if !database.starts_with("db") || !MODELLED.contains(&cell.measurement.as_str()) {
            return Ok(());
        }
        let number = value
            .as_f64()
            .or_else(|| value.as_str()?.parse().ok())
            .map_or(usize::MAX, |number| number as usize);
        match self.cells.insert(cell.clone(), number) {
            None => Ok(()),
            Some(_) => Err(format!("it has two values for {cell}")),
        }
    }
}
