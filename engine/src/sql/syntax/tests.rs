//! Precedence, spellings, refusals and limits, and that no text causes a panic.

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::tree::{Item, RowStatement, Term};
use super::{Command, Quoting, Script, Source, Statement};
use crate::sql::error::{Code, Result};
use crate::sql::types::Value;

fn parse(text: &str) -> Result<Statement> {
    Script::new(text.as_bytes(), false).prepare(Quoting::default())
}

fn rows(text: &str) -> RowStatement {
    match parse(text).map(|statement| statement.command) {
        Ok(Command::Rows(statement)) => statement,
        other => panic!("{text}: {other:?}"),
    }
}

/// The two sides of each line's `=>`.
fn pairs(lines: &str) -> impl Iterator<Item = (&str, &str)> {
    lines.trim().lines().map(|line| line.trim().split_once(" => ").unwrap())
}

/// Checks that the two sides of each line give the same tree when they follow `start`.
fn check_same(start: &str, lines: &str) {
    for (left, right) in pairs(lines) {
        assert_eq!(rows(&format!("{start} {left}")), rows(&format!("{start} {right}")), "{left}");
    }
}

#[test]
fn operators_bind_as_in_mysql() {
    check_same(
        "SELECT 1 WHERE",
        "
        a OR b XOR c AND NOT d = e => a OR (b XOR (c AND (NOT (d = e))))
        a | b & c << d + e * f ^ -g => a | (b & (c << (d + (e * (f ^ (-g))))))
        a = b < c IS NULL => ((a = b) < c) IS NULL
        a = b IN (c) => a = (b IN (c))
        a BETWEEN b AND c = d AND e => ((a BETWEEN b AND c) = d) AND e
        a BETWEEN b AND c BETWEEN d AND e => a BETWEEN b AND (c BETWEEN d AND e)
        ! a + 1 => (NOT a) + 1
        BINARY a = b COLLATE utf8mb4_bin => CAST(a AS BINARY) = (b COLLATE utf8mb4_bin)
        a || b AND c => a || (b AND c)
        ",
    );
    let quoting = Quoting { pipes_as_concat: true, ..Quoting::default() };
    let read = |text: &str| Source::new(text.into(), quoting).unwrap().cursor().expression();
    assert_eq!(read("a * b || -c"), read("a * concat(b, -c)"));
}

#[test]
fn spellings_that_mean_the_same_give_one_tree() {
    check_same(
        "SELECT 1 WHERE",
        "
        a NOT IN ((SELECT b)) => NOT a = ANY (SELECT b)
        a IS DISTINCT FROM b AND c NOTNULL => NOT a <=> b AND NOT c IS UNKNOWN
        a - INTERVAL 1 + 1 HOUR => SUBDATE(a, INTERVAL (1 + 1) HOUR)
        INTERVAL 1 DAY + a => TIMESTAMPADD(SQL_TSI_DAY, 1, a)
        a + INTERVAL(1, 2) => a + `interval`(1, 2)
        a ->> '$.b' => json_unquote(json_extract(a, '$.b'))
        POSITION(a IN b) RLIKE c => regexp_like(locate(a, b), c)
        TRIM(LEADING FROM SUBSTR(a FROM 1 FOR 2)) => trim_leading(substring(a, 1, 2), ' ')
        CHAR(65 USING latin1) = b'1000001' => CAST(CHAR(65) AS CHAR CHARSET latin1) = 0x41
        ",
    );
}

#[test]
fn joins_and_unions_nest_as_in_mysql() {
    check_same(
        "",
        "
        SELECT * FROM a, b JOIN c ON x => SELECT * FROM a JOIN (b JOIN c ON x)
        SELECT * FROM a JOIN b LEFT JOIN c ON x => SELECT * FROM (a, b) LEFT OUTER JOIN c ON x
        SELECT * FROM a LEFT JOIN b JOIN c ON x ON y => SELECT * FROM a LEFT JOIN (b JOIN c ON x) ON y
        TABLE a UNION TABLE b INTERSECT TABLE c => TABLE a UNION (TABLE b INTERSECT TABLE c)
        ((SELECT a FROM t) ORDER BY b) LIMIT 1, 2 => SELECT a FROM t ORDER BY b LIMIT 2 OFFSET 1
        DELETE a.*, b FROM a, b => DELETE FROM a, b USING a JOIN b
        INSERT t SET a = 1, b = DEFAULT => INSERT INTO t (a, t.b) VALUES ROW(1, DEFAULT)
        SELECT a glob, n 'b' FROM t indexed => SELECT a AS glob, n AS b FROM t AS indexed
        ",
    );
}

