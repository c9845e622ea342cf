//! Starting, stopping and being killed.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use crate::harness::{BINARY, Server, eventually, free_port, member_configs};
use crate::{SCHEMA, assert_contains};

#[test]
fn the_demo_fails_over_by_hand_or_by_itself() {
    for (flags, outcome) in [
        (&[][..], "role = primary, epoch = 2"),
        (&["--automatic"], "@@cluster_role = primary, @@cluster_failover_mode = automatic"),
    ] {
        let output = Command::new(BINARY).args(["demo", "--exit"]).args(flags).output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
        for phrase in ["shop is read-only", "id = 3, item = spotlight", outcome, "mariadb -h"] {
            assert_contains(&printed, phrase);
        }
    }
}

#[test]
fn data_survives_kill_and_sigterm_exits_cleanly() {
    let mut server = Server::start("");
    server.run(SCHEMA);
    server.write("before the kill");
    server.kill();
    server.restart();
    server.write("before the stop");
    let _idle_client = server.connect();
    assert_eq!(server.stop().code(), Some(0));
    server.restart();
    server.await_notes(&["before the kill", "before the stop"]);
}

#[test]
fn neither_a_hangup_nor_a_log_that_nobody_reads_stops_a_server() {
    let server = Server::prepare("log_level: debug");
    let mut process = server.command().stderr(Stdio::piped()).spawn().unwrap();
    let mut client = eventually("it listens", || mysql::Conn::new(server.options()).ok());
    // Each leaves a line, and together they are more than a pipe holds.
    for _ in 0..1500 {
        TcpStream::connect(("127.0.0.1", server.port)).unwrap().read_exact(&mut [0]).unwrap();
    }
    let signal =
        |name: &str| Command::new("kill").args([name, &process.id().to_string()]).status().unwrap();
    signal("-HUP");
    client.ping().unwrap();
    server.run(SCHEMA);
    signal("-TERM");
    assert!(eventually("it ends", || process.try_wait().unwrap()).success());
}

#[test]
fn a_second_process_on_the_directory_is_refused() {
    let server = Server::start("");
    fs::remove_file(server.data_dir().join("lock")).unwrap();
    let second = server.command().output().unwrap();
    assert_eq!(second.status.code(), Some(1));
    assert_contains(
        &String::from_utf8_lossy(&second.stderr),
        "in use by another Understudy process",
    );
    server.run(SCHEMA);
}

#[test]
fn damage_in_the_log_is_refused_by_name() {
    let mut server = Server::start("");
    server.run(SCHEMA);
    server.write("a needle");
    server.write("what came after");
    server.kill();
    let segment = server.data_dir().join("history-000001/log/00000000000000000001.log");
    let mut bytes = fs::read(&segment).unwrap();
    let needle = bytes.windows(6).position(|window| window == b"needle").unwrap();
    bytes[needle] ^= 1;
    fs::write(&segment, bytes).unwrap();
    assert_contains(&server.try_restart().unwrap_err(), "00000000000000000001.log is damaged");
}

#[test]
fn a_mistake_in_the_config_is_named_with_its_line() {
    let refusal =
        Server::prepare("log_level: info\nlistner:\n  port: 1\n").try_restart().unwrap_err();
    assert!(refusal.contains("listner") && refusal.contains("line 2"), "{refusal}");
}

#[test]
fn peers_beyond_loopback_need_a_secret() {
    let [config, _] = member_configs("    address: 0.0.0.0\n");
    assert_contains(
        &Server::prepare(&config).try_restart().unwrap_err(),
        "UNDERSTUDY_CLUSTER_SECRET",
    );
}

#[test]
fn a_peer_with_another_secret_gets_nothing() {
    let [primary, mut standby] =
        member_configs("  secret_file: data/../secret\n").map(|config| Server::prepare(&config));
    let start = |server: &mut Server, secret: &str| {
        fs::create_dir_all(server.data_dir()).unwrap();
        fs::write(server.data_dir().join("../secret"), secret).unwrap();
        server.restart();
    };
    let mut primary = primary;
    start(&mut primary, "open sesame\n");
    start(&mut standby, "open barley\n");
    primary.run(SCHEMA);
    primary.await_error("same cluster secret");
    assert_contains(&standby.refusal("USE app"), "1049");

    standby.kill();
    start(&mut standby, "\u{feff}open sesame\r\n");
    standby.await_notes(&[]);
}

#[test]
fn the_http_listener_reports_health_and_refuses_other_protocol_versions() {
    let port = free_port();
    let _server = Server::start(&format!(
        "http: {{port: {port}}}\ncluster:\n  bootstrap_role: standby\n  standby_remotes: [{{name: a, address: 'localhost:{}'}}]",
        free_port()
    ));
    let get = |head: &str| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        let mut response = String::new();
        write!(stream, "GET {head}\r\nHost: localhost\r\nConnection: close\r\n\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        response
    };
    assert_contains(&get("/health HTTP/1.1"), "200 OK");
    assert_contains(
        &get("/internal/peer HTTP/1.1\r\nUpgrade: understudy-peer/2"),
        "speaks only understudy-peer/1",
    );
}
