//! A workload whose tasks conflict only sometimes: by a partition, a unique key or a foreign key.
//!
//! Each write numbers itself by counting the earlier ones, and leaves that *turn* in the one row that
//! it changes. So the database itself says in which order its tasks came, and what each touched.
//!
//! The keys are text, which each write spells in its own way. Only their collation shows the conflict.

use std::cell::RefCell;
use std::time::Duration;

use super::checks::groups::{self, Turn};
use super::set_enabled;
use super::turns::{self, GridStatement, GridWrite};
use crate::client::ClientError;
use crate::rng::Rng;
use crate::stage::{Client, OUTCOME_UNKNOWN, READ_ONLY, Stage, UNKNOWN_DATABASE, UNKNOWN_TABLE};
use crate::story::NodeId;
use crate::workloads::names::Name;

pub(super) const DATABASE: &str = "grid";
const PATIENCE: Duration = Duration::from_secs(2);

/// The schema of `grid`. The view is created last, so if it exists, so do the tables.
const SCHEMA: [&str; 4] = [
    "CREATE TABLE IF NOT EXISTS cells \
     (turn INT, day INT, name VARCHAR(20) UNIQUE, code INT, released INT) PARTITION BY LIST (day) \
     (PARTITION p0 VALUES IN (0), PARTITION p1 VALUES IN (1), PARTITION p2 VALUES IN (2))",
    "CREATE TABLE IF NOT EXISTS owners (turn INT, name VARCHAR(20) PRIMARY KEY)",
    "CREATE TABLE IF NOT EXISTS pets (turn INT, owner_turn INT, owner VARCHAR(20), \
     FOREIGN KEY (owner) REFERENCES owners (name))",
    "CREATE VIEW IF NOT EXISTS turns AS \
     SELECT turn, day AS chunk, -code AS shared FROM cells \
     UNION ALL SELECT released, day, -code FROM cells WHERE released IS NOT NULL \
     UNION ALL SELECT turn, 10, turn FROM owners UNION ALL SELECT turn, 11, owner_turn FROM pets",
];

/// The chunks by which the view `turns` names these tables.
const OWNERS: i64 = 10;
const PETS: i64 = 11;

fn statement(varies_spelling: bool, rng: &mut Rng) -> GridStatement {
    const TURN: &str = "(SELECT count(*) + 1 FROM grid.turns)";
    let day = rng.below(3);
    let code = 1 + rng.below(2);
    let [name, owner] = [code, 0].map(
        |rank| if varies_spelling { Name::draw(rank, rng) } else { Name::usual(rank) }.spelling,
    );
    let key = Some(-(code as i64));
    let (sql, chunk, key) = match rng.below(6) {
        0 | 1 => (
            format!("INSERT IGNORE INTO grid.cells VALUES ({TURN}, {day}, '{name}', {code}, NULL)"),
            Some(day as i64),
            key,
        ),
        2 | 3 => (
            format!("UPDATE grid.cells SET name = NULL, released = {TURN} WHERE name = '{name}'"),
            None,
            key,
        ),
        4 => (
            format!("INSERT INTO grid.owners VALUES ({TURN}, CONCAT('{owner}', {TURN}))"),
            Some(OWNERS),
            None,
        ),
        _ => {
            let sql = format!(
                "INSERT INTO grid.pets SELECT {TURN}, turn, CONCAT('{owner}', turn) FROM grid.owners \
                 ORDER BY turn DESC LIMIT 1"
            );
            (sql, Some(PETS), None)
        }
    };
    GridStatement { sql, chunk, key }
}

pub(super) async fn keep_writing<'a>(
    stage: &'a Stage<'a>,
    masters: &[NodeId],
    writes: &RefCell<Vec<GridWrite>>,
) {
    let mut client = stage.client(PATIENCE).named("grid writer");
    let mut rng = stage.rng("grid");
    let mut place = 0;
    while !stage.is_over() {
        let node = masters[place % masters.len()];
        let statement = statement(!stage.world.has_old_nodes(), &mut rng);
        let started = stage.world.now();
        let result = client.query(node, &statement.sql).await;
        let reply = match &result {
            Ok(reply) => (reply.affected_rows > 0).then(|| "ok".to_owned()),
            Err(
                failure
                @ (ClientError::Lost(_) | ClientError::Server { code: OUTCOME_UNKNOWN, .. }),
            ) => Some(failure.as_reply()),
            Err(ClientError::Server { .. }) => None,
        };
        let ended = stage.world.now();
        writes.borrow_mut().extend(reply.map(|reply| GridWrite {
            statement,
            node,
            started,
            ended,
            reply,
        }));
        match result {
            Err(ClientError::Server { code: UNKNOWN_DATABASE | UNKNOWN_TABLE, .. }) => {
                place += usize::from(create(&mut client, node).await.is_err());
            }
            Err(
                ClientError::Lost(_)
                | ClientError::Server { code: OUTCOME_UNKNOWN | READ_ONLY, .. },
            ) => place += 1,
            _ => {}
        }
        stage.rest(rng.up_to(2 * stage.scenario.workload.rest.0)).await;
    }
}

pub(super) async fn create(client: &mut Client<'_>, node: NodeId) -> Result<(), ClientError> {
    client.query(node, &format!("CREATE DATABASE IF NOT EXISTS {DATABASE}")).await?;
    client.enter(node, DATABASE).await?;
    for sql in SCHEMA {
        client.query(node, sql).await?;
    }
    client.query(node, &set_enabled(DATABASE, true)).await.map(drop)
}

pub(super) async fn keep_reading<'a>(stage: &'a Stage<'a>, writes: &RefCell<Vec<GridWrite>>) {
    let mut client = stage.client(PATIENCE).named("grid reader");
    let mut rng = stage.rng("grid reads");
    while !stage.is_over() {
        let node = NodeId(rng.below(stage.scenario.nodes.len()));
        if let Ok(turns) = read(&mut client, node).await {
            let tell = |turn: &Turn| {
                stage.recorder.read(|story| turns::tell(story, &writes.borrow(), &turns, turn))
            };
            stage.report([groups::check_order(stage.name(node), &turns, stage.world.now(), tell)]);
        }
        stage.rest(rng.up_to(8 * stage.scenario.workload.rest.0)).await;
    }
}

pub(super) async fn read(client: &mut Client<'_>, node: NodeId) -> Result<Vec<Turn>, ClientError> {
    let reply =
        client.query(node, "SELECT turn, chunk, shared FROM grid.turns ORDER BY turn").await?;
    let turn = |row: &Vec<String>| {
        let [number, chunk, key] = [0, 1, 2].map(|column| row[column].parse().unwrap_or(i64::MIN));
        Turn { number, chunk, key }
    };
    Ok(reply.rows.iter().map(turn).collect())
}
