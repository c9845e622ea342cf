//! What only a later release can read is refused by name, and left as it is.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;

use crc_fast::{CrcAlgorithm, checksum};

use super::{copy, prepare, restore};
use crate::assert_contains;
use crate::command::Ending;
use crate::harness::influx::{Influx, mesh_config};
use crate::harness::{Server, free_port, member_configs};

/// Gives a file of format 1 the version 9, under a right checksum. Returns its new contents.
fn postdate(path: &Path) -> Vec<u8> {
    let sum = |bytes: &[u8]| checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32;
    let mut bytes = fs::read(path).unwrap();
    if bytes.starts_with(b"UNDSTLOG") {
        bytes[8] = 9;
        let sum = sum(&bytes[..44]);
        bytes[44..48].copy_from_slice(&sum.to_le_bytes());
    } else {
        let covered = str::from_utf8(&bytes[9..]).unwrap().replacen(" 1\n", " 9\n", 1);
        bytes = format!("{:08x} {covered}", sum(covered.as_bytes())).into();
    }
    fs::write(path, &bytes).unwrap();
    bytes
}

fn assert_names(error: &str, file: &str) {
    assert_contains(error, &format!("{file} has format version 9"));
    assert_contains(error, "; upgrade it");
}

#[test]
fn each_file_of_a_data_directory() {
    let [standby, _] = member_configs("");
    let replicant = format!(
        "name: copy\nhttp: {{port: {}}}\n\
         physrep: {{replicate_from: 'orders @127.0.0.1:{}', ignore: [app.cards]}}",
        free_port(),
        free_port()
    );
    for (name, config, file) in [
        ("format-1/data", &standby, "node"),
        ("format-1/data", &standby, "role"),
        ("format-1/data", &standby, "history-000002/manifest"),
        ("format-1/data", &standby, "history-000002/log/00000000000000000024.log"),
        ("format-1-tree/replicant", &replicant, "bulletin"),
    ] {
        let server = prepare(name, config);
        let path = server.data_dir().join(file);
        let bytes = postdate(&path);
        assert_names(&server.command().fails(), file);
        assert!(fs::read(path).unwrap() == bytes, "{file} was changed");
    }
}

#[test]
fn each_file_of_a_backup() {
    for file in ["backup", "chain-000001/manifest", "chain-000001/log/00000000000000000012.log"] {
        let server = Server::prepare("");
        copy("format-1/backup", &server.file("backup"));
        postdate(&server.file("backup").join(file));
        assert_names(&restore(&server).fails(), file);
    }
}

#[test]
fn the_books_of_a_time_series() {
    let server = Influx::single();
    server.order("CREATE DATABASE metrics");
    server.post("cpu v=1 1").expect(204, "");
    server.run("UPDATE metrics._series_state SET version = 2");
    server
        .post("cpu v=2 1")
        .expect(500, "time-series layout of kind 2, which only a newer version");
    server.await_rows("SELECT v FROM metrics.cpu", &[1.0]);
}

/// `process` has the other direction: a later peer that dials this release.
#[test]
fn a_peer_that_speaks_only_a_later_protocol() {
    let later = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = mesh_config(1, free_port(), &[later.local_addr().unwrap().port()], "");
    std::thread::spawn(move || {
        let reason = "this server speaks only understudy-peer/2";
        let length = reason.len();
        for mut stream in later.incoming().flatten() {
            BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
            let head = format!("HTTP/1.1 426 Upgrade Required\r\nContent-Length: {length}");
            let _it_dials_again = write!(stream, "{head}\r\n\r\n{reason}");
        }
    });
    let both = "SELECT current_error LIKE '%not speak understudy-peer/1%only understudy-peer/2' \
                FROM understudy.mesh_status";
    Server::start(&config).await_rows(both, &[Some(true)]);
}
