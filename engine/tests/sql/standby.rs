//! What SQL shows of hot standby.

use mysql::prelude::Queryable;

use crate::harness::{Server, cluster};
use crate::transcript::{answer, check};

const HEALTHY: &str =
    "SELECT COUNT(*) FROM understudy.cluster_status WHERE replication_lag_millis = 0";

#[test]
fn a_failover_by_the_aliases() {
    let [primary, standby] = cluster("");
    primary.run("CREATE DATABASE app; CREATE DATABASE zoo; CREATE TABLE app.t (n INT); INSERT INTO app.t VALUES (1)");
    standby.await_rows("SELECT n FROM app.t", &[1]);
    primary.await_rows(HEALTHY, &[2]);
    check(
        &mut standby.connect(),
        "
        SELECT @@GLOBAL.dolt_cluster_role, @@GLOBAL.dolt_cluster_role_epoch, @@read_only => standby|1|1
        INSERT INTO app.t VALUES (2) => error 1290 app is read-only
        CREATE TABLE app.u (n INT) => error 1290 app is read-only
        CREATE DATABASE more => error 1290 database server is set to read only mode
        DROP DATABASE app => error 1290 database server is set to read only mode
        CREATE USER someone => error 1290 database server is set to read only mode
        SET GLOBAL dolt_cluster_role = 'primary' => error 1238
        SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE
        BEGIN
        SELECT n FROM app.t => 1
        ",
    );

    let mut operator = primary.connect();
    let mut bystander = primary.connect();
    check(
        &mut operator,
        "
        USE dolt_cluster
        SHOW TABLES => dolt_cluster_status
        SELECT `database`, standby_remote, role, epoch, current_error FROM dolt_cluster_status
            WHERE last_update IS NOT NULL ORDER BY `database` DESC => zoo|node1|primary|1|NULL; app|node1|primary|1|NULL
        DELETE FROM dolt_cluster_status => error 1044
        CALL dolt_assume_cluster_role('standby', 1) => error 1105 error assuming role
        CALL dolt_assume_cluster_role('primary', 0) => error 1105 error assuming role
        CALL dolt_assume_cluster_role('king', 2) => error 1210 error assuming role
        CALL dolt_assume_cluster_role('standby', -2) => error 1210 error assuming role
        CALL dolt_assume_cluster_role('standby') => error 1318
        CALL dolt_assume_cluster_role('primary', 1) => 0
        CALL dolt_assume_cluster_role('primary', '2') => 0
        ",
    );
    check(&mut bystander, "SELECT @@cluster_epoch, @@read_only => 2|0");
    let status = operator.exec_first("CALL dolt_assume_cluster_role(?, ?)", ("standby", 3));
    assert_eq!(status.unwrap(), Some(0));
    check(
        &mut operator,
        "SHOW WARNINGS => none\nSELECT 1 => error 1105 this connection can no longer be used",
    );
    assert!(operator.ping().is_err());
    assert!(answer(&mut bystander, "SELECT 1").starts_with("error 2013"));

    check(
        &mut standby.connect(),
        "CALL assume_role('primary', 3) => 0\nUSE app => error 1105 no longer be used",
    );
    standby.run("INSERT INTO app.t VALUES (2)");
    primary.await_rows("SELECT n FROM app.t", &[1, 2]);
    let answer = answer(&mut standby.connect(), "CALL dolt_cluster_transition_to_standby(4, 1)");
    assert!(
        answer.starts_with("1|app|node0|http://127.0.0.1:") && answer.ends_with("/zoo"),
        "{answer}"
    );
}

#[test]
fn the_policy_is_set_and_felt_through_sql() {
    let [primary, standby] = cluster("  peer_timeout_ms: 60000\n");
    primary.run("CREATE DATABASE app; CREATE TABLE app.t (n INT PRIMARY KEY)");
    primary.await_rows(HEALTHY, &[1]);
    let mut connection = primary.connect();
    check(
        &mut connection,
        "
        SET cluster_ack_mode = 'sync_quorum' => error 1229
        SET GLOBAL cluster_ack_mode = 'fast' => error 1231
        SET GLOBAL cluster_ack_mode = sync_quorum, cluster_min_acks = 1, cluster_ack_timeout_ms = 300
        SHOW VARIABLES LIKE 'cluster\\_%m%s' => cluster_ack_all_timeout_secs|0; cluster_ack_timeout_ms|300; cluster_min_acks|1
        ",
    );
    standby.signal("STOP");
    check(
        &mut connection,
        "
        INSERT INTO app.t VALUES (1) => error 1180 the outcome is unknown
        INSERT INTO app.t VALUES (1) => error 1180
        INSERT IGNORE INTO app.t VALUES (1) => error 1180
        INSERT INTO app.t VALUES (2) RETURNING n => error 1180
        CREATE DATABASE IF NOT EXISTS app => error 1180
        SET @@PERSIST.dolt_cluster_ack_writes_timeout_secs = 1
        INSERT INTO app.t VALUES (3) => ok 1
        SHOW WARNINGS => Warning|3024|Timed out replication of commit to 1 out of 1 replicas.
        SET GLOBAL cluster_ack_mode = 'async'
        INSERT INTO app.t VALUES (3) => error 1062
        CALL go_on_alone() => 0
        SELECT @@cluster_alone => 0
        SET GLOBAL cluster_ack_mode = DEFAULT
        CALL go_on_alone() => 0
        SELECT @@cluster_ack_mode, @@cluster_alone => sync_quorum|1
        CALL assume_role('primary', 2, 'lose') => error 1210 'accept_loss'
        ",
    );
}

#[test]
fn writes_that_lost_a_fork_can_be_read_and_removed() {
    let [mut old, mut new] = cluster("  replication: {mode: async}\n");
    old.run("CREATE DATABASE app; CREATE TABLE app.t (n INT)");
    new.await_rows("SELECT COUNT(*) FROM app.t", &[0]);
    new.kill();
    old.run("INSERT INTO app.t VALUES (7)");
    old.kill();
    new.restart();
    let mut operator = new.connect();
    check(&mut operator, "CALL assume_role('primary', 2) => 0");
    assert!(answer(&mut operator, "SHOW WARNINGS").contains("cannot rule out the loss"));
    old.restart();
    let lost = "SELECT operation, `after` FROM understudy.set_aside WHERE `table` = 't'";
    old.await_rows(lost, &[("insert".to_owned(), "[7]".to_owned())]);
    old.await_rows("SELECT COUNT(*) FROM app.t", &[0]);
    check(
        &mut old.connect(),
        "
        SELECT id INTO @id FROM understudy.set_aside_histories => ok 1
        CALL remove_set_aside(@id) => 0
        CALL remove_set_aside(@id) => error 1210
        SELECT * FROM understudy.set_aside => none
        ",
    );
}

#[test]
fn a_server_can_be_configured_read_only() {
    let mut server = Server::start("");
    server.run("CREATE DATABASE app; CREATE TABLE app.t (n INT)");
    server.stop();
    server.configure("behavior:\n  read_only: true");
    server.restart();
    check(
        &mut server.connect(),
        "
        SELECT @@read_only, COUNT(*) FROM app.t => 1|0
        INSERT INTO app.t VALUES (1) => error 1290 app is read-only
        DROP TABLE app.t => error 1290 behavior.read_only
        CREATE DATABASE more => error 1290 database server is set to read only mode
        ",
    );
}
