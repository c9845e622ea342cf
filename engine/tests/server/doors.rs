//! What a web page, a listener on the path or another user of the machine can get at. `ci/security`
//! has the checks that need a second user.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use crate::command::{Ending, understudy};
use crate::harness::Server;
use crate::harness::influx::Influx;
use crate::tls::Authority;
use crate::tree::Node;
use crate::{SCHEMA, assert_contains};

/// The status of the answer to a request with exactly these headers.
fn status(server: &Influx, line: &str, headers: &str) -> u16 {
    let mut stream = TcpStream::connect(("127.0.0.1", server.http_port)).unwrap();
    write!(stream, "{line} HTTP/1.0\r\n{headers}\r\n\r\n").unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer[9..12].parse().unwrap()
}

#[test]
fn a_request_without_a_password_needs_a_loopback_host() {
    let [server] = Influx::mesh("");
    server.run("CREATE DATABASE d; CREATE USER u IDENTIFIED BY 'p'");
    for headers in [
        "Host: rebound.example:8086",
        "Host: localhost.example",
        "Host: 127.0.0.1.example",
        "Accept: */*",
        "Host: localhost\r\nReferer: http://page.example/",
    ] {
        for line in [
            "GET /query?q=DROP+DATABASE+d",
            "GET /query?u=root&p=any&q=DROP+DATABASE+d",
            "POST /write?db=d",
            "GET /internal/sync/wal",
        ] {
            assert_eq!(status(&server, line, headers), 403, "{line} {headers}");
        }
        assert_eq!(status(&server, "GET /query?u=u&p=p&language=sql&q=SELECT+1", headers), 200);
        assert_eq!(status(&server, "GET /ping", headers), 204);
    }
    server.run("USE d");
    for host in ["localhost", "LOCALHOST:1", "127.0.0.2:8086", "[::1]:8086"] {
        assert_eq!(
            status(&server, "GET /query?language=sql&q=SELECT+1", &format!("Host: {host}")),
            200
        );
    }
}

#[test]
fn require_secure_transport_holds_for_http_too() {
    let mut server = Server::prepare(
        "listener: {tls_cert: cert.pem, tls_key: key.pem, require_secure_transport: true}
http: {port: 0}",
    );
    Authority::new().certify(&server, "127.0.0.1", 4000);
    server.environment.insert("UNDERSTUDY_ROOT_PASSWORD", "p".to_owned());
    server.restart();
    for request in ["GET /query?u=root&p=p&language=sql&q=SELECT+1", "POST /write?u=root&p=p&db=d"]
    {
        let answer = server.ask_http(request, "", "");
        assert!(
            answer.contains(" 403 ") && answer.contains("require_secure_transport"),
            "{answer}"
        );
    }
    assert_contains(&server.get("/health"), " 200 ");
}

/// The rights that the group and others have on anything at or under `path`.
fn shared(path: &Path) -> u32 {
    let entries = fs::read_dir(path).into_iter().flatten();
    let own = fs::metadata(path).map_or(0, |it| it.permissions().mode() & 0o077);
    entries.fold(own, |all, entry| all | shared(&entry.unwrap().path()))
}

fn open_to_all(path: &Path) {
    Command::new("chmod").args(["-R", "go+rX"]).arg(path).succeeds();
}

#[test]
fn data_backups_and_restores_are_their_owners_alone_unless_the_config_says_otherwise() {
    let mut server = Server::start("http: {port: 0}");
    server.run(SCHEMA);
    let [data, backup, restored] = ["data", "backup", "restored"].map(|name| server.file(name));
    server.operate("backup", &["--to", "backup"]).succeeds();
    fs::create_dir(&restored).unwrap();
    open_to_all(&restored);
    understudy(&["restore"]).arg(&backup).arg("--data-dir").arg(&restored).succeeds();
    server.stop();
    assert_eq!([&data, &backup, &restored].map(|path| shared(path)), [0; 3]);

    // As an earlier release has left them.
    open_to_all(&data);
    open_to_all(&backup);
    server.restart();
    server.operate("backup", &["--to", "backup"]).succeeds();
    assert_eq!([&data, &backup].map(|path| shared(path)), [0; 2]);

    server.stop();
    server.configure("http: {port: 0}\nstorage: {readable_by: group}");
    server.restart();
    server.operate("backup", &["--to", "shared", "--config", "config.yaml"]).succeeds();
    server.run("CREATE DATABASE later");
    server.stop();
    assert_eq!([shared(&data), shared(&server.file("shared"))], [0o050; 2]);
    let files = fs::read_dir(data.join("history-000001/databases")).unwrap();
    assert_eq!(files.map(|file| shared(&file.unwrap().path())).collect::<Vec<_>>(), [0o040; 2]);
}

#[test]
fn a_qdump_file_is_its_owners_alone_unless_the_config_says_otherwise() {
    let source = Node::start("orders", "", "");
    source.run(SCHEMA);
    source.write("a");
    let keys = format!("{}, qdump: app.t t.jsonl 1", source.as_source());
    for (extra, expected) in [("", 0), ("storage: {qdump_readable_by: everyone}\n", 0o044)] {
        let copy = Node::start("copy", &keys, extra);
        copy.await_events("t.jsonl", 2);
        assert_eq!([shared(&copy.file("t.jsonl")), shared(&copy.data_dir())], [expected, 0]);
    }
}
