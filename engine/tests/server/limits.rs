//! The limits that the tests of SQL and of the ways do not reach.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use mysql::prelude::Queryable;

use crate::harness::{Server, eventually, free_port};
use crate::{SCHEMA, assert_contains};

const UPGRADE: &str =
    "GET /internal/peer HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: understudy-peer/1\r\n\r\n";

#[test]
fn a_transaction_past_the_limit_is_refused_and_leaves_nothing() {
    let server = Server::start("storage: {max_transaction_bytes: 100000}");
    server.run(SCHEMA);
    let mut connection = server.connect();
    let insert = "INSERT INTO app.t (note) VALUES (repeat('x', 60000))";
    connection.query_drop(format!("BEGIN; {insert}")).unwrap();
    let refusal = connection.query_drop(insert).unwrap_err().to_string();
    assert!(refusal.contains("1197") && refusal.contains("max_transaction_bytes"), "{refusal}");
    drop(connection);
    server.write("small");
    server.await_notes(&["small"]);
}

#[test]
fn a_client_that_never_finishes_its_handshake_is_cut_off() {
    let server = Server::start(&format!("http: {{port: {}}}", free_port()));
    let mysql = format!("127.0.0.1:{}", server.port);
    let http = server.http_listener();
    let stalled =
        [(&mysql, "\x20\0"), (&http, "GET /hea"), (&http, UPGRADE)].map(|(address, start)| {
            let mut stream = TcpStream::connect(address).unwrap();
            stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            stream.write_all(start.as_bytes()).unwrap();
            stream
        });
    server.run(SCHEMA);
    let [mysql, ..] = stalled.map(|mut stream| {
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    });
    assert_contains(&mysql, "the handshake took too long");
}

#[test]
fn an_http_client_past_the_limit_is_told_so() {
    let server = Server::start(&format!("http: {{port: {}, max_connections: 2}}", free_port()));
    let idle = [(); 2].map(|()| TcpStream::connect(server.http_listener()).unwrap());
    assert_contains(&server.get("/health"), "http.max_connections is 2");
    drop(idle);
    eventually("a place is free", || server.get("/health").contains("200 OK").then_some(()));
}

#[test]
fn connections_leave_descriptors_for_storage() {
    let storage = "storage: {segment_bytes: 1024, checkpoint_bytes: 4096}";
    let mut server = Server::prepare(&format!("http: {{port: {}}}\n{storage}", free_port()));
    server.file_limits = Some((40, 160));
    server.restart();
    server.run(SCHEMA);
    let mut clients = Vec::new();
    let refusal = loop {
        match mysql::Conn::new(server.options()) {
            Ok(client) => clients.push(client),
            Err(error) => break error.to_string(),
        }
    };
    assert!(refusal.contains("1040") && refusal.contains("ulimit -n"), "{refusal}");
    assert!(clients.len() > 40, "the soft limit was not raised");
    let crowd = [(); 60].map(|()| TcpStream::connect(server.http_listener()).unwrap());

    let insert = "INSERT INTO app.t (note) VALUES (repeat('x', 2000))";
    (0..30).for_each(|_| clients[0].query_drop(insert).unwrap());
    assert!(!server.log().contains("Too many open files"), "{}", server.log());
    drop((clients, crowd));
    server.await_rows("SELECT count(*) FROM app.t", &[30]);
}

#[test]
fn a_head_a_proof_or_a_name_past_its_size_is_refused() {
    let server = Server::start(&format!("http: {{port: {}}}", free_port()));
    let send = |bytes: &[u8]| {
        let mut stream = TcpStream::connect(server.http_listener()).unwrap();
        let mut status = [0; 12];
        stream.write_all(bytes).unwrap();
        stream.read_exact(&mut status).unwrap();
        (stream, status)
    };
    let mut head = b"GET /health HTTP/1.1\r\nPadding: ".to_vec();
    head.resize(128 << 10, b'x');
    assert_eq!(&send(&head).1, b"HTTP/1.1 431");

    let (mut peer, status) = send(UPGRADE.as_bytes());
    assert_eq!(&status, b"HTTP/1.1 101");
    peer.write_all(&[&4097u32.to_le_bytes()[..], &[0, 0, 0, 0, 1]].concat()).unwrap();
    server.await_log("4097");

    server.run(&format!("CREATE DATABASE {}", "n".repeat(64)));
    assert_contains(&server.refusal(&format!("CREATE DATABASE {}", "n".repeat(65))), "64");
}
