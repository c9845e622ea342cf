//! All that a node holds, read through SQL.

use std::collections::BTreeMap;

use super::client::Client;
use crate::client::ClientError;
use crate::sql_tokens::quote_name;
use crate::story::NodeId;

const SYSTEM_DATABASES: [&str; 5] =
    ["understudy", "dolt_cluster", "information_schema", "mysql", "performance_schema"];
/// The database of a metadb's own tables. They change all the time, so a dump leaves out their rows and
/// keeps only the result of `integrity_check`.
pub(crate) const METADB_DATABASE: &str = "replica_tree";

const NO_SUCH_GRANT: u16 = 1141;

pub(super) type Rows = Vec<Vec<String>>;

#[derive(Clone, Debug, Default)]
pub(crate) struct Dump {
    /// By database and table: the rows in storage order, each with its values' types and its rowid.
    /// The rows of `understudy.accounts` have each account's grants instead.
    pub tables: BTreeMap<(String, String), Rows>,
    /// What `integrity_check` found.
    pub flaws: Vec<String>,
}

impl Client<'_> {
    pub async fn dump(&mut self, node: NodeId) -> Result<Dump, ClientError> {
        let mut dump = Dump::default();
        for database in self.query(node, "SHOW DATABASES").await?.rows.into_iter().flatten() {
            if !SYSTEM_DATABASES.contains(&database.as_str()) {
                self.dump_database(node, &database, &mut dump).await?;
            }
        }
        dump.tables.retain(|(database, _), _| database != METADB_DATABASE);
        dump.tables.insert(("understudy".into(), "accounts".into()), self.accounts(node).await?);
        Ok(dump)
    }

    async fn accounts(&mut self, node: NodeId) -> Result<Rows, ClientError> {
        let sql = "SELECT user, host, login_methods FROM understudy.accounts ORDER BY user, host";
        let mut accounts = self.query(node, sql).await?.rows;
        for account in &mut accounts {
            let sql =
                format!("SHOW GRANTS FOR {}@{}", quote_name(&account[0]), quote_name(&account[1]));
            // A copy that is still catching up may have dropped the account since it was listed.
            let grants = self.query_expecting(node, &sql, Some(NO_SUCH_GRANT)).await?;
            account.extend(grants.rows.concat());
        }
        Ok(accounts)
    }

    async fn dump_database(
        &mut self,
        node: NodeId,
        database: &str,
        dump: &mut Dump,
    ) -> Result<(), ClientError> {
        self.enter(node, database).await?;
        let findings = self.query(node, "PRAGMA integrity_check").await?.rows.concat();
        if findings != ["ok"] {
            dump.flaws.push(format!("{database}: {}", findings.join("; ")));
        }
        let schema = "SELECT type, name, sql FROM sqlite_master ORDER BY name";
        let schema = self.query(node, schema).await?.rows;
        for row in schema.iter().filter(|row| row[0] == "table") {
            let table = &row[1];
            let has_rowid = !row[2].to_uppercase().contains("WITHOUT ROWID");
            let from = format!("FROM {}", quote_name(table));
            let columns = self.query(node, &format!("SELECT * {from} LIMIT 0")).await?.columns;
            let types = columns.iter().map(|column| format!(", typeof({})", quote_name(column)));
            let hidden = String::from_iter(types.chain(has_rowid.then(|| ", _rowid_".to_owned())));
            let rows = self.query(node, &format!("SELECT *{hidden} {from}")).await?;
            dump.tables.insert((database.to_owned(), table.clone()), rows.rows);
        }
        dump.tables.insert((database.to_owned(), "sqlite_master".to_owned()), schema);
        Ok(())
    }
}