#[test]
fn result_columns_have_mysqls_names() {
    let RowStatement::Select(query) = rows("SELECT (t.a), ' b' 'c', null, (1), 1+  2, a AS `x y`")
    else {
        panic!("it is a query")
    };
    let Term::Select(select) = query.first else { panic!("it is a SELECT") };
    let names = select.items.iter().map(|item| match item {
        Item::Expr { name, .. } => name,
        Item::All(_) => "*",
    });
    assert_eq!(names.collect::<Vec<_>>(), ["a", "b", "NULL", "1", "1+  2", "x y"]);
}

#[test]
fn what_the_tree_cannot_hold_is_refused_by_name() {
    let lines = "
        SELECT * FROM t, LATERAL (SELECT a) u => LATERAL
        SELECT 1 EXCEPT ALL SELECT 2 => EXCEPT ALL
        SELECT 1 INTO OUTFILE 'x' => OUTFILE
        SELECT _gbk 'a' => gbk
        SELECT a ISNULL FROM t => IS NULL
        SELECT sum(a) OVER (ORDER BY b RANGE INTERVAL 1 DAY PRECEDING) => INTERVAL
        LOAD DATA INFILE 'x' INTO TABLE t => LOCAL
        CREATE TABLE t (a INT ZEROFILL) => ZEROFILL
        CREATE TRIGGER g AFTER DELETE ON t FOR EACH ROW BEGIN DECLARE a INT; END => DECLARE
        CREATE PROCEDURE p() BEGIN WHILE 1 DO SELECT 1; END WHILE; END => PROCEDURE
        ";
    for (text, name) in pairs(lines) {
        let error = parse(text).unwrap_err();
        assert!(error.code == Code::Unsupported && error.message.contains(name), "{text}: {error}");
    }
}

const TRIGGER: &str = "CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW IF NEW . end THEN BEGIN \
    SET NEW . a = CASE WHEN b THEN IF ( 1 , 2 , 3 ) END , @v = 1 ; END ; ELSE CASE NEW . a WHEN 1 \
    THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'no' ; END CASE ; END IF";

#[test]
fn a_trigger_ends_with_its_last_block() {
    let text = format!("{TRIGGER}; SELECT 1");
    let mut script = Script::new(text.as_bytes(), true);
    script.prepare(Quoting::default()).unwrap();
    assert_eq!(script.rest(), b" SELECT 1");
}

#[test]
fn no_tree_is_higher_than_the_limit() {
    let run = |length| " + 1".repeat(length);
    assert!(parse(&format!("SELECT 1{}", run(990))).is_ok());
    for text in [
        format!("SELECT 1{}", run(1000)),
        format!("SELECT 1{}", " OR 1".repeat(1000)),
        format!("SELECT ((SELECT 1{0}){0}){0}", run(400)),
        format!("SELECT {}1{}", "abs(".repeat(100), ")".repeat(100)),
        format!("SELECT * FROM {}t{}", "(".repeat(100), ")".repeat(100)),
        format!("{}SELECT 1{}", "(".repeat(100), ")".repeat(100)),
    ] {
        assert_eq!(parse(&text).unwrap_err().code, Code::TooDeep, "{text:.40}");
    }
}

#[test]
fn statements_that_differ_in_their_values_share_a_shape() {
    let shape = |text: &'static str| {
        Script::new(text.as_bytes(), false).next_shape(Quoting::default()).unwrap().shape().unwrap()
    };
    let (first, _) = shape("INSERT INTO t VALUES (1, 'a', 2.5, x'41', _binary 'b')");
    let (second, values) = shape("INSERT INTO t VALUES (-7, 'it\\'s', 1e0, x'41', _binary 'b')");
    assert_eq!(first, second);
    assert_eq!(values, [Value::Integer(-7), "it's".into(), Value::Real(1.0)]);

    let (_, values) =
        shape("SELECT t.where, a = 1 FROM t WHERE b IN (3, 4) AND c = 5 + 6 GROUP BY a = 1, 1");
    assert_eq!(values, [3, 4].map(Value::Integer));

    let (_, values) =
        shape("UPDATE t SET a = (a - 1) * 2 + 0.5, b = CASE WHEN c THEN -3 END WHERE a + 4 = 5");
    assert_eq!(values, [1, 2, 5].map(Value::Integer));
}

