//! The wire: logins, metadata, flags, and the limits on what a client may send.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use mysql::consts::{ColumnFlags, ColumnType};
use mysql::prelude::Queryable;
use mysql::{ChangeUserOpts, Conn};

use crate::harness::{Server, eventually};
use crate::transcript::{answer, check, connect, server};

const MAX_CHUNK_BYTES: usize = 0xff_ffff;

/// A client that sends whatever it is told to.
pub struct Raw(TcpStream);

impl Raw {
    fn greeted(server: &Server) -> Raw {
        let mut raw = Raw(TcpStream::connect(("127.0.0.1", server.port)).unwrap());
        assert_eq!(raw.read()[0], 10);
        raw
    }

    pub fn log_in(server: &Server) -> Raw {
        let mut raw = Raw::introduced(server, 0);
        assert_eq!(raw.read()[0], 0);
        raw
    }

    fn introduced(server: &Server, collation: u8) -> Raw {
        let mut raw = Raw::greeted(server);
        // Protocol 4.1, its way of sending a password, and multi-statements.
        let capabilities = 0x0001_8200u32.to_le_bytes();
        raw.write(1, &[&capabilities[..], &[0; 4], &[collation], &[0; 23], b"root\0\0"].concat());
        raw
    }

    fn run(&mut self, sql: &[u8]) {
        self.query(sql);
        assert_eq!(self.read()[0], 0);
    }

    /// The one value of the next result.
    fn read_value(&mut self) -> Vec<u8> {
        let [count, _, _, row, _] = [(); 5].map(|()| self.read());
        assert_eq!(count, [1]);
        row[1..].to_vec()
    }

    fn write(&mut self, sequence: u8, payload: &[u8]) {
        let header = (payload.len() as u32 | u32::from(sequence) << 24).to_le_bytes();
        self.0.write_all(&[&header, payload].concat()).unwrap();
    }

    pub fn query(&mut self, sql: &[u8]) {
        self.write(0, &[&[3], sql].concat());
    }

    pub fn read(&mut self) -> Vec<u8> {
        let mut header = [0; 4];
        self.0.read_exact(&mut header).unwrap();
        let mut payload = vec![0; u32::from_le_bytes(header) as usize & MAX_CHUNK_BYTES];
        self.0.read_exact(&mut payload).unwrap();
        payload
    }

    fn read_error(&mut self) -> u16 {
        let packet = self.read();
        assert_eq!(packet[0], 0xff);
        u16::from_le_bytes([packet[1], packet[2]])
    }
}

fn login_error(options: mysql::OptsBuilder) -> u16 {
    match Conn::new(options) {
        Err(mysql::Error::MySqlError(error)) => error.code,
        other => panic!("{other:?}"),
    }
}

#[test]
fn only_root_without_a_password_gets_in() {
    let server = server("");
    assert_eq!(login_error(server.options().user(Some("other"))), 1045);
    assert_eq!(login_error(server.options().pass(Some("guess"))), 1045);
    assert_eq!(login_error(server.options().db_name(Some("nope"))), 1049);
    let mut raw = Raw::greeted(&server);
    raw.write(1, b"GET / HTTP/1.1");
    assert_eq!(raw.read_error(), 1043);
}

#[test]
fn a_character_set_is_honoured_or_refused() {
    const LATIN1: u8 = 8;
    const SHIFT_JIS: u8 = 13;
    let server = server("");
    assert_eq!(Raw::introduced(&server, SHIFT_JIS).read_error(), 1115);
    let mut raw = Raw::introduced(&server, LATIN1);
    assert_eq!(raw.read()[0], 0);
    raw.run(b"CREATE TABLE app.t (words TEXT, bytes BLOB)");
    // These two bytes would read as one letter in UTF-8.
    raw.run(b"INSERT INTO app.t VALUES ('\xc3\xa9\x80', '\xe9'), (_utf8mb4'\xe8\xa1\xa8', _binary'\x81')");
    raw.query(b"SELECT group_concat(words) FROM app.t WHERE bytes IN ('\xe9', '\x81')");
    assert_eq!(raw.read_value(), b"\xc3\xa9\x80,?");
    raw.query("SET NAMES utf8mb4; SELECT 'é'".as_bytes());
    assert_eq!((raw.read()[0], raw.read_value()), (0, "é".into()));
    check(
        &mut connect(&server),
        "SELECT words, hex(bytes) FROM t => Ã©€|E9; 表|81\nSET NAMES gbk => error 1115 gbk",
    );
}

#[test]
fn an_idle_client_is_dropped_after_its_wait_timeout() {
    let server = server("");
    let mut raw = Raw::log_in(&server);
    raw.run(b"SET wait_timeout = 1");
    assert_eq!(raw.read_error(), 4031);
}

