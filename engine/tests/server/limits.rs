//! The limits that the tests of SQL and of the ways do not reach.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use mysql::prelude::Queryable;

use crate::harness::{Server, free_port};
use crate::{SCHEMA, assert_contains};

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
    let (mysql, http) = (format!("127.0.0.1:{}", server.port), server.http_listener());
    let upgrade =
        "GET /internal/peer HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: understudy-peer/1\r\n\r\n";
    let stalled =
        [(&mysql, "\x20\0"), (&http, "GET /hea"), (&http, upgrade)].map(|(address, start)| {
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
    crate::harness::eventually("a place is free", || {
        server.get("/health").contains("200 OK").then_some(())
    });
}