const SEEDS: &[&str] = &[
    TRIGGER,
    "CREATE TABLE t ( id INT AUTO_INCREMENT PRIMARY KEY , a DECIMAL ( 30 , 2 ) DEFAULT 1 , \
     d ENUM ( 'x' ) COMMENT 'y' , e INT AS ( id + 1 ) , KEY k ( d ( 3 ) ) , CHECK ( a > 0 ) )",
    "WITH w (n) AS (SELECT 1) SELECT t . * , - a * 1.5 x , CASE WHEN b IN ( 'a' , 0x41 ) THEN c END \
     FROM t LEFT JOIN w ON ( id , a ) = ( n , ? ) WHERE c > NOW ( 3 ) - INTERVAL 1 DAY GROUP BY 1 \
     HAVING x LIKE \"a\" UNION ( SELECT @v , @@v FROM dual ) ORDER BY 1 LIMIT 1 , 2 FOR UPDATE",
    "SELECT CAST ( a AS CHAR ( 9 ) ) , SUM ( a ) OVER ( ROWS 1 PRECEDING ) , TRIM ( 'a' FROM b ) \
     , GROUP_CONCAT ( b SEPARATOR 'x' ) , b'01' , _latin1 'a' , DATE '2024-01-01' INTO @v \
     FROM JSON_TABLE ( a , '$' COLUMNS ( n INT PATH '$' ) ) j WHERE MATCH ( a ) AGAINST ( 'b' )",
    "INSERT INTO t ( id , a , c ) VALUES ( 0 , -1.5 , '2024-1-1' ) , ( ? , DEFAULT , NULL ) AS n \
     ON DUPLICATE KEY UPDATE a = ( VALUES ( a ) + n . a ) RETURNING *",
    "UPDATE t SET ( a , b ) = ( 1 , x'00' ) , d = 'x' WHERE id BETWEEN 1 AND 2 ORDER BY a LIMIT 1",
    "DELETE t . * FROM t USE INDEX ( k ) NATURAL JOIN ( u , v ) WHERE a NOT IN ( TABLE u )",
    "CREATE OR REPLACE VIEW v ( n ) AS SELECT /*!50000 1 */ FROM app . t",
    "ALTER TABLE t ADD ( f INT , g TEXT ) , CHANGE a z INT FIRST , DROP KEY k , RENAME TO u",
    "SET GLOBAL a = b , @c := 1 , NAMES utf8 COLLATE utf8_bin , TRANSACTION READ ONLY",
    "CREATE USER IF NOT EXISTS u @'10.%' IDENTIFIED BY 'p' ; SET PASSWORD FOR u = PASSWORD ( 'p' )",
    "GRANT SELECT , CREATE VIEW ON app . * TO u @localhost WITH GRANT OPTION ; DROP USER u , v",
    "SHOW FULL COLUMNS FROM t IN app LIKE 'a' ; SHOW TABLES WHERE 1 ; FLUSH TABLES t WITH READ LOCK",
    "LOAD DATA LOCAL INFILE 'f' INTO TABLE t FIELDS ENCLOSED BY '\"' IGNORE 1 LINES ( a , @b )",
    "CALL p ( 1 , 'a' ) ; START TRANSACTION READ ONLY ; PRAGMA table_info ( t )",
];

/// A real statement with a few words dropped, cut, swapped for others, or replaced by any bytes.
fn mutated(seed: u64) -> Vec<u8> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut below = |bound: usize| rng.next_u32() as usize % bound;
    let words = |index: usize| SEEDS[index].split(' ').map(Vec::from).collect::<Vec<_>>();
    let mut text = words(below(SEEDS.len()));
    for _ in 0..below(4) {
        let index = below(text.len());
        match below(5) {
            0 => text[index].clear(),
            1 => text.truncate(index + 1),
            2 => text[index] = (0..below(5)).map(|_| below(256) as u8).collect(),
            3 => text[index].truncate(below(4)),
            _ => {
                let mut other = words(below(SEEDS.len()));
                text.insert(index, other.swap_remove(below(other.len())));
            }
        }
    }
    text.join(&b' ')
}

#[test]
fn no_text_causes_a_panic() {
    let mut parsed = 0;
    for seed in 0..10_000 {
        let text = mutated(seed);
        let mut script = Script::new(&text, true);
        while script.has_more()
            && let Ok(piece) = script.next_shape(Quoting::default())
        {
            let shaped = piece.shape().and_then(|(shape, _)| shape.parse());
            parsed += usize::from(piece.parse().is_ok() || shaped.is_some());
        }
    }
    assert!(parsed > 2000, "only {parsed} statements were parsed");
}
