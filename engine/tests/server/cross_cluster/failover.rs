use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{BRISK, ENABLE, pair};
use crate::harness::{Server, copy_directory, eventually, member_configs};
use crate::{NOTES, QUORUM, SCHEMA};

/// Two pairs: the master's primary and standby, and then the receiver's.
fn clusters(masters_policy: &str) -> [Server; 4] {
    let masters =
        member_configs::<2>(&format!("{BRISK}{masters_policy}cross_cluster: {{mode: master}}"));
    let address = |config: &String| {
        let port = config.split("    port: ").nth(1).unwrap().lines().next().unwrap();
        format!("127.0.0.1:{port}")
    };
    let section = format!("{{mode: slave, master: {:?}}}", masters.each_ref().map(address));
    let receivers = member_configs::<2>(&format!("{BRISK}{QUORUM}cross_cluster: {section}"));
    let servers =
        [&masters[0], &masters[1], &receivers[0], &receivers[1]].map(|it| Server::start(it));
    servers[0].run(&format!("{SCHEMA}; {ENABLE}"));
    servers.iter().for_each(|server| server.await_notes(&[]));
    servers
}

#[test]
fn both_clusters_fail_over_under_load_and_end_with_equal_contents() {
    let [mut east, east_standby, mut west, west_standby] = clusters(QUORUM);
    let options = [east.options(), east_standby.options()];
    let is_over = AtomicBool::new(false);
    let count = |server: &Server| server.try_query::<String>(NOTES).unwrap().len();
    let await_progress = |server: &Server| {
        let before = count(server);
        eventually("more rows arrive", || (count(server) > before + 10).then_some(()));
    };
    let acknowledged = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let write = |number: &usize| {
                use mysql::prelude::Queryable;
                let sql = format!("INSERT INTO app.t (note) VALUES ('{number}')");
                mysql::Conn::new(options[number % 2].clone())
                    .and_then(|mut it| it.query_drop(sql))
                    .is_ok()
            };
            Vec::from_iter(
                (0..20_000).take_while(|_| !is_over.load(Ordering::Relaxed)).filter(write),
            )
        });
        await_progress(&west_standby);
        east.kill();
        east_standby.assume("primary", 2);
        east.restart();
        await_progress(&west_standby);
        west.kill();
        west_standby.assume("primary", 2);
        west.restart();
        await_progress(&west_standby);
        is_over.store(true, Ordering::Relaxed);
        writer.join().unwrap()
    });

    east_standby.write("last");
    let notes: Vec<String> = east_standby.try_query(NOTES).unwrap();
    assert!(acknowledged.iter().all(|number| notes.contains(&number.to_string())));
    [&east, &west, &west_standby].iter().for_each(|server| server.await_rows(NOTES, &notes));
    east_standby.await_columns("cross_cluster_receivers()", "caught_up", &["1"]);
}

#[test]
fn tasks_that_the_master_lost_are_set_aside() {
    let [mut east, mut east_standby, west, mut west_standby] = clusters("");
    east.run("SET GLOBAL cluster_ack_mode = 'async'");
    east_standby.await_rows("SELECT @@cluster_ack_mode", &["async".to_owned()]);
    east_standby.kill();
    east.write("lost");
    west.await_notes(&["lost"]);
    east.kill();
    east_standby.restart();
    east_standby.assume("primary", 2);
    east_standby.write("kept");

    west_standby.await_notes(&["kept"]);
    assert!(west_standby.stop().success());
    west_standby.restart();
    for server in [&west, &west_standby] {
        server.await_notes(&["kept"]);
        server.await_rows("SELECT note FROM app_set_aside_1.t", &["lost".to_owned()]);
    }
    west.run("DROP DATABASE app_set_aside_1");
}

#[test]
fn a_position_in_a_history_that_the_master_lost_is_not_caught_up() {
    let (mut master, receiver) = pair("");
    let receivers = "cross_cluster_receivers()";
    assert!(master.stop().success());
    copy_directory(&master.data_dir(), &master.file("old"));
    master.restart();
    let lost = ["lost"; 20];
    lost.iter().for_each(|note| master.write(note));
    let last_lost = master.columns("cross_cluster_sent_tasks(1)", "task_id").remove(0);
    receiver.await_notes(&lost);
    // It goes on reporting, but does not pull, and so does not find out.
    receiver.run("CALL cross_cluster_stop()");

    master.kill();
    fs::remove_dir_all(master.data_dir()).unwrap();
    fs::rename(master.file("old"), master.data_dir()).unwrap();
    master.restart();
    master.write("new");
    master.await_columns(receivers, "last_finished_task_id", &[&last_lost]);
    assert_eq!(master.columns(receivers, "caught_up"), ["0"]);
    assert_eq!(master.columns("cross_cluster_sent_tasks(1)", "is_truncated"), ["0"]);

    receiver.run("CALL cross_cluster_start()");
    master.await_columns(receivers, "caught_up", &["1"]);
    assert_eq!(receiver.try_query::<String>(NOTES).unwrap(), ["new"]);
}