#[test]
fn past_the_limit_only_one_operator_gets_in() {
    let server = Server::start("listener:\n  max_connections: 1");
    let admitted = |options: mysql::OptsBuilder| {
        eventually("there is room", || Conn::new(options.clone()).ok())
    };
    check(&mut admitted(server.options()), "CREATE USER app");
    let app = server.options().user(Some("app"));
    let only = admitted(app.clone());
    assert_eq!(login_error(app.clone()), 1040);
    let _operator = admitted(server.options());
    assert_eq!(login_error(server.options()), 1040);
    drop(only);
    admitted(app);
}

#[test]
fn a_client_that_never_logs_in_loses_its_place() {
    let server = Server::start("listener:\n  max_connections: 2");
    let mut patient = eventually("there is room", || Conn::new(server.options()).ok());
    check(&mut patient, "CREATE USER app");
    let app = server.options().user(Some("app"));
    eventually("it is alone", || {
        (answer(&mut patient, "SHOW STATUS LIKE 'Threads_connected'") == "Threads_connected|1")
            .then_some(())
    });
    let mut silent = Raw::greeted(&server);
    silent.0.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    assert_eq!(login_error(app.clone()), 1040);
    assert_eq!(silent.read_error(), 1043);
    eventually("there is room again", || Conn::new(app.clone()).ok());
    check(&mut patient, "SELECT 1 => 1");
}

#[test]
fn prepared_statements_are_capped_until_one_is_closed() {
    const CAP: usize = 16382;
    let server = server("");
    let mut raw = Raw::log_in(&server);
    let prepare = b"\x16COMMIT";
    let close = 0x19;
    let mut last = Vec::new();
    for batch in [(); CAP].chunks(500) {
        batch.iter().for_each(|()| raw.write(0, prepare));
        for () in batch {
            last = raw.read();
            assert_eq!(last[0], 0);
        }
    }
    raw.write(0, prepare);
    assert_eq!(raw.read_error(), 1461);
    raw.write(0, &[&[close], &last[1..5]].concat());
    raw.write(0, prepare);
    assert_eq!(raw.read()[0], 0);
}

#[test]
fn columns_have_their_types_and_their_names_as_typed() {
    use ColumnType::*;
    let server = server("");
    let mut connection = connect(&server);
    check(
        &mut connection,
        "CREATE TABLE t (id INT UNSIGNED PRIMARY KEY, s VARCHAR(5), b BLOB, d DECIMAL(5,1), at DATETIME)",
    );
    check(&mut connection, "INSERT INTO t (id) VALUES (1)");
    let sql = "SELECT t.*, ID, count( * ), 'text', 1 +  1.5e0, `s` 'alias', @@autocommit, NOW() \
               FROM t GROUP BY id";
    let expected = [
        ("id", MYSQL_TYPE_LONG),
        ("s", MYSQL_TYPE_VAR_STRING),
        ("b", MYSQL_TYPE_BLOB),
        ("d", MYSQL_TYPE_NEWDECIMAL),
        ("at", MYSQL_TYPE_DATETIME),
        ("ID", MYSQL_TYPE_LONG),
        ("count( * )", MYSQL_TYPE_LONGLONG),
        ("text", MYSQL_TYPE_VAR_STRING),
        ("1 +  1.5e0", MYSQL_TYPE_DOUBLE),
        ("alias", MYSQL_TYPE_VAR_STRING),
        ("@@autocommit", MYSQL_TYPE_LONGLONG),
        ("NOW()", MYSQL_TYPE_DATETIME),
    ];
    let text = connection.query_iter(sql).unwrap().columns().as_ref().to_vec();
    let binary = connection.exec_iter(sql, ()).unwrap().columns().as_ref().to_vec();
    for columns in [text, binary] {
        let found: Vec<_> =
            columns.iter().map(|it| (it.name_str().into_owned(), it.column_type())).collect();
        assert_eq!(found, expected.map(|(name, it)| (name.to_owned(), it)));
        let key =
            ColumnFlags::PRI_KEY_FLAG | ColumnFlags::NOT_NULL_FLAG | ColumnFlags::UNSIGNED_FLAG;
        assert_eq!((columns[0].flags(), &*columns[0].table_str()), (key, "t"));
        assert_eq!((columns[1].character_set(), columns[2].character_set()), (45, 63));
    }
    let prepared = connection.prep("SELECT s, d FROM t WHERE id = ? LIMIT ?").unwrap();
    assert_eq!((prepared.num_params(), prepared.num_columns()), (2, 2));
}

#[test]
fn a_script_runs_until_its_first_error() {
    let server = server("");
    let script = "USE app; CREATE TABLE t (n INT);; CREATE TABLE log (n INT);
        CREATE TRIGGER noted AFTER INSERT ON t BEGIN INSERT INTO log VALUES (1); SELECT ';'; END;
        INSERT INTO t VALUES (1); INSERT INTO t VALUES ('x'); INSERT INTO t VALUES (3)";
    assert!(server.refusal(script).contains("1366"));
    let rows: Vec<(i32, i32)> =
        server.try_query("SELECT 1; SELECT * FROM app.t, app.log; -- done").unwrap();
    assert_eq!(rows, [(1, 1)]);
    assert!(connect(&server).prep("SELECT 1; SELECT 2").is_err());
    assert!(server.refusal(" ").contains("1065"));
    assert!(server.refusal("SELECT ?").contains("1064"));
}

#[test]
fn replies_carry_status_flags_and_warning_counts() {
    let server = server("");
    let mut raw = Raw::log_in(&server);
    let in_transaction = 1;
    let autocommit = 2;
    for (sql, flags, warnings) in [
        ("CREATE TABLE app.t (n INT)", autocommit, 0),
        ("DROP TABLE IF EXISTS app.nope", autocommit, 1),
        ("BEGIN", autocommit | in_transaction, 0),
        ("COMMIT", autocommit, 0),
        ("SET autocommit = 0", 0, 0),
        ("DELETE FROM app.t", in_transaction, 0),
    ] {
        raw.query(sql.as_bytes());
        assert_eq!(raw.read(), [0, 0, 0, flags, 0, warnings, 0], "{sql}");
    }
}

#[test]
fn reset_and_change_user_forget_the_session() {
    let server = server("");
    let mut connection = connect(&server);
    check(&mut connection, "CREATE TABLE t (n INT)");
    let resets: [fn(&mut Conn) -> mysql::Result<()>; 2] =
        [Conn::reset, |connection| connection.change_user(ChangeUserOpts::default())];
    for reset in resets {
        let statement = connection.prep("SELECT 1").unwrap();
        check(&mut connection, "SET @a = 1, autocommit = 0\nINSERT INTO t VALUES (1)");
        reset(&mut connection).unwrap();
        check(&mut connection, "SELECT @a, @@autocommit, COUNT(*) FROM t => NULL|1|0");
        assert!(connection.exec_drop(statement, ()).unwrap_err().to_string().contains("1243"));
    }
}

#[test]
fn a_blob_may_come_as_raw_bytes_in_a_query() {
    let server = server("");
    server.run("CREATE TABLE app.t (b BLOB, s TEXT)");
    let mut raw = Raw::log_in(&server);
    raw.query(b"INSERT INTO app.t (b) VALUES ('\xff\0\\'\xc3'), (_binary'\xfe')");
    assert_eq!(raw.read()[..2], [0, 2]);
    raw.query(b"INSERT INTO app.t (s) VALUES ('\xff')");
    assert_eq!(raw.read_error(), 1366);
    raw.query(b"SELECT \xff");
    assert_eq!(raw.read_error(), 1064);
    check(&mut connect(&server), "SELECT hex(b) FROM t => FF0027C3; FE");
}

#[test]
fn large_values_and_results_arrive_whole() {
    let server = server("");
    let mut connection = connect(&server);
    check(&mut connection, "CREATE TABLE t (b LONGBLOB)");
    let blob: Vec<u8> = (0..251).collect::<Vec<u8>>().repeat(70_000);
    assert!(blob.len() > MAX_CHUNK_BYTES);
    connection.exec_drop("INSERT INTO t VALUES (?)", (&blob,)).unwrap();
    assert!(connection.query_first("SELECT b FROM t").unwrap() == Some(blob));
    let sql = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 100000) SELECT i FROM n";
    assert!(connection.query::<u32, _>(sql).unwrap().into_iter().eq(1..=100_000));
}

#[test]
fn bad_commands_are_refused_by_number() {
    let server = server("");
    let mut raw = Raw::log_in(&server);
    raw.write(0, &[0x12]);
    assert_eq!(raw.read_error(), 1047);
    raw.write(0, &[0x17, 9, 0, 0, 0]);
    assert_eq!(raw.read_error(), 1243);
    raw.write(0, &[0x17, 9]);
    assert_eq!(raw.read_error(), 1835);
    let chunk = vec![b' '; MAX_CHUNK_BYTES];
    (0..5).for_each(|sequence| raw.write(sequence, &chunk));
    raw.write(5, b"");
    assert_eq!(raw.read_error(), 1153);
}

#[test]
fn deep_nesting_is_refused() {
    let server = server("");
    let mut connection = connect(&server);
    for (open, close) in [
        ("(", ")"),
        ("abs(", ")"),
        ("(SELECT ", ")"),
        ("NOT ", ""),
        ("CASE WHEN 1 THEN ", " END"),
        ("1 * ", ""),
    ] {
        let nested = |depth| format!("SELECT {}1{}", open.repeat(depth), close.repeat(depth));
        assert_eq!(answer(&mut connection, &nested(40)), "1", "{open}");
        assert!(answer(&mut connection, &nested(100_000)).starts_with("error 1436"), "{open}");
    }
}
